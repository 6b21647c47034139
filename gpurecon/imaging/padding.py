"""Padding: where stitching, rotating or registering has left one constant value, and no tissue."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.errors import InputError

RUN_VOX = 9  # so many equal pixels in a row are no chance in a noisy image
_CORNER_VOX = 16  # looked at in each corner
# A background that was cut away is constant too. What it leaves is thin, round, or often as dark.
_MOST_CHANCE_SHARE = 0.25  # of the other pixels that have the same value
_STRAIGHT_SHARE = 0.6  # of the border, along the axes; chance pixels of that value fray it
_INTERIOR_SHARES = (0.4, 0.85)  # of the other pixels, with a straight border and with any


def padding_value(image: Any, blocks: Sequence[np.ndarray]) -> float | None:
    """The value that pads a (z, y, x) array, judged from ``blocks`` of it that are not constant."""
    planes = [block[1 :: 1 + len(block) // 8] if len(block) > 1 else block for block in blocks]
    views = (view for part in planes for view in (part, part.swapaxes(1, 2)))
    flat = [view[..., RUN_VOX - 1 :][_runs_end(view)] for view in views if view.shape[2] >= RUN_VOX]
    values, counts = np.unique(np.concatenate([np.zeros(0), *flat]), return_counts=True)
    candidates = [*_constant_corners(image), *values[np.argsort(-counts)[:1]].tolist()]
    usable = (v for v in dict.fromkeys(candidates) if np.isfinite(v) and not _saturates(v, planes))
    return next((value for value in usable if _pads(value, planes)), None)


def is_padding(
    pixels: np.ndarray, value: float, background: float = np.inf, may_be_noise: bool = False
) -> np.ndarray:
    """(z, y, x) the pixels in runs of ``value``.

    Above the ``background``, saturation may have that value too. Intensity rises towards
    saturation, and jumps at padding. Where noise has that value, the runs must fill squares: a dim
    detector gives rows of zeros by chance.
    """
    is_equal = pixels == value
    if not is_equal.any():
        return is_equal
    if may_be_noise:  # a thin strip along an edge is part of a wider one
        return _any_in_runs(_all_in_runs(_extended(is_equal, (1, 2), "edge"), (1, 2)), (1, 2))
    runs = _filling(is_equal, 1) | _filling(is_equal, 2)
    return _without_saturation(runs, pixels, value, background)


def _without_saturation(
    runs: np.ndarray, pixels: np.ndarray, value: float, background: float
) -> np.ndarray:
    """The ``runs`` of ``value``, less those whose rim is mostly nearer to it than to background."""
    if not (value > background and runs.any()):
        return runs
    (pieces, count), is_other = ndimage.label(runs), pixels != value
    rims = ndimage.maximum_filter(pieces, (1, 3, 3))[is_other]
    votes = np.sign(pixels[is_other] - (value + background) / 2)
    return np.asarray(runs & (np.bincount(rims, np.nan_to_num(votes), count + 1) <= 0)[pieces])


def _filling(mask: np.ndarray, axis: int) -> np.ndarray:
    """The pixels that lie in runs along an axis."""
    return _any_in_runs(_all_in_runs(_extended(mask, (axis,)), (axis,)), (axis,))


def _extended(mask: np.ndarray, axes: Sequence[int], mode: Any = "constant") -> np.ndarray:
    """With room for all runs that reach into it."""
    return np.pad(mask, [(RUN_VOX - 1 if axis in axes else 0,) * 2 for axis in range(3)], mode)


def _all_in_runs(mask: np.ndarray, axes: Sequence[int], length: int = RUN_VOX) -> np.ndarray:
    """For each run that fits along the ``axes``, whether all of it is set."""
    for axis in axes:
        mask, done = mask.swapaxes(0, axis), 1
        while step := min(done, length - done):
            mask, done = mask[step:] & mask[:-step], done + step
        mask = mask.swapaxes(0, axis)
    return mask


def _any_in_runs(mask: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return ~_all_in_runs(~mask, axes)


def _runs_end(planes: np.ndarray) -> np.ndarray:
    """Along x, whether each pixel ends a run of `RUN_VOX` equal ones, from the first that can."""
    return _all_in_runs(planes[..., 1:] == planes[..., :-1], (2,), RUN_VOX - 1)


def _constant_corners(image: Any) -> list[float]:
    ends = [(slice(0, 1), slice(-1, None))] + [(slice(_CORNER_VOX), slice(-_CORNER_VOX, None))] * 2
    try:
        corners = [np.asarray(image[box]) for box in itertools.product(*ends)]
    except InputError:  # whoever needs the damaged part will report it
        return []
    return [float(c.flat[0]) for c in corners if c.size >= RUN_VOX**2 and (c == c.flat[0]).all()]


def _saturates(value: float, planes: Sequence[np.ndarray]) -> bool:
    """Whether there are runs of the highest value, and intensity rises towards all of them."""
    rest = np.concatenate([np.zeros(0), *(part[part != value] for part in planes)])
    if not len(rest) or (rest > value).any():
        return False
    background, has_runs = float(np.nanmedian(rest)), False
    for part in planes:
        runs = is_padding(part, value)
        if _without_saturation(runs, part, value, background).any():
            return False
        has_runs |= bool(runs.any())
    return has_runs


def _pads(value: float, planes: Sequence[np.ndarray]) -> bool:
    """Whether what this value leaves looks like a field of view: wide, and noisy all over."""
    pads = [is_padding(part, value) for part in planes]
    rest = same = flat = interior = border = straight = 0
    for part, is_pad in zip(planes, pads, strict=True):
        rest += int(np.count_nonzero(~is_pad))
        same += int(np.count_nonzero((part == value) & ~is_pad))
        flat += int(np.count_nonzero((part[..., 1:] == part[..., :-1]) & ~is_pad[..., 1:]))
    if not rest or same > _MOST_CHANCE_SHARE * rest or 2 * flat > rest:
        return False
    for is_pad in pads:
        if not is_pad.any():
            interior += is_pad.size
            continue
        interior += (~ndimage.maximum_filter(is_pad, (1, RUN_VOX, RUN_VOX))).sum()
        for across, along in ((1, 2), (2, 1)):
            steps = np.diff(is_pad, axis=across)
            border += steps.sum()
            in_line = ndimage.uniform_filter1d(steps.astype(np.float32), 2 * RUN_VOX - 1, along)
            straight += (steps & (in_line > _STRAIGHT_SHARE)).sum()
    return bool(interior / rest >= _INTERIOR_SHARES[int(straight < _STRAIGHT_SHARE * border)])
