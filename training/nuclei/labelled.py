"""Fine-tuning a nucleus network on a folder of stacks or of planes, with their label images."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import ndimage

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.scale import Resampling
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.io.atomic import PathLike
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.blocks import STRIDE_VOX
from gpurecon.nuclei.calibration import typical_radii, working_scale
from gpurecon.nuclei.labels import instance_labels, overlaps
from gpurecon.nuclei.learned.detection import MARGIN_VOX, OUTLINES_ARE_SURFACES, network_shapes
from gpurecon.nuclei.learned.sizes import size_hints
from gpurecon.nuclei.run import BLOCK_VOX
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.nuclei.shapes import Shape
from gpurecon.structures.boxes import Tile, box_origin

from ..data import TrainingData
from ..pairs import LABEL_ENDINGS, read_pairs
from ..patches import Patch, turned
from ..settings import TrainSettings
from ..splitting import held_out, slab_cut
from .targets import label_targets

_SCALE_SPREAD = 0.1  # on a log scale: how far the estimate of a size may be off
_PLANE_SIDES = 4  # a square of a plane has so many times the side of a cube, as for neurites
_OVERLAPS = (0.5, 0.6, 0.7, 0.8)  # the score is the mean F1 at these, so that outlines count too


@dataclass(frozen=True)
class LabelledStack:
    """A (z, y, x) image, its labels, where those are ``known``, and a typical nucleus's radii."""

    name: str
    image: np.ndarray
    labels: np.ndarray
    known: np.ndarray
    radii: np.ndarray

    @property
    def is_plane(self) -> bool:
        return len(self.image) == 1

    @cached_property
    def grid(self) -> Resampling:
        return Resampling.by(working_scale(self.radii, self.is_plane).tolist(), self.image.shape)

    @cached_property
    def levels(self) -> Levels:
        return measure_levels(self.grid(self.image))

    @cached_property
    def centres(self) -> np.ndarray:
        return np.array([shape.centre for shape in _shapes(self.labels)]).reshape(-1, 3)

    def patch(self, rng: np.random.Generator, shape: Sequence[int], near_share: float) -> Patch:
        """Cut a patch at about the working scale; a ``near_share`` of them lie near a nucleus."""
        scale = (self.grid.factors * rng.lognormal(0, _SCALE_SPREAD)).clip(1)
        grid = Resampling.by(scale.tolist(), self.image.shape)
        room = np.maximum(np.subtract(grid.shape, shape), 0)
        corner = rng.integers(0, room + 1)
        if len(self.centres) and rng.random() < near_share:
            near = grid.to_working(rng.choice(self.centres)) - shape * rng.uniform(0.15, 0.85, 3)
            corner = np.clip(near.round().astype(np.int64), 0, room)
        box = tuple(map(slice, corner, np.minimum(corner + shape, grid.shape)))
        image = filled(grid(self.image)[box], self.levels)
        beyond = [(0, side - size) for side, size in zip(shape, image.shape, strict=True)]
        maps = {n: np.pad(grid.nearest(getattr(self, n), box), beyond) for n in ("labels", "known")}
        image = np.pad(image, beyond, "symmetric")
        if self.is_plane:
            image, maps = image[0], {name: values[0] for name, values in maps.items()}
        patch = turned(Patch(image, self.levels, maps), rng)
        targets = {**label_targets(patch.targets["labels"]), "known": patch.targets["known"]}
        return replace(
            patch, targets=targets, hints=size_hints(self.radii / self.grid.factors, image.ndim)
        )

    def split(self, share: float) -> tuple[Self, Self]:
        """Cut the longest axis into two slabs, of which the second has ``share`` of the nuclei."""
        axis = int(np.argmax(self.grid.shape))
        cut = slab_cut(self.centres[:, axis], self.image.shape[axis], share)
        parts = (np.split(array, [cut], axis) for array in (self.image, self.labels, self.known))
        first, second = (
            replace(self, image=a, labels=b, known=c) for a, b, c in zip(*parts, strict=True)
        )
        return first, second

    def matches(self, network: FieldNetwork, device: torch.device) -> tuple[np.ndarray, int]:
        """Segment the stack. Return the IoUs with the true nuclei, and the two counts added up."""
        radii, ones = self.radii / self.grid.factors, np.ones(3)
        search = Search(
            self.grid.factors,
            ones,
            self.levels,
            radii,
            0.0,
            NucleiSettings(),
            is_plane=self.is_plane,
        )

        def work(pixels: np.ndarray, tile: Tile) -> list[Shape]:
            found = (shape for shape, _ in network_shapes(pixels, network, search, device))
            return [s.moved(box_origin(tile.outer)) for s in found if s.lies_in(tile.inner)]

        tiling = Tiling(BLOCK_VOX, MARGIN_VOX, multiple=STRIDE_VOX)
        parts = map_tiles(work, self.grid(self.image), tiling, label="validating")
        found = np.zeros(self.grid.shape, np.int32)
        for label, shape in enumerate((shape for _, part in parts for shape in part), 1):
            found[shape.box][shape.mask] = label
        whole = tuple(map(slice, (0, 0, 0), self.grid.shape))
        known = self.grid.nearest(self.known, whole)
        truth, found = self.grid.nearest(self.labels, whole) * known, found * known
        return overlaps(truth, found)[1], sum(len(np.unique(a[a > 0])) for a in (truth, found))


