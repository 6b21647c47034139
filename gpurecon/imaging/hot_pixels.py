"""Single pixels that are far brighter than any optics could make them."""

from __future__ import annotations

import numpy as np

_NOISES = 10.0  # above the brightest neighbour
_RANGES = 8.0  # of the neighbours; a point blurred by half a pixel reaches 7
# The eight pixels around, in this plane and in both next to it. A camera's fault repeats along z.
_AROUND = np.array([step for step in np.argwhere(np.ones((3, 3, 3))) - 1 if step[1:].any()])
_BESIDE = _AROUND[np.abs(_AROUND).sum(1) == 1]
_PIXELS_AT_ONCE = 1 << 17  # stay in the processor's cache


def without_hot_pixels(pixels: np.ndarray, noise: float) -> np.ndarray:
    """A (z, y, x) array with its neighbours' median in each hot pixel; itself if there is none."""
    if not noise or pixels.dtype.kind == "b" or min(pixels.shape[1:]) < 3:
        return pixels
    found = _peaks_in_plane(pixels, _NOISES * noise)
    for steps in (_BESIDE, _AROUND):  # a few neighbours rule out most
        around = _neighbours(pixels, found, steps)
        with np.errstate(invalid="ignore"):  # infinite values are missing, and no hot pixels
            excess = pixels[*found] - around.max(0)
            is_hot = np.isfinite(excess) & (
                excess > np.maximum(_NOISES * noise, _RANGES * np.ptp(around, 0))
            )
        if not is_hot.any():
            return pixels
        found = found[:, is_hot]
    pixels = pixels.copy()
    pixels[*found] = np.median(around[:, is_hot], axis=0)
    return pixels


def _neighbours(pixels: np.ndarray, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(k, n) the values at (k, 3) ``steps`` from (3, n) ``places``, mirrored at the faces."""
    last = np.subtract(pixels.shape, 1)[:, None, None]
    mirrored = (last - np.abs(last - np.abs(places[:, None] + steps.T[..., None]))).clip(0)
    return pixels[*mirrored].astype(np.float32)


def _peaks_in_plane(pixels: np.ndarray, height: float) -> np.ndarray:
    """(3, n) the few pixels that are about ``height`` above the four beside them."""
    plane, found = pixels.shape[1] * pixels.shape[2], [np.zeros(0, np.int64)]
    step = max(_PIXELS_AT_ONCE // plane, 1)
    for start in range(0, len(pixels), step):
        slab = np.ascontiguousarray(pixels[start : start + step])
        flat, beside = slab.reshape(-1), np.empty_like(slab)
        np.maximum(flat[:-2], flat[2:], out=beside.reshape(-1)[1:-1])
        beside[..., 0], beside[..., -1] = slab[..., 1], slab[..., -2]
        np.maximum(beside[:, 1:], slab[:, :-1], out=beside[:, 1:])
        np.maximum(beside[:, :-1], slab[:, 1:], out=beside[:, :-1])
        if slab.dtype.kind == "u":  # several times as fast in their own type
            is_peak = np.maximum(slab, beside) - beside > int(height)
        else:
            with np.errstate(invalid="ignore"):
                is_peak = np.subtract(slab, beside, dtype=np.float32) > height
        found.append(start * plane + np.flatnonzero(is_peak))
    return np.array(np.unravel_index(np.concatenate(found), pixels.shape))
