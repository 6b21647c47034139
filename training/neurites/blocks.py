"""A user's labelled image at its working scale, read only where it is needed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model import join_model_for
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.errors import InputError
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.imaging.missing import filled
from gpurecon.imaging.scale import Resampling
from gpurecon.io.atomic import PathLike
from gpurecon.nuclei.labels import open_labels
from gpurecon.structures.boxes import Box, box_origin, box_shape, is_within
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import LazyArray
from gpurecon.tracing.centrelines.pipeline import find_neurites
from gpurecon.tracing.pipeline import trace
from gpurecon.tracing.run import FieldOptions, Run
from gpurecon.tracing.settings import TraceSettings

from ..pairs import Pair
from ..patches import Patch
from ..splitting import slab_cut
from .alignment import centred, densely, in_voxels
from .masks import MaskLabels
from .tracings import TracingLabels

_TRACED_VOXELS = 1 << 24  # of a block, at each validation
_SOMA_REACH = 1.3  # in radii; labels seldom say what lies in a soma
_MOST_EMPHASIS = 12.0  # of what is known, where that is a small part of a patch


@dataclass(frozen=True)
class LabelledBlock:
    """The ``box`` of a working ``image``. ``somas`` are (k, 4) centres and radii."""

    name: str
    image: Any
    recipe: FieldRecipe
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
        options = FieldOptions("image", None, checkpoint, pair.channel, "auto", None)
        run = Run.prepare(pair.volume, options, device)
        image, grid = run.calibrate(), run.resampling
        seen = trace(
            pair.volume,
            checkpoint=checkpoint,
            channel=pair.channel,
            polarity=run.recipe.preparation.polarity,
            scale=run.recipe.scale,
            units="voxel",
            device=device,
        )
        seen, known = _at_scale(seen, grid), _mask_at_scale(pair.open_known(), grid)
        labels: TracingLabels | MaskLabels
        if pair.path.suffix.lower() == ".swc":
            bright = run.recipe.preparation(run.image)
            given = _at_scale(in_voxels(pair.path, bright, pair.volume, units), grid)
            labels = TracingLabels.judged(
                centred(densely(given), image), seen, image, run.recipe.levels.background, tracings
            )
        else:
            mask = _mask_at_scale(open_labels(pair.path, grid.source, "labels"), grid)
            labels = MaskLabels.of(mask, known, image, run.recipe.levels)
        somas = np.column_stack([seen.points, seen.radii])[seen.is_soma]
        whole = tuple(slice(0, side) for side in grid.shape)
        return cls(pair.name, image, run.recipe, labels, known, somas, whole)

    @cached_property
    def cable(self) -> np.ndarray:
        """(m, 3) the labelled points within the box."""
        points = self.labels.points
        return points[is_within(points, self.box)]

    def patch(self, rng: np.random.Generator, shape: np.ndarray, foreground_share: float) -> Patch:
        """At random, and mirrored outward where the block is thinner than the (3,) ``shape``."""
        middle = box_origin(self.box) + rng.random(3) * box_shape(self.box)
        is_sparse = isinstance(self.labels, MaskLabels) and not isinstance(self.known, _Everywhere)
        if len(self.cable) and (is_sparse or rng.random() < foreground_share):
            middle = rng.choice(self.cable) + shape * rng.uniform(-0.35, 0.35, 3)
        box = self.around(middle, shape)
        pixels = filled(np.asarray(self.image[box]), self.recipe.levels)
        field, known = self.labels.targets(box, pixels)
        known = known & np.asarray(self.known[box])
        for *centre, radius in self.somas[is_within(self.somas[:, :3], box, self.somas[:, 3:])]:
            z, y, x = (axis - place for axis, place in zip(np.ogrid[box], centre, strict=True))
            known &= (z / self.recipe.flatness) ** 2 + y**2 + x**2 > (_SOMA_REACH * radius) ** 2
        emphasis = known / np.float32(max(known.mean(), 1 / _MOST_EMPHASIS))
        beyond = [(0, side - size) for side, size in zip(shape, pixels.shape, strict=True)]
        image, field, emphasis = (
            np.pad(array, beyond, "symmetric")[0 if shape[0] == 1 else ...]
            for array in (pixels, field, emphasis)
        )
        return Patch(image, self.recipe.levels, {"field": field, "emphasis": emphasis})

    def around(self, middle: np.ndarray, shape: np.ndarray) -> Box:
        """The nearest box of that shape within its own, or as much of it as fits."""
        low, shape = box_origin(self.box), np.minimum(shape, box_shape(self.box))
        corner = np.clip((middle - shape / 2).round(), low, low + box_shape(self.box) - shape)
        return tuple(slice(int(a), int(a + side)) for a, side in zip(corner, shape, strict=True))

    def split(self, share: float) -> tuple[Self, Self]:
        """Two slabs, cut across the longest axis so that the second has ``share`` of the cable."""
        axis = int(np.argmax(box_shape(self.box)))
        span = self.box[axis]
        cut = span.start + slab_cut(self.cable[:, axis] - span.start, span.stop - span.start, share)
        first, second = (
            replace(self, box=(*self.box[:axis], part, *self.box[axis + 1 :]))
            for part in (slice(span.start, cut), slice(cut, span.stop))
        )
        return first, second

    @cached_property
    def traced_box(self) -> Box:
        """As much of it, around its labels, as may be traced again and again."""
        shape = np.array(box_shape(self.box))
        while shape.prod() > _TRACED_VOXELS:
            shape[shape.argmax()] *= 0.8
        return self.around(np.median(self.cable, axis=0), shape)

    def centrelines(self, checkpoint: PathLike, device: torch.device) -> tuple[Curves, Frame]:
        """Those of `traced_box`, from its own origin."""
        recipe, pixels = (
            replace(self.recipe, checkpoint=str(checkpoint)),
            np.asarray(self.image[self.traced_box]),
        )
        try:
            found = find_neurites(pixels, FieldMaker(recipe, device), TraceSettings())
        except InputError:  # an untrained network may mark everything
            return Curves.join([]), Frame(pixels.shape)
        model = join_model_for(checkpoint, device, len(pixels) == 1)
        return found.curves, replace(found.frame(recipe, pixels.shape), model=model)

    def traced(self, checkpoint: PathLike, device: torch.device) -> Forest:
        forest = assemble_trees(*self.centrelines(checkpoint, device))
        return replace(forest, points=forest.points + box_origin(self.traced_box))


class _Everywhere:
    def __getitem__(self, box: Box) -> np.ndarray:
        return np.ones(box_shape(box), bool)


def _at_scale(forest: Forest, grid: Resampling) -> Forest:
    points, radii = grid.to_working(forest.points), forest.radii / grid.factors[2]
    return replace(forest, points=points, radii=radii, volume=None, joins=None)


def _mask_at_scale(mask: Any, grid: Resampling) -> Any:
    """Lazy. A working voxel is set if any of the image's is, so that no thin line is lost."""
    if mask is None:
        return _Everywhere()
    shares = grid(LazyArray(grid.source, np.dtype(bool), partial(_above_zero, mask)))
    return LazyArray(grid.shape, np.dtype(bool), partial(_above_zero, shares))


def _above_zero(values: Any, box: Box) -> np.ndarray:
    return np.asarray(values[box]) > 0
