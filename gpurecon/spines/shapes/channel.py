"""One channel of an image on the working grid, with its saturated voxels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.missing import find_missing
from gpurecon.imaging.scale import Resampling
from gpurecon.imaging.tiling import tiles
from gpurecon.structures.volume import mapped

_TILE_VOX = 512  # bounds memory
_MIN_CLIPPED_VOXELS = 9  # so many share the maximum only if the detector clipped them
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16)]  # one voxel at such a maximum does
_NEAR_CLIPPING = 0.02  # of the range; a voxel this near the maximum counts as saturated
_SATURATED_SHARE = 0.25  # a resampled voxel is saturated if so much of it is


@dataclass(frozen=True)
class Channel:
    """The (z, y, x) ``pixels`` of a channel, a mask of those that are saturated, and its levels."""

    pixels: np.ndarray
    is_saturated: np.ndarray
    levels: Levels

    @classmethod
    def read(cls, image: Any, grid: Resampling) -> Channel:
        """Resample a prepared image. Saturation is found first, as resampling would hide it."""
        pixels = np.asarray(grid(image))
        levels = measure_levels(pixels)
        is_resampled = grid.source != grid.shape
        level = _saturation_level(image if is_resampled else pixels, levels)
        if np.isinf(level):
            return cls(pixels, np.zeros(pixels.shape, bool), levels)
        if not is_resampled:
            return cls(pixels, pixels >= level, levels)
        shares = np.asarray(grid(mapped(image, lambda block: block >= level)))
        return cls(pixels, shares >= _SATURATED_SHARE, levels)

    def values(self, voxels: np.ndarray) -> np.ndarray:
        """Return the values at (n, 3) voxels as floats, with NaN where nothing was imaged."""
        values = self.pixels[*voxels.T].astype(float)
        return np.where(find_missing(values, self.levels), np.nan, values)

    def saturated(self, voxels: np.ndarray) -> np.ndarray:
        """Return which of (n, 3) voxels are saturated."""
        return self.is_saturated[*voxels.T]

    def voxels_around(
        self, centre: np.ndarray, reach: np.ndarray, voxel_um: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 3) voxels in a box, and their offsets from its ``centre`` in µm."""
        shape = self.pixels.shape
        first = np.ceil((centre - reach) / voxel_um).astype(int).clip(0, shape)
        stop = (np.floor((centre + reach) / voxel_um).astype(int) + 1).clip(first, shape)
        voxels = np.indices(stop - first).reshape(3, -1).T + first
        return voxels, voxels * voxel_um - centre


def _saturation_level(image: Any, levels: Levels) -> float:
    """Return a level just under the maximum if the detector clipped the image, else infinity."""
    tops, counts = [], []
    for tile in tiles(image.shape, _TILE_VOX, 0):
        block = np.asarray(image[tile.core])
        top = float(np.fmax.reduce(block, None))
        if np.isinf(top):
            top = float(block.max(where=np.isfinite(block), initial=-np.inf))
        if np.isfinite(top):
            tops.append(top)
            counts.append(np.count_nonzero(block >= top - 1e-4 * abs(top)))
    top = max(tops, default=-np.inf)
    count = sum(n for own, n in zip(tops, counts, strict=True) if own >= top - 1e-4 * abs(top))
    is_clipped = count >= _MIN_CLIPPED_VOXELS or top in _FULL_SCALES
    if not is_clipped or not levels.signal:  # a constant channel is not saturated
        return np.inf
    return top - _NEAR_CLIPPING * (top - levels.background)
