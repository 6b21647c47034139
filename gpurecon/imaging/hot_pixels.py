"""Removing hot pixels: single pixels that are too bright and sharp to have passed the optics."""

from __future__ import annotations

import numpy as np

# A hot pixel exceeds its brightest neighbour by both of these amounts.
_MIN_EXCESS_NOISES = 10.0  # times the noise; empirical
# Times the range of its neighbours' values. A true point, blurred by half a pixel, reaches 7.
_MIN_EXCESS_RANGES = 8.0

# (24, 3) offsets: the eight surrounding pixels, in this plane and in the two next to it. The pixels
# straight above and below are left out, because a fault of the camera repeats in every plane.
_ALL_NEIGHBOURS = np.array([step for step in np.argwhere(np.ones((3, 3, 3))) - 1 if step[1:].any()])
_FOUR_NEIGHBOURS = _ALL_NEIGHBOURS[np.abs(_ALL_NEIGHBOURS).sum(1) == 1]  # in the plane
_PIXELS_PER_CHUNK = 1 << 17  # fits the processor's cache


def without_hot_pixels(pixels: np.ndarray, noise: float) -> np.ndarray:
    """Return a copy of a (z, y, x) array with each hot pixel replaced by its neighbours' median.

    The array itself is returned if it has none, or if ``noise`` is 0.
    """
    if not noise or pixels.dtype.kind == "b" or min(pixels.shape[1:]) < 3:
        return pixels
    min_excess = _MIN_EXCESS_NOISES * noise
    candidates = _peaks_in_plane(pixels, min_excess)
    for offsets in (_FOUR_NEIGHBOURS, _ALL_NEIGHBOURS):  # the cheaper test rules out most
        neighbours = _neighbour_values(pixels, candidates, offsets)
        with np.errstate(invalid="ignore"):  # an infinite value counts as missing, not as hot
            excess = pixels[*candidates] - neighbours.max(0)
            threshold = np.maximum(min_excess, _MIN_EXCESS_RANGES * np.ptp(neighbours, 0))
            is_hot = np.isfinite(excess) & (excess > threshold)
        if not is_hot.any():
            return pixels
        candidates = candidates[:, is_hot]
    pixels = pixels.copy()
    pixels[*candidates] = np.median(neighbours[:, is_hot], axis=0)
    return pixels


def _neighbour_values(pixels: np.ndarray, positions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the (k, n) values at (k, 3) ``offsets`` from (3, n) ``positions``.

    The array is mirrored at its faces.
    """
    last = np.subtract(pixels.shape, 1)[:, None, None]
    index = positions[:, None] + offsets.T[..., None]  # (3, k, n)
    mirrored = (last - np.abs(last - np.abs(index))).clip(0)  # at 0, and then at the last index
    return pixels[*mirrored].astype(np.float32)


def _peaks_in_plane(pixels: np.ndarray, height: float) -> np.ndarray:
    """Return the (3, n) positions of pixels that are ``height`` above all four neighbours.

    This is a fast first pass. For unsigned integers, ``height`` is rounded down.
    """
    plane_size = pixels.shape[1] * pixels.shape[2]
    flat_indices = [np.zeros(0, np.int64)]
    step = max(_PIXELS_PER_CHUNK // plane_size, 1)
    for start in range(0, len(pixels), step):
        slab = np.ascontiguousarray(pixels[start : start + step])
        brightest = np.empty_like(slab)  # of each pixel's four neighbours
        # Left and right, on the flattened slab. That wraps around, so the rows' ends are set after.
        flat = slab.reshape(-1)
        np.maximum(flat[:-2], flat[2:], out=brightest.reshape(-1)[1:-1])
        brightest[..., 0] = slab[..., 1]
        brightest[..., -1] = slab[..., -2]
        # The rows before and after.
        np.maximum(brightest[:, 1:], slab[:, :-1], out=brightest[:, 1:])
        np.maximum(brightest[:, :-1], slab[:, 1:], out=brightest[:, :-1])
        if slab.dtype.kind == "u":  # several times as fast as in float; the maximum stops underflow
            is_peak = np.maximum(slab, brightest) - brightest > int(height)
        else:
            with np.errstate(invalid="ignore"):
                is_peak = np.subtract(slab, brightest, dtype=np.float32) > height
        flat_indices.append(start * plane_size + np.flatnonzero(is_peak))
    return np.array(np.unravel_index(np.concatenate(flat_indices), pixels.shape))
