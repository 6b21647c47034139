"""Missing voxels: NaN, infinity, and zeros far below the background."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from gpurecon.imaging.binning import binned, unbinned
from gpurecon.imaging.intensity import ZERO_NOISES, Levels

_CELL = (4, 4, 4)  # large enough to average the noise away


def find_missing(pixels: np.ndarray, levels: Levels) -> np.ndarray:
    """Stitched and sparse images hold zeros where nothing was imaged."""
    is_padded = levels.background > ZERO_NOISES * levels.noise > 0
    missing = pixels == 0 if is_padded else np.zeros(pixels.shape, bool)
    return missing | ~np.isfinite(pixels) if pixels.dtype.kind == "f" else missing


def filled(pixels: np.ndarray, levels: Levels) -> np.ndarray:
    """float32 (z, y, x) pixels, with the nearest intensity carried on into what is missing.

    A flat fill would leave a step at the rim of a haze, which looks like an edge of tissue.
    """
    values, missing = pixels.astype(np.float32), find_missing(pixels, levels)
    if not missing.any():
        return values
    values[missing] = np.nan
    coarse = np.asarray(binned(values, _CELL))
    nearest = ndimage.distance_transform_edt(np.isnan(coarse), None, False, True)
    coarse = np.nan_to_num(coarse[*nearest], nan=levels.background)
    return np.where(missing, unbinned(coarse, _CELL, pixels.shape)[...], values)
