"""One of a user's labelled images: patches are cut from it, and it is traced for validation.

Everything here is in working voxels, which are those of the grid to which `gpurecon.trace`
resamples the image. The image is read only where it is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model.join_model import join_model_for
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.errors import InputError
from gpurecon.fields.calibration import plan_field, read_channel
from gpurecon.fields.custom_plan import CustomPlan
from gpurecon.fields.frames import make_frame
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.options import FieldOptions
from gpurecon.fields.plan import FieldPlan
from gpurecon.imaging.missing import filled
from gpurecon.imaging.scale import Resampling
from gpurecon.io.atomic import PathLike
from gpurecon.network.custom import CustomNetwork
from gpurecon.structures.boxes import Box, box_origin, box_shape, is_within
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import LazyArray
from gpurecon.tracing.centrelines.pipeline import trace_maps
from gpurecon.tracing.pipeline import trace
from gpurecon.tracing.settings import TraceSettings
from gpurecon.tracing.voxels import naming_the_input

from ..pairs import Pair
from ..patches import Patch
from ..splitting import slab_cut
from .alignment import centre_on_neurites, read_in_voxels, subdivide
from .masks import MaskLabels
from .tracings import TracingLabels

_MAX_TRACED_VOXELS = 1 << 24  # of one block; bounds the time of a validation
_SOMA_REACH = 1.3  # in soma radii. The target is unknown there, as labels seldom cover somas well.
_MAX_EMPHASIS = 12.0  # the greatest weight of known voxels, in a patch that has few of them
_MAX_OFF_CENTRE = 0.35  # how far a patch's centre may lie from its chosen point, in patch sides


@dataclass(frozen=True)
class LabelledBlock:
    """A labelled image, or a slab of one.

    Attributes
    ----------
    name
        The image's name.
    image
        The whole (z, y, x) working image, which may be lazy.
    plan
        What the tracer measured of the image, such as its scale and its grey levels.
    labels
        The user's tracing or mask.
    known
        Where the labels are valid, as booleans. It can be indexed with a box.
    somas : (k, 4)
        The z, y, x and radius of each soma that the starting network finds.
    box
        The part of the image that belongs to this block. Only `split` makes it less than all.
    """

    name: str
    image: Any
    plan: FieldPlan
    labels: TracingLabels | MaskLabels
    known: Any
    somas: np.ndarray
    box: Box

    @classmethod
    def read(
        cls,
        pair: Pair,
        checkpoint: PathLike,
        units: str | None,
        tracings: str,
        device: torch.device,
    ) -> LabelledBlock:
        """Read an image's labels, and bring them to its working scale.

        The image is traced once with ``checkpoint``, to find its somas and the neurites that a
        partial tracing leaves out. ``tracings`` is `TrainSettings.tracings`.
        """
        options = FieldOptions.checked(pair.volume, checkpoint=checkpoint, channel=pair.channel)
        with naming_the_input(pair.volume):
            channel = read_channel(pair.volume, options, in_memory=False)
            plan, image = plan_field(channel, pair.volume, options, device, in_memory=False)
        grid = plan.resampling(pair.volume)
        automatic = trace(
            pair.volume,
            checkpoint=checkpoint,
            channel=pair.channel,
            polarity=plan.preparation.polarity,
            scale=plan.scale,
            units="voxel",
            device=device,
        )
        automatic = _at_scale(automatic, grid)
        known = _mask_at_scale(pair.open_known(), grid)
        labels: TracingLabels | MaskLabels
        if pair.has_tracing:
            bright = plan.preparation(channel)
            given = read_in_voxels(pair.path, bright, pair.volume, units, pair.given)
            given = _at_scale(given, grid)
            aligned = centre_on_neurites(subdivide(given), image)
            background = plan.levels.background
            labels = TracingLabels.of(aligned, automatic, image, background, tracings)
        else:
            mask = _mask_at_scale(pair.open_labels(), grid)
            labels = MaskLabels.of(mask, known, image, plan.levels)
        somas = np.column_stack([automatic.points, automatic.radii])[automatic.is_soma]
        whole = tuple(slice(0, side) for side in grid.shape)
        return cls(pair.name, image, plan, labels, known, somas, whole)

    @cached_property
    def cable(self) -> np.ndarray:
        """The (m, 3) points of the labelled centrelines that lie within the box."""
        points = self.labels.points
        return points[is_within(points, self.box)]

    def patch(self, rng: np.random.Generator, shape: np.ndarray, foreground_share: float) -> Patch:
        """Cut a random patch of the (z, y, x) ``shape``, with a target for the field.

        With the probability ``foreground_share`` it lies near labelled cable, and with a partly
        known mask it always does. Where the block is smaller than ``shape``, it is padded by
        mirroring.
        """
        centre = box_origin(self.box) + rng.random(3) * box_shape(self.box)
        is_mask = isinstance(self.labels, MaskLabels)
        is_partly_known = is_mask and not isinstance(self.known, _Everywhere)
        if len(self.cable) and (is_partly_known or rng.random() < foreground_share):
            point = rng.choice(self.cable)
            centre = point + shape * rng.uniform(-_MAX_OFF_CENTRE, _MAX_OFF_CENTRE, 3)
        box = self._box_around(centre, shape)

        pixels = filled(np.asarray(self.image[box]), self.plan.levels)
        field, known = self.labels.targets(box, pixels)
        known = known & np.asarray(self.known[box]) & self._outside_somas(box)
        # Unknown voxels get no weight in the loss, and the known ones make up for them.
        emphasis = known / np.float32(max(known.mean(), 1 / _MAX_EMPHASIS))

        padding = [(0, side - size) for side, size in zip(shape, pixels.shape, strict=True)]

        def to_patch(array: np.ndarray) -> np.ndarray:
            padded = np.pad(array, padding, "symmetric")
            return padded[0] if shape[0] == 1 else padded  # patches of planes have no z axis

        targets = {"field": to_patch(field), "emphasis": to_patch(emphasis)}
        return Patch(to_patch(pixels), self.plan.levels, targets)

    def _outside_somas(self, box: Box) -> np.ndarray:
        """Return a mask of the voxels in a box that lie beyond `_SOMA_REACH` of every soma."""
        is_outside = np.ones(box_shape(box), bool)
        reaches_box = is_within(self.somas[:, :3], box, self.somas[:, 3:])
        for *centre, radius in self.somas[reaches_box]:
            z, y, x = (axis - place for axis, place in zip(np.ogrid[box], centre, strict=True))
            squared_distance = (z / self.plan.inverse_anisotropy) ** 2 + y**2 + x**2
            is_outside &= squared_distance > (_SOMA_REACH * radius) ** 2
        return is_outside

    def _box_around(self, centre: np.ndarray, shape: np.ndarray) -> Box:
        """Return a box of this shape around ``centre``, moved and shrunk to fit into the block."""
        shape = np.minimum(shape, box_shape(self.box))
        first_corner = box_origin(self.box)
        last_corner = first_corner + box_shape(self.box) - shape
        corner = np.clip((centre - shape / 2).round(), first_corner, last_corner)
        return tuple(slice(int(a), int(a + side)) for a, side in zip(corner, shape, strict=True))

    def split(self, share: float) -> tuple[LabelledBlock, LabelledBlock]:
        """Cut the longest axis into two slabs, of which the second has ``share`` of the cable."""
        axis = int(np.argmax(box_shape(self.box)))
        start, stop = self.box[axis].start, self.box[axis].stop
        cut = start + slab_cut(self.cable[:, axis] - start, stop - start, share)

        def slab(span: slice) -> LabelledBlock:
            return replace(self, box=(*self.box[:axis], span, *self.box[axis + 1 :]))

        return slab(slice(start, cut)), slab(slice(cut, stop))

    @cached_property
    def traced_box(self) -> Box:
        """The box that a validation traces: the whole block, or a part around its labels."""
        shape = np.array(box_shape(self.box))
        while shape.prod() > _MAX_TRACED_VOXELS:
            shape[shape.argmax()] *= 0.8
        return self._box_around(np.median(self.cable, axis=0), shape)

    def centrelines(
        self, network: PathLike | CustomNetwork, device: torch.device
    ) -> tuple[Curves, Frame]:
        """Return the centrelines in `traced_box`, from its corner, and their `Frame`."""
        pixels = np.asarray(self.image[self.traced_box])
        if isinstance(network, CustomNetwork):
            custom = CustomPlan.measure(network, pixels, self.plan.levels, device)
            plan = replace(self.plan, checkpoint=None, custom=custom)
        else:
            plan = replace(self.plan, checkpoint=str(network))
        try:
            maps = FieldMaker(plan, device)(pixels)
            result = trace_maps(maps, pixels, plan, TraceSettings(), device)
        except InputError:  # an untrained network may mark everything
            return Curves.join([]), Frame(pixels.shape)
        model = join_model_for(plan.checkpoint, device, len(pixels) == 1)
        return result.curves, make_frame(result, plan, pixels.shape, model)

    def traced(self, network: PathLike | CustomNetwork, device: torch.device) -> Forest:
        """Trace `traced_box` with a file or a module. Positions are in the whole image."""
        forest = assemble_trees(*self.centrelines(network, device))
        return replace(forest, points=forest.points + box_origin(self.traced_box))


class _Everywhere:
    """Stands for a mask that is true in every voxel."""

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.ones(box_shape(box), bool)


def _at_scale(forest: Forest, grid: Resampling) -> Forest:
    """Convert a forest from the image's voxels to working voxels."""
    points = grid.to_working(forest.points)
    radii = forest.radii / grid.factors[2]
    return replace(forest, points=points, radii=radii, volume=None, joins=None)


def _mask_at_scale(mask: Any, grid: Resampling) -> Any:
    """Return a mask in working voxels, as a lazy array. None gives one that is true everywhere.

    A working voxel is set if any of its image voxels is, so that no thin line is lost.
    """
    if mask is None:
        return _Everywhere()
    shares = grid(LazyArray(grid.source, np.dtype(bool), partial(_above_zero, mask)))
    return LazyArray(grid.shape, np.dtype(bool), partial(_above_zero, shares))


def _above_zero(values: Any, box: Box) -> np.ndarray:
    return np.asarray(values[box]) > 0
