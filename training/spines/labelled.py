"""Fine-tuning the spine network on stacks with marked tips, or with masks of their spines.

What the labels do not say, such as where the shafts are, is taken from the starting network, so
that it is not forgotten.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.scale import Resampling
from gpurecon.io.atomic import PathLike
from gpurecon.io.points import read_points
from gpurecon.network.inference import network_outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.labels import instance_labels
from gpurecon.spines.detection.marks import mark_stack, working_grid
from gpurecon.structures.boxes import Tile, box_origin
from gpurecon.structures.curves import unit

from ..data import TrainingData
from ..pairs import Pair, read_pairs
from ..patches import Patch, turned
from ..settings import TrainSettings
from ..splitting import held_out, slab_cut
from .targets import mark_sigmas, marks

_FAINT = 0.12  # of the usual bar: a peak this low still shows where a marked spine's head is
_SAME_UM = np.array([2.0, 1.0])  # a tip and its head are this close in depth, and in the plane
_TIP_TO_HEAD_UM = 0.4  # about a head's apparent radius
_MARKED_UM = 3.0  # this near a marked tip or its foot, every spine is taken to be marked
_SPINE_UM = 1.5  # from a head, to the far end of most necks
_USUAL_BLUR = np.array([1.1, 0.24, 0.24])  # in distances between planes
_CONTEXT_VOX = 16  # around a patch, for the starting network


@dataclass(frozen=True)
class MarkedStack:
    """A working image with (n, 3) ``heads`` in its voxels, and a ``mask`` if spines were drawn."""

    name: str
    image: np.ndarray
    size: np.ndarray
    levels: Levels
    heads: np.ndarray
    known: np.ndarray
    mask: np.ndarray | None

    def patch(self, rng: np.random.Generator, shape: Sequence[int], teacher: FieldNetwork) -> Patch:
        room = np.maximum(np.subtract(self.image.shape, shape), 0)
        corner = rng.integers(0, room + 1)
        if len(self.heads):
            near = rng.choice(self.heads) - shape * rng.uniform(0.1, 0.9, 3)
            corner = np.clip(near.round().astype(np.int64), 0, room)
        box = tuple(map(slice, corner, np.minimum(corner + shape, self.image.shape)))
        tile = Tile.around(box, (4, _CONTEXT_VOX, _CONTEXT_VOX), self.image.shape)
        outputs = network_outputs(teacher, self.levels, self.image[tile.outer], teacher.bias.device)
        maps = {name: m[0][tile.inner].sigmoid().cpu().numpy() for name, m in outputs.items()}
        known, heads = self.known[box], self.heads - box_origin(box)
        head = marks(heads, mark_sigmas(self.size, self.size[0] * _USUAL_BLUR), known.shape)
        if self.mask is None:
            is_near = marks(heads, _SPINE_UM / 3 / self.size, known.shape) > 0
            spine = np.maximum(maps["spine"] * is_near, head > 0.5)
        else:
            spine = self.mask[box]
        maps["head"], maps["spine"] = (
            np.where(known, *pair) for pair in ((head, maps["head"]), (spine, maps["spine"]))
        )
        maps["shaft"] = np.minimum(maps["shaft"], 1 - maps["spine"])
        beyond = [(0, side - size) for side, size in zip(shape, known.shape, strict=True)]
        image = np.pad(filled(self.image[box], self.levels), beyond, "symmetric")
        targets = {name: np.pad(target, beyond, "symmetric") for name, target in maps.items()}
        return turned(Patch(image, self.levels, targets), rng)

    def split(self, share: float) -> tuple[Self, Self]:
        """Two slabs, cut across the longest axis so that the second has ``share`` of the heads."""
        axis = int(np.argmax(self.image.shape))
        cut = slab_cut(self.heads[:, axis], self.image.shape[axis], share)

        def slab(start: int, stop: int) -> Any:
            box = (*[slice(None)] * axis, slice(start, stop))
            heads = self.heads[
                (self.heads[:, axis] >= start - 0.5) & (self.heads[:, axis] < stop - 0.5)
            ]
            mask, moved = (
                None if self.mask is None else self.mask[box],
                heads - start * np.eye(3)[axis],
            )
            return replace(
                self, image=self.image[box], heads=moved, known=self.known[box], mask=mask
            )

        return slab(0, cut), slab(cut, self.image.shape[axis])

    def counts(self, network: FieldNetwork) -> tuple[int, int]:
        """Twice the heads that a network finds, and the sum of the marked and the found ones."""
        if not self.known.any():
            return 0, 0
        (box,) = ndimage.find_objects(self.known.view(np.uint8))
        box = Tile.around(box, _CONTEXT_VOX, self.image.shape).outer
        found = mark_stack(self.image[box], self.size, self.levels, network, 1).heads + box_origin(
            box
        )
        found = found[
            self.known[*found.round().astype(int).clip(0, np.subtract(self.known.shape, 1)).T]
        ]
        return 2 * len(_paired(self.heads * self.size, found * self.size)[0]), len(
            self.heads
        ) + len(found)


def training_data(
    folder: PathLike,
    settings: TrainSettings,
    rng: np.random.Generator,
    teacher: FieldNetwork,
    **reading: Any,
) -> TrainingData:
    """From each ``NAME.tif`` that has a ``NAME.spines.csv`` or a ``NAME.labels.tif``."""
    stacks = [
        _marked(p, teacher) for p in read_pairs(folder, (".spines.csv", ".labels.tif"), **reading)
    ]
    if not any(len(stack.heads) for stack in stacks):
        raise InputError(f"{folder}: no spine is marked in it; mark some")
    learning, validating = held_out(stacks, lambda s: len(s.heads), settings.validation_share, rng)
    shape = (16 if min(stack.size[0] for stack in stacks) > 0.4 else 24, *[settings.patch_vox] * 2)

    def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        rows = rng.integers(len(learning), size=count)
        return [learning[row].patch(rng, shape, teacher) for row in rows]

    def score(network: FieldNetwork, device: torch.device) -> float:
        hits, total = np.sum([stack.counts(network) for stack in validating], axis=0)
        return float(hits / max(total, 1))

    patches = [validating[turn % len(validating)].patch(rng, shape, teacher) for turn in range(8)]
    return TrainingData(draw, patches, [stack.name for stack in stacks], score, uses_device=True)


def _marked(pair: Pair, teacher: FieldNetwork) -> MarkedStack:
    if (voxel_um := pair.volume.full_voxel_size) is None:
        raise InputError(f"{pair.volume.name}: spines are measured in µm; give `voxel_size` Z Y X")
    grid = working_grid(pair.image.shape, voxel_um)
    image, size, whole = np.asarray(grid(pair.image)), grid.factors * voxel_um, _whole(grid)
    levels, known, mask = measure_levels(image), grid.nearest(pair.known, whole), None
    is_marked_by_tips = pair.path.suffix.lower() == ".csv"
    if is_marked_by_tips:
        points = grid.to_working(read_points(pair.path, pair.volume, "tips").points)
    else:
        labels = instance_labels(pair.labels(), str(pair.path), "spines")
        centres = ndimage.center_of_mass(labels > 0, labels, np.arange(1, labels.max() + 1))
        points = grid.to_working(np.reshape(centres, (-1, 3)))
        points, mask = points[np.isfinite(points).all(1)], grid.nearest(labels > 0, whole)
    seen = mark_stack(image, size, levels, teacher, _FAINT)
    heads, shaft = points.copy(), np.argwhere(seen.shaft)
    if is_marked_by_tips:
        feet = shaft[KDTree(shaft * size).query(points * size)[1]] if len(shaft) else points
        heads += _TIP_TO_HEAD_UM * unit((feet - points) * size * (0, 1, 1)) / size
        known = known & (marks(np.vstack([points, feet]), _MARKED_UM / 3 / size, image.shape) > 0)
    rows, columns = _paired(heads * size, seen.heads * size)
    heads[rows] = seen.heads[columns]
    return MarkedStack(pair.name, image, size, levels, heads, known, mask)


def _whole(grid: Resampling) -> tuple[slice, ...]:
    return tuple(slice(0, side) for side in grid.shape)


def _paired(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of points in µm that are one another's, with the least distance in all."""
    apart = np.stack([cdist(first[:, part], second[:, part]) for part in (slice(1), slice(1, 3))])
    shares = apart / _SAME_UM[:, None, None]
    costs = np.where(shares.max(0) <= 1, (shares**2).sum(0), 1e3)
    rows, columns = linear_sum_assignment(costs)
    is_close = costs[rows, columns] < 1e3
    return rows[is_close], columns[is_close]
