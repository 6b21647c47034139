"""Finding and filling the voxels of a tile that hold no data.

`Preparation` has turned the padding that it detected into NaN. The functions here treat NaN and
infinity as missing, and also zeros that are too far below the background to be noise.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.imaging.binning import binned, unbinned
from gpurecon.imaging.intensity import ZERO_NOISES, Levels
from gpurecon.structures.boxes import Box

_BIN_VOX = (4, 4, 4)  # gaps are filled from the means of such bins, which have little noise


def find_missing(pixels: np.ndarray, levels: Levels) -> np.ndarray:
    """Return a mask of the voxels that hold no data.

    Zeros may count, because stitched and sparse images hold them where nothing was imaged.
    """
    zero_is_missing = levels.background > ZERO_NOISES * levels.noise > 0
    missing = pixels == 0 if zero_is_missing else np.zeros(pixels.shape, bool)
    return missing | ~np.isfinite(pixels) if pixels.dtype.kind == "f" else missing


def imaged_part(image: Any) -> Any:
    """Return a (z, y, x) array in memory without the padding around it, and a lazy one as it is.

    Samples of that part lie where they would in the unpadded image, and so measure the same.
    """
    box = imaged_box(image)
    return image if box is None else image[box]


def imaged_box(image: Any) -> Box | None:
    """Return the box around an array's finite voxels; None if it is lazy or plainly unpadded."""
    if not isinstance(image, np.ndarray) or image.dtype.kind != "f":
        return None
    if np.isfinite(image[0, 0, 0]) and np.isfinite(image[-1, -1, -1]):
        return None  # two opposite corners span the whole box
    is_imaged = np.isfinite(image)
    spans = [np.flatnonzero(is_imaged.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(int(s[0]), int(s[-1]) + 1) for s in spans) if len(spans[0]) else None


def filled(pixels: np.ndarray, levels: Levels) -> np.ndarray:
    """Return (z, y, x) pixels as float32, with each missing one set to the nearest intensity.

    That is the mean of the nearest bin without missing voxels, or the background if there is none.
    A constant fill would leave a step where it meets haze, and that looks like an edge of tissue.
    """
    values = pixels.astype(np.float32)
    missing = find_missing(pixels, levels)
    if not missing.any():
        return values
    values[missing] = np.nan
    coarse = np.asarray(binned(values, _BIN_VOX))
    nearest = ndimage.distance_transform_edt(
        np.isnan(coarse), return_distances=False, return_indices=True
    )
    coarse = np.nan_to_num(coarse[*nearest], nan=levels.background)
    return np.where(missing, unbinned(coarse, _BIN_VOX, pixels.shape)[...], values)
