"""The user's labelled blocks: a folder of images, each with an SWC file of the same name."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.distance_field import render_field
from gpurecon.imaging.flicker import steadied
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import files_in
from gpurecon.io.images import IMAGE_SUFFIXES, read_volume
from gpurecon.io.swc import read_swc
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume

from .patches import Patch

logger = logging.getLogger(__name__)

_ON_SIGNAL = 0.72  # a tracing that has nothing to do with its image scores 0.5
_CLEARLY_BETTER = 0.1  # ten times what the probes differ by chance
_PROBES = 2000  # points along a tracing


class _Splittable(Protocol):
    @property
    def name(self) -> str: ...

    def split(self, share: float) -> tuple[Self, Self]: ...


Block = TypeVar("Block", bound=_Splittable)


@dataclass(frozen=True)
class LabelledBlock:
    """A (z, y, x) image in memory, and its tracing in voxels."""

    name: str
    image: np.ndarray
    forest: Forest
    levels: Levels

    @cached_property
    def cable(self) -> np.ndarray:
        """(m, 3) points along the tracing, within the image."""
        points = self.forest.sample_cable(2.0)[0]
        return points[((points > -0.5) & (points < np.subtract(self.image.shape, 0.5))).all(1)]

    def patch(self, rng: np.random.Generator, side: int, foreground_share: float) -> Patch:
        """A random cube, mirrored outward where the block is thinner than ``side``."""
        room = np.maximum(np.subtract(self.image.shape, side), 0)
        corner = rng.integers(0, room + 1)
        if len(self.cable) and rng.random() < foreground_share:
            near = rng.choice(self.cable) - side * rng.uniform(0.15, 0.85, 3)
            corner = np.clip(near.round().astype(np.int64), 0, room)
        image = self.image[tuple(slice(start, start + side) for start in corner)]
        field = render_field(self.forest, image.shape, origin=corner.tolist())
        missing = [(0, side - size) for size in image.shape]
        image = np.pad(filled(image, self.levels), missing, "symmetric")
        return Patch(image, self.levels, {"field": np.pad(field, missing, "symmetric")})

    def split(self, share: float) -> tuple[Self, Self]:
        """Two slabs, cut across the longest axis so that the second has ``share`` of the cable."""
        axis = int(np.argmax(self.image.shape))
        cut = slab_cut(self.cable[:, axis], self.image.shape[axis], share)
        first, second = np.split(self.image, [cut], axis)
        moved = replace(self.forest, points=self.forest.points - cut * np.eye(3)[axis])
        return replace(self, image=first), replace(self, image=second, forest=moved)


def read_blocks(
    folder: PathLike, *, channel: int | None, units: str | None, **reading: Any
) -> list[LabelledBlock]:
    """All pairs in a folder; ``reading`` goes to `read_volume`."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder; give one with NAME.tif and NAME.swc pairs")
    tracings = {f.stem: f for f in files_in(folder, (".swc",))}
    stacks = tuple(set(IMAGE_SUFFIXES) - {".png"})
    images = {f.stem.removesuffix(".ome"): f for f in files_in(folder, stacks)}
    for name in sorted(tracings.keys() ^ images.keys()):
        logger.warning("%s: has no partner, so it is left out", {**images, **tracings}[name])
    blocks = []
    for name in (name for name in images if name in tracings):
        volume = read_volume(images[name], **reading)
        volume.require_stack()
        image = steadied(np.asarray(volume.channel(channel)))
        image = Preparation.of(image, "auto", volume.name)(image)
        forest = _in_voxels(tracings[name], image, volume, units)
        blocks.append(LabelledBlock(name, image, forest, measure_levels(image)))
    if not blocks:
        raise InputError(f"{folder}: holds no NAME.tif and NAME.swc pair; add some")
    if not any(len(block.cable) for block in blocks):
        raise InputError(f"{folder}: no tracing lies within its image; check `units`")
    return blocks


