"""Finding and dimming seams: bands in which stitched tiles overlap and their intensities add up.

A seam runs along y or x through the whole image, and both its edges are steps of one pixel. A
straight neurite may cross the whole image too, but the optics blur its edges.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from gpurecon.structures.boxes import Box

# The axis across the seam, its first pixel and the one after its last, and its gain.
Seam = tuple[int, int, int, float]

_MAX_PIXELS = 8192**2  # of a plane; a larger one is not read for this
_SAMPLED_PLANES = 4
_SAMPLES_ALONG = 128  # of each plane, along a seam
# These are empirical. Gains are ratios of the grey values themselves.
_GAINS = (1.15, 2.3)  # two tiles that add up give 2 at most
_WIDTHS_PX = (2, 64)
_MIN_LENGTH_PX = 64
_MIN_STEP_SHARE = 0.9  # of the samples along an edge step the same way
_MAX_NEXT_STEP = 0.25  # of an edge's step, at the pixels before and after it


def find_seams(image: Any) -> tuple[Seam, ...]:
    """Return the seams of a (z, y, x) array. A lazy stack is not searched."""
    depth, height, width = image.shape
    is_cheap = isinstance(image, np.ndarray) or depth == 1
    if not is_cheap or height * width > _MAX_PIXELS or min(height, width) < _MIN_LENGTH_PX:
        return ()
    planes = np.asarray(image[:: -(-depth // _SAMPLED_PLANES), :, :])
    seams = []
    for axis in (1, 2):
        lines = np.moveaxis(planes, axis, 0)  # (across, planes, along)
        lines = lines[..., :: max(lines.shape[-1] // _SAMPLES_ALONG, 1)].reshape(len(lines), -1)
        seams += [(axis, *band) for band in _bright_bands(lines.astype(np.float32))]
    return tuple(seams)


def without_seams(pixels: np.ndarray, seams: tuple[Seam, ...], box: Box) -> np.ndarray:
    """Return the ``pixels`` of an image's ``box`` as float32, each seam divided by its gain."""
    values = pixels.astype(np.float32)
    for axis, start, stop, gain in seams:
        first, last = (max(position - box[axis].start, 0) for position in (start, stop))
        np.moveaxis(values, axis, 0)[first:last] /= gain
    return values


def _bright_bands(lines: np.ndarray) -> list[tuple[int, int, float]]:
    """Return the start, stop and gain of each sharp, bright band among (n, samples) lines."""
    steps = np.nan_to_num(np.diff(np.log(np.where(lines > 0, lines, np.nan)), axis=0))
    step = np.median(steps, 1)  # from each line to the next, on a log scale
    is_consistent = (np.sign(steps) == np.sign(step)[:, None]).mean(1) >= _MIN_STEP_SHARE
    padded = np.abs(np.pad(step, 1))
    is_sharp = np.maximum(padded[:-2], padded[2:]) < _MAX_NEXT_STEP * np.abs(step)
    lowest, highest = np.log(_GAINS)
    is_edge = is_consistent & is_sharp & (np.abs(step) > lowest) & (np.abs(step) < highest)

    bands = []
    edges = np.flatnonzero(is_edge)
    for up, down in itertools.pairwise(edges):
        if step[up] > 0 > step[down] and _WIDTHS_PX[0] <= down - up <= _WIDTHS_PX[1]:
            gain = np.exp((step[up] - step[down]) / 2)
            bands.append((int(up) + 1, int(down) + 1, float(gain)))
    return bands