def training_data(
    folder: PathLike, settings: TrainSettings, rng: np.random.Generator, **reading: Any
) -> TrainingData:
    """Read each ``NAME.tif`` that has a ``NAME.labels.tif``, and hold some out to validate."""
    stacks = _read_stacks(folder, **reading)
    learning, validating = held_out(
        stacks, lambda s: len(s.centres), settings.validation_share, rng
    )
    shape = _patch_shape(stacks, settings.patch_vox)

    def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        picked = (learning[row] for row in rng.integers(len(learning), size=count))
        return [stack.patch(rng, shape, settings.foreground_share) for stack in picked]

    def score(network: FieldNetwork, device: torch.device) -> float:
        ious, counts = zip(*(stack.matches(network, device) for stack in validating), strict=True)
        hits = np.mean([(np.concatenate(ious) > least).sum() for least in _OVERLAPS])
        return float(2 * hits / max(sum(counts), 1))

    patches = [validating[turn % len(validating)].patch(rng, shape, 1.0) for turn in range(4)]
    names = [stack.name for stack in stacks]
    return TrainingData(draw, patches, names, score, extras={OUTLINES_ARE_SURFACES: True})


def _patch_shape(stacks: Sequence[LabelledStack], side: int) -> tuple[int, int, int]:
    """Return a cube that is no deeper than the stacks need, or a larger square for planes."""
    if stacks[0].is_plane:
        return 1, _PLANE_SIDES * side, _PLANE_SIDES * side
    depth = max(stack.grid.shape[0] for stack in stacks)
    return min(STRIDE_VOX * math.ceil(depth / STRIDE_VOX), side), side, side


def _read_stacks(folder: PathLike, **reading: Any) -> list[LabelledStack]:
    """Read the folder's pairs. A stack without nuclei takes the median size of the others."""
    stacks = []
    for pair in (
        replace(p, may_be_plane=True)
        for p in read_pairs(folder, LABEL_ENDINGS["nuclei"], **reading)
    ):
        shapes = _shapes(labels := instance_labels(pair.labels(), str(pair.path)))
        radii = typical_radii(shapes, [labels.shape] * len(shapes)) if shapes else np.zeros(3)
        stacks.append(LabelledStack(pair.name, pair.image, labels, pair.known, radii))
    if len({stack.is_plane for stack in stacks}) > 1:
        raise InputError(f"{folder}: holds both planes and stacks; train on each kind by itself")
    if not (sizes := [stack.radii for stack in stacks if len(stack.centres)]):
        raise InputError(f"{folder}: its label images are all empty; label some nuclei")
    return [s if s.radii.any() else replace(s, radii=np.median(sizes, 0)) for s in stacks]


def _shapes(labels: np.ndarray) -> list[Shape]:
    boxes = enumerate(ndimage.find_objects(labels), 1)
    return [Shape(box_origin(box), labels[box] == label) for label, box in boxes if box]
