"""Telling smooth noise, such as denoising leaves of an empty field, from a specimen.

The grains of such noise look like small nuclei. But its Laplacian is normally distributed at every
scale, whereas objects make it skewed or heavy-tailed at some scale. Tightly packed nuclei may do
neither, but they are flatter where they are bright than in the gaps, and noise is not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch.nn import functional

# Differences over two pixels have this many times the variance of those over one. It is 1 for white
# noise, and rises to 4 as that is blurred.
_LEAST_SMOOTHNESS = 1.5
_LEAST_VALUES = 200  # at one scale; fewer tell nothing of a distribution
_STANDARD_ERRORS = 4  # by which a moment may differ from the normal distribution's
# Fitted: further allowances, for noise of few photons and for the faces of a filtered image.
_SKEWNESS, _KURTOSIS, _PEAK, _SLOPE_CORRELATION = 0.2, 0.5, 2.2, 0.05


def is_smooth_noise(image: torch.Tensor, *, beyond_doubt: bool = True) -> bool:
    """Return whether a (z, y, x) float image is smooth noise and nothing else. NaN is left out.

    In a small image, a few large objects may pass for noise. With ``beyond_doubt``, the image must
    be large enough to show that its texture dies out at the coarsest scale, and less is put down
    to chance.
    """
    rows = image[:, :: max(image.shape[1] // 16, 1)]
    near, far = ((rows[..., lag:] - rows[..., :-lag]).square().nanmean() for lag in (1, 2))
    if not far > _LEAST_SMOOTHNESS * near:
        return False
    deviations: list[float] = []
    grains = 0  # about how many the image has: the values at the scale with the strongest response
    for level in reversed(list(_pyramid(image))):  # the coarse ones are cheap, and usually decide
        brightness, slopes, values = _derivatives(level)
        if len(values) < _LEAST_VALUES:
            continue
        deviations.append(float(values.std()))
        grains = len(values) if deviations[-1] == max(deviations) else grains
        independent = len(values) if beyond_doubt else grains
        if not (_is_normal(values) and _is_uncorrelated(brightness, slopes, independent)):
            return False
    return len(deviations) > 1 and (not beyond_doubt or deviations[0] < max(deviations))


def _pyramid(image: torch.Tensor) -> Iterator[torch.Tensor]:
    """Yield an image, and then its means over bins of 2, 4, 8 and more voxels a side."""
    while min(image.shape[1:]) >= 4:
        yield image
        planes = 2 if len(image) >= 8 else 1
        image = functional.avg_pool3d(image[None], (planes, 2, 2))[0]


def _derivatives(image: torch.Tensor) -> torch.Tensor:
    """Return (3, n) float64: value, slope and negated Laplacian in the plane, of finite voxels."""
    centre = image[:, 1:-1, 1:-1]
    up, down = image[:, :-2, 1:-1], image[:, 2:, 1:-1]
    left, right = image[:, 1:-1, :-2], image[:, 1:-1, 2:]
    laplacian = 4 * centre - (up + down + left + right)
    slope = torch.hypot(down - up, right - left)
    return (
        torch.stack([centre, slope, laplacian])
        .flatten(1)[:, laplacian.flatten().isfinite()]
        .double()
    )


def _is_uncorrelated(first: torch.Tensor, second: torch.Tensor, independent: int) -> bool:
    """Return whether two (n,) samples are uncorrelated, given so many ``independent`` values."""
    products = (first - first.mean()) * (second - second.mean())
    correlation = products.mean() / (first.std() * second.std())
    return bool(correlation.abs() < _SLOPE_CORRELATION + _STANDARD_ERRORS / math.sqrt(independent))


def _is_normal(values: torch.Tensor) -> bool:
    """Return whether (n,) values have the skewness, kurtosis and maximum of a normal sample."""
    count, scores = len(values), (values - values.mean()) / values.std()
    is_symmetric = scores.pow(3).mean().abs() < _SKEWNESS + _STANDARD_ERRORS * math.sqrt(6 / count)
    excess = scores.pow(4).mean() - 3
    has_normal_tails = excess.abs() < _KURTOSIS + _STANDARD_ERRORS * math.sqrt(24 / count)
    has_no_outlier = scores.max() < math.sqrt(2 * math.log(count)) + _PEAK
    return bool(is_symmetric & has_normal_tails & has_no_outlier)
