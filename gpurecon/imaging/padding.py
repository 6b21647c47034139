"""Detecting padding: the constant value that stitching, rotating or registering leaves behind.

`padding_value` decides once, from samples, whether an image is padded and with what. `is_padding`
then marks the padding in any part of it. Both look for *runs*: `RUN_VOX` equal pixels in a line
along y or x. Two other things make runs too, and must not be marked: saturated structures, and the
background of an image that was thresholded or masked.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import SAMPLE_SIDE, SAMPLES
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.structures.boxes import Box, box_shape
from gpurecon.structures.volume import LostInputError

# All of these are empirical.
RUN_VOX = 9  # noise rarely gives this many equal pixels in a row
_LONG_RUN_VOX = 24
_MIN_LONG_SHARE = 0.15  # of the runs of padding are that long
_CORNER_VOX = 16  # the side of the square that is examined in each corner of the image

# These tell padding from a background that was masked out; see `_leaves_field_of_view`.
_MAX_STRAY_SHARE = 0.25  # of the imaged pixels may have the padding's value, outside any run
# A border is straight if this share of it runs along y or x. Stray pixels of the same value fray
# it, so the share is well below 1.
_STRAIGHT_SHARE = 0.6
# The share of the imaged pixels that must lie away from the border, if that is straight, or not.
_MIN_INTERIOR_IF_STRAIGHT = 0.4
_MIN_INTERIOR_OTHERWISE = 0.85


def padding_value(image: Any, blocks: Sequence[np.ndarray]) -> float | None:
    """Return the value that a (z, y, x) array is padded with, or None if it is not padded.

    ``blocks`` are samples of it that are not constant. The candidates are the values of constant
    corners, and then the value with the most runs. The first is returned that is no
    saturation, and that leaves a field of view.
    """
    # Up to about eight planes of each block are enough.
    samples = [block[1 :: 1 + len(block) // 8] if len(block) > 1 else block for block in blocks]
    candidates = [*_constant_corner_values(image), *_commonest_run_value(samples)]
    for value in dict.fromkeys(candidates):
        if not np.isfinite(value) or _is_saturation(value, samples):
            continue
        if _leaves_field_of_view(value, samples):
            return value
    return None


def box_within_padding(pixels: np.ndarray) -> Box | None:
    """Return the box that is left of a (z, y, x) array when its padded faces are peeled off.

    Returns None if no whole face is padding, or if only a strip or one plane of a stack is left.
    """
    for value in dict.fromkeys((pixels[0, 0, 0], pixels[-1, -1, -1])):  # every face touches one
        box = tuple(_span_between(pixels.swapaxes(0, axis), value) for axis in range(3))
        sides = box_shape(box)
        if sides == pixels.shape or min(sides[1:]) < RUN_VOX or sides[0] < min(len(pixels), 2):
            continue
        if np.isnan(value):
            return box
        blocks = list(sample_blocks(pixels, SAMPLE_SIDE, SAMPLES // 2))
        if padding_value(pixels, blocks) == value:
            return box
    return None


def _span_between(layers: np.ndarray, value: float) -> slice:
    """Return the span from the first to the last layer that holds anything but ``value``."""

    def is_filled(layer: np.ndarray) -> bool:
        return bool((np.isnan(layer) if np.isnan(value) else layer == value).all())

    start = len(list(itertools.takewhile(is_filled, layers)))
    trailing = len(list(itertools.takewhile(is_filled, layers[start:][::-1])))
    return slice(start, len(layers) - trailing)


def is_padding(
    pixels: np.ndarray, value: float, background: float = np.inf, may_be_noise: bool = False
) -> np.ndarray:
    """Return a (z, y, x) mask of the pixels that lie in runs of ``value``.

    Parameters
    ----------
    pixels, value
        A part of the image, and the image's `padding_value`.
    background
        If ``value`` is above it, saturated structures may have that value too, and are left out.
    may_be_noise
        Whether the noise often takes that value, as with the zeros of a dim detector. Runs then
        occur by chance, so only whole squares of `RUN_VOX` pixels a side count.
    """
    is_equal = pixels == value
    if not is_equal.any():
        return is_equal
    if may_be_noise:
        # Repeating the edges lets a thin strip of padding along one count as part of a wider strip.
        return _opening(is_equal, (1, 2), "edge")
    if not value > background:
        return _opening(is_equal, (1,)) | _opening(is_equal, (2,))
    # A saturated neurite may run into white padding, and make one region with it. So whole squares
    # are judged first, and then what is left of the runs along y, and of those along x.
    padding = np.zeros(pixels.shape, bool)
    for axes in ((1, 2), (1,), (2,)):
        runs = _opening(is_equal, axes) & ~padding
        padding |= _without_saturation(runs, pixels, value, background)
    return padding


def _constant_corner_values(image: Any) -> list[float]:
    """Return the value of each corner of the first and the last plane that is constant."""
    z_ends = (slice(0, 1), slice(-1, None))
    ends = (slice(_CORNER_VOX), slice(-_CORNER_VOX, None))
    try:
        corners = [np.asarray(image[box]) for box in itertools.product(z_ends, ends, ends)]
    except LostInputError:
        raise
    except InputError:  # a damaged file is reported later, by the step that needs that part
        return []
    return [float(c.flat[0]) for c in corners if c.size >= RUN_VOX**2 and (c == c.flat[0]).all()]


def _commonest_run_value(samples: Sequence[np.ndarray]) -> list[float]:
    """Return a list with the value that has the most runs, or an empty list if none is padding.

    In an image with few grey values, the commonest one makes runs by chance. Those are short,
    whereas padding runs on.
    """
    values, counts = np.unique(_run_values(samples, RUN_VOX), return_counts=True)
    if not len(values):
        return []
    value = values[counts.argmax()]
    longest_side = max(max(sample.shape[1:]) for sample in samples)
    long_runs = np.count_nonzero(_run_values(samples, min(_LONG_RUN_VOX, longest_side)) == value)
    return [float(value)] if long_runs > _MIN_LONG_SHARE * counts.max() else []


def _run_values(samples: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Return the value of every window of ``length`` equal pixels, along x or along y."""
    run_values = [np.zeros(0)]
    for sample in samples:
        for view in (sample, sample.swapaxes(1, 2)):
            if view.shape[2] >= length:
                equals_previous = view[..., 1:] == view[..., :-1]
                ends_run = _erode(equals_previous, (2,), length - 1)
                run_values.append(view[..., length - 1 :][ends_run])
    return np.concatenate(run_values)