def _in_voxels(path: Path, image: np.ndarray, volume: Volume, units: str | None) -> Forest:
    """The tracing in voxels. Units that nobody states are those in which it fits its image."""
    forest = read_swc(path)
    size, units = volume.full_voxel_size or forest.voxel_size, units or forest.units
    readings = {"voxel": replace(forest, units="voxel")}
    if size is not None:
        readings["um"] = replace(
            forest, units="um", origin=forest.origin or volume.origin
        ).in_units("voxel", size)
    elif units == "um":
        raise InputError(f"{path}: is in µm, but its image has no voxel size; give `voxel_size`")
    if not forest.cable_length:  # a block without neurites teaches what background looks like
        return readings["voxel"]
    fits = {name: _fit(reading, image) for name, reading in readings.items()}
    units = units or max(fits, key=lambda name: fits[name])
    chosen = readings[units]
    others = {f"its units are {name}": fit for name, fit in fits.items() if name != units}
    others.update({cause: _fit(moved, image) for cause, moved in _mishaps(chosen, image.shape)})
    cause = max(others, key=lambda name: others[name])
    explained = others[cause] > max(fits[units] + _CLEARLY_BETTER, _ON_SIGNAL)
    if explained or fits[units] < _ON_SIGNAL:
        hint = f"it would if {cause}" if explained else "check its units and whether it is flipped"
        logger.warning("%s: does not lie on its image's signal; %s", path, hint)
    return chosen


def _mishaps(forest: Forest, shape: Sequence[int]) -> list[tuple[str, Forest]]:
    moved = {"x and y were swapped": forest.points[:, [0, 2, 1]]}
    for axis, name in enumerate(("planes", "rows", "columns")):
        flipped = forest.points.copy()
        flipped[:, axis] = shape[axis] - 1 - flipped[:, axis]
        moved[f"its {name} were flipped"] = flipped
    return [(cause, replace(forest, points=points)) for cause, points in moved.items()]


def _fit(forest: Forest, image: np.ndarray) -> float:
    """How often the tracing is brighter than a place eight voxels from it. Outside, it never is."""
    points = forest.sample_cable(max(forest.cable_length / _PROBES, 1.0))[0]
    aside = np.random.default_rng(0).normal(size=points.shape)
    aside *= 8 / np.linalg.norm(aside, axis=1, keepdims=True)
    last = np.subtract(image.shape, 1)

    def brightness(places: np.ndarray) -> np.ndarray:
        voxels = np.clip(places[:, None] + np.vstack([np.eye(3), -np.eye(3)]), 0, last)
        return image[tuple(voxels.round().astype(np.int64).T)].mean(0)

    on, off = brightness(points), brightness(points + aside)
    inside = ((points > -1) & (points < last + 1)).all(1)
    return float(np.mean(inside * ((on > off) + 0.5 * (on == off))))


def slab_cut(places: np.ndarray, size: int, share: float) -> int:
    """Where to cut an axis so that ``share`` of the ``places`` on it lie beyond."""
    cut = np.quantile(places, 1 - share) if len(places) else np.inf
    return int(np.clip(cut, 2, size - 2))


def held_out(
    blocks: list[Block], amount: Callable[[Block], int], share: float, rng: np.random.Generator
) -> tuple[list[Block], list[Block]]:
    """Blocks to learn from and blocks to validate on. Both have labels, and share no voxel."""
    marked = [block for block in blocks if amount(block)]
    blank = [block for block in blocks if not amount(block)]
    if len(marked) == 1:
        order, count = list(marked[0].split(share)[::-1]), 1
    else:
        order = [marked[index] for index in rng.permutation(len(marked))]
        count = int(np.clip(round(share * len(marked)), 1, len(marked) - 1))
    logger.info("validating on %s", ", ".join(block.name for block in order[:count]))
    return order[count:] + blank, order[:count]
