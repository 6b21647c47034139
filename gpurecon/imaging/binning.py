"""Binning a volume by whole factors, and repeating its voxels to undo that.

For factors that are not whole, see `scale.Resampling`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpurecon.imaging.tiling import tiles
from gpurecon.structures.boxes import Box, box_shape
from gpurecon.structures.volume import LazyArray

_MAX_VOXELS_IN_MEMORY = 1 << 26  # a larger result stays lazy
_VOXELS_PER_READ = 1 << 24  # bounds memory


def binned(image: Any, factors: Any) -> Any:
    """Return the float32 mean of each bin of (z, y, x) ``factors`` voxels of an image.

    Bins at the far faces may be smaller. A large result is lazy. If all factors are 1, the image
    itself is returned.
    """
    steps = np.asarray(factors).tolist()
    if max(steps) == 1:
        return image
    shape = tuple(-(-size // step) for size, step in zip(image.shape, steps, strict=True))
    tile_side = max(round((_VOXELS_PER_READ / np.prod(steps)) ** (1 / 3)), 1)

    def read(box: Box) -> np.ndarray:
        result = np.empty(box_shape(box), np.float32)
        for tile in tiles(result.shape, tile_side, 0):
            source = tuple(
                slice((wanted.start + core.start) * step, (wanted.start + core.stop) * step)
                for wanted, core, step in zip(box, tile.core, steps, strict=True)
            )
            result[tile.core] = _bin_means(np.asarray(image[source]), steps)
        return result

    return held(LazyArray(shape, np.dtype(np.float32), read))


def held(view: Any) -> Any:
    """Load a lazy array into memory if it is small enough, and otherwise return it as it is."""
    return np.asarray(view) if view.size <= _MAX_VOXELS_IN_MEMORY else view


def _bin_means(block: np.ndarray, steps: list[int]) -> np.ndarray:
    """Average each ``steps[axis]`` consecutive slices of a 3D block, along one axis at a time."""
    for axis, step in enumerate(steps):
        slices = np.moveaxis(block, axis, 0)
        total = slices[::step].astype(np.float32)
        counts = np.ones(len(total), np.float32)
        for start in range(1, step):
            addend = slices[start::step]  # one shorter if the last bin is not full
            total[: len(addend)] += addend
            counts[: len(addend)] += 1
        block = np.moveaxis(total / counts[:, None, None], 0, axis)
    return block


def unbinned(coarse: np.ndarray, factors: Any, shape: tuple[int, ...]) -> LazyArray:
    """Return a lazy array of ``shape``, with each coarse voxel repeated ``factors`` times."""

    def read(box: Box) -> np.ndarray:
        # For each axis, the coarse index of each fine voxel in the box.
        rows = [np.arange(p.start, p.stop) // step for p, step in zip(box, factors, strict=True)]
        block = coarse[tuple(slice(row[0], row[-1] + 1) for row in rows)]
        for axis in (2, 1, 0):
            block = block.take(rows[axis] - rows[axis][0], axis)
        return block

    return LazyArray(shape, coarse.dtype, read)