def _is_saturation(value: float, samples: Sequence[np.ndarray]) -> bool:
    """Return whether ``value`` is the highest, has runs, and all of them look like saturation."""
    others = np.concatenate([np.zeros(0), *(sample[sample != value] for sample in samples)])
    if not len(others) or (others > value).any():
        return False
    background = float(np.nanmedian(others))
    has_runs = False
    for sample in samples:
        if is_padding(sample, value, background).any():
            return False
        has_runs |= bool(is_padding(sample, value).any())
    return has_runs


def _without_saturation(
    runs: np.ndarray, pixels: np.ndarray, value: float, background: float
) -> np.ndarray:
    """Remove from the mask ``runs`` each connected region that is a saturated structure.

    Intensity rises gradually towards saturation, but jumps at padding. So a region is saturated if
    most pixels that border it in the plane are nearer to ``value`` than to the ``background``.
    """
    if not runs.any():
        return runs
    regions, count = ndimage.label(runs)
    is_other = pixels != value
    adjacent_region = ndimage.maximum_filter(regions, (1, 3, 3))[is_other]  # 0 for none
    votes = np.sign(pixels[is_other] - (value + background) / 2)  # +1 for saturation
    is_padded_region = np.bincount(adjacent_region, np.nan_to_num(votes), count + 1) <= 0
    return np.asarray(runs & is_padded_region[regions])


def _leaves_field_of_view(value: float, samples: Sequence[np.ndarray]) -> bool:
    """Return whether the pixels outside the runs of ``value`` look like an imaged field of view.

    A field of view is noisy all over, and wide. A background that was masked out is constant too,
    but what it leaves is thin or round, or often has the background's value.
    """
    masks = [is_padding(sample, value) for sample in samples]
    imaged = stray = repeated = 0  # counts of pixels outside the runs
    for sample, is_pad in zip(samples, masks, strict=True):
        imaged += int(np.count_nonzero(~is_pad))
        stray += int(np.count_nonzero((sample == value) & ~is_pad))
        repeated += int(np.count_nonzero((sample[..., 1:] == sample[..., :-1]) & ~is_pad[..., 1:]))
    is_noisy = 2 * repeated <= imaged  # at most half of them equal their neighbour
    if not imaged or stray > _MAX_STRAY_SHARE * imaged or not is_noisy:
        return False

    interior = border = straight_border = 0  # counts of pixels
    for is_pad in masks:
        if not is_pad.any():
            interior += is_pad.size
            continue
        interior += (~ndimage.maximum_filter(is_pad, (1, RUN_VOX, RUN_VOX))).sum()
        for across, along in ((1, 2), (2, 1)):
            is_border = np.diff(is_pad, axis=across)
            border += is_border.sum()
            # For each pixel, the share of a line through it that is border too.
            in_line = ndimage.uniform_filter1d(is_border.astype(np.float32), 2 * RUN_VOX - 1, along)
            straight_border += (is_border & (in_line > _STRAIGHT_SHARE)).sum()
    is_straight = straight_border >= _STRAIGHT_SHARE * border
    min_interior = _MIN_INTERIOR_IF_STRAIGHT if is_straight else _MIN_INTERIOR_OTHERWISE
    return bool(interior / imaged >= min_interior)


def _opening(mask: np.ndarray, axes: Sequence[int], mode: Any = "constant") -> np.ndarray:
    """Keep the pixels of a 3D mask that lie in a line (one axis) or square (two) of `RUN_VOX`.

    This is a binary opening. ``mode`` says how `numpy.pad` continues the mask beyond its edges.
    """
    widths = [(RUN_VOX - 1 if axis in axes else 0,) * 2 for axis in range(3)]
    eroded = _erode(np.pad(mask, widths, mode), axes)
    return ~_erode(~eroded, axes)  # a dilation, which also restores the shape


def _erode(mask: np.ndarray, axes: Sequence[int], length: int = RUN_VOX) -> np.ndarray:
    """Return, for each window of ``length`` along the ``axes``, whether all of it is true.

    Only whole windows count, so each of those axes gets shorter by ``length`` - 1.
    """
    for axis in axes:
        mask = mask.swapaxes(0, axis)
        covered = 1
        while step := min(covered, length - covered):  # each pass up to doubles the window
            mask = mask[step:] & mask[:-step]
            covered += step
        mask = mask.swapaxes(0, axis)
    return mask
