"""Single pixels that are far brighter than any optics could make them."""

from __future__ import annotations

import numpy as np

_NOISES = 10.0  # above the brightest neighbour
_RANGES = 8.0  # of the neighbours; a point blurred by half a pixel reaches 7
# The eight pixels around, in this plane and in both next to it. A camera's fault repeats along z.
_AROUND = np.array([step for step in np.argwhere(np.ones((3, 3, 3))) - 1 if step[1:].any()])


def without_hot_pixels(pixels: np.ndarray, noise: float) -> np.ndarray:
    """A (z, y, x) array with its neighbours' median in each hot pixel; itself if there is none."""
    if not noise or pixels.dtype.kind == "b" or min(pixels.shape[1:]) < 3:
        return pixels
    found = _peaks_in_plane(pixels, _NOISES * noise)
    last = np.subtract(pixels.shape, 1)
    mirrored = (last - np.abs(last - np.abs(found[:, None] + _AROUND))).clip(0)
    around = pixels[*np.moveaxis(mirrored, 2, 0)].astype(np.float32)
    with np.errstate(invalid="ignore"):  # infinite values are missing, and no hot pixels
        excess = pixels[*found.T] - around.max(1)
        is_hot = np.isfinite(excess) & (
            excess > np.maximum(_NOISES * noise, _RANGES * np.ptp(around, 1))
        )
    if not is_hot.any():
        return pixels
    pixels = pixels.copy()
    pixels[*found[is_hot].T] = np.median(around[is_hot], axis=1)
    return pixels


def _peaks_in_plane(pixels: np.ndarray, height: float) -> np.ndarray:
    """(n, 3) the few pixels that are ``height`` above the four beside them, where there are any."""
    flat, (_, rows, width) = pixels.reshape(-1), pixels.shape
    is_higher = np.ones(len(flat), bool)
    with np.errstate(invalid="ignore"):
        np.greater(flat[1:], np.add(flat[:-1], height, dtype=np.float32), out=is_higher[1:])
    is_higher[::width] = True
    found = np.flatnonzero(is_higher)
    for step, size in ((1, width), (width, rows)):
        for way in (step, -step):
            has_none = found // step % size == (size - 1 if way > 0 else 0)
            beside = flat[np.where(has_none, found, found + way)].astype(np.float32)
            found = found[has_none | (flat[found] > beside + height)]
    return np.column_stack(np.unravel_index(found, pixels.shape))
