"""Coarser and finer views of a volume, by whole factors."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpurecon.imaging.tiling import tiles
from gpurecon.structures.boxes import Box, box_shape
from gpurecon.structures.volume import LazyArray

_HELD_VOXELS = 1 << 26  # a larger result stays lazy
_READ_VOXELS = 1 << 24  # bounds memory


def binned(image: Any, factors: Any) -> Any:
    """The means of boxes of ``factors`` voxels of a (z, y, x) array; lazy if still large."""
    steps = np.asarray(factors).tolist()
    if max(steps) == 1:
        return image
    shape = tuple(-(-size // step) for size, step in zip(image.shape, steps, strict=True))
    side = max(round((_READ_VOXELS / np.prod(steps)) ** (1 / 3)), 1)

    def read(box: Box) -> np.ndarray:
        result = np.empty(box_shape(box), np.float32)
        for tile in tiles(result.shape, side, 0):
            source = tuple(
                slice((whole.start + part.start) * step, (whole.start + part.stop) * step)
                for whole, part, step in zip(box, tile.core, steps, strict=True)
            )
            result[tile.core] = _means(np.asarray(image[source]), steps)
        return result

    return held(LazyArray(shape, np.dtype(np.float32), read))


def held(view: Any) -> Any:
    """A lazy array in memory, if it is small enough."""
    return np.asarray(view) if view.size <= _HELD_VOXELS else view


def _means(block: np.ndarray, steps: list[int]) -> np.ndarray:
    for axis, step in enumerate(steps):
        rows = np.moveaxis(block, axis, 0)
        total, counts = rows[::step].astype(np.float32), np.ones(-(-len(rows) // step), np.float32)
        for start in range(1, step):
            part = rows[start::step]
            total[: len(part)] += part
            counts[: len(part)] += 1
        block = np.moveaxis(total / counts[:, None, None], 0, axis)
    return block


def unbinned(coarse: np.ndarray, factors: Any, shape: tuple[int, ...]) -> LazyArray:
    """Each voxel repeated ``factors`` times, up to ``shape``."""

    def read(box: Box) -> np.ndarray:
        rows = [np.arange(p.start, p.stop) // step for p, step in zip(box, factors, strict=True)]
        block = coarse[tuple(slice(row[0], row[-1] + 1) for row in rows)]
        for axis in (2, 1, 0):
            block = block.take(rows[axis] - rows[axis][0], axis)
        return block

    return LazyArray(shape, coarse.dtype, read)
