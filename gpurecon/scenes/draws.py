"""Random numbers, directions and textures.

The generators often write ``value * chance(rng, p)``, which is the value with probability p and
otherwise 0. Likewise ``value ** chance(rng, p)`` is the value or 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpurecon.structures.curves import unit


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number between ``low`` and ``high`` whose logarithm is uniformly distributed."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def chance(rng: np.random.Generator, probability: float) -> bool:
    """Return True with the given probability."""
    return bool(rng.random() < probability)


def pick(rng: np.random.Generator, weights: dict[str, float]) -> str:
    """Draw one key, with a probability in proportion to its weight."""
    values = np.array(list(weights.values()))
    return str(rng.choice(list(weights), p=values / values.sum()))


def directions(rng: np.random.Generator, *count: int) -> np.ndarray:
    """Draw (*count, 3) unit vectors, uniformly distributed on the sphere."""
    return unit(rng.normal(size=(*count, 3)))


def smooth_noise(rng: np.random.Generator, shape: Sequence[int], sigma: float) -> np.ndarray:
    """Draw Gaussian noise of standard deviation 1, smoothed by ``sigma`` steps along axis 0."""
    padding = 16  # steps that are cut off at each end, where the filter has edge effects
    white = rng.normal(size=(shape[0] + 2 * padding, *shape[1:]))
    smooth = gaussian_filter1d(white, sigma, axis=0)[padding:-padding]
    # A Gaussian filter divides the variance of white noise by 2 √π σ.
    return smooth * np.sqrt(2 * np.sqrt(np.pi) * sigma)


def texture(
    rng: np.random.Generator, shape: Sequence[int], feature_vox: float | Sequence[float]
) -> np.ndarray:
    """Draw smooth float32 noise of standard deviation 1, with features about ``feature_vox`` wide.

    White noise on a coarse grid of that spacing is interpolated with Gaussian weights. The width
    is one number, or one for each axis.
    """
    spacings = np.broadcast_to(feature_vox, len(shape))
    matrices = [  # for each axis: (voxels, grid points), with spare grid points at both ends
        gaussian_weights(1 + np.arange(size) / spacing, int(size / spacing) + 4, 0.6)
        for size, spacing in zip(shape, spacings, strict=True)
    ]
    grid = rng.standard_normal([matrix.shape[1] for matrix in matrices], np.float32)
    # Rows of length 1 keep the variance at 1.
    normalised = [matrix / np.linalg.norm(matrix, axis=1, keepdims=True) for matrix in matrices]
    return multiply_along_axes(grid, normalised)


def multiply_along_axes(volume: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply one (outputs, inputs) matrix along each axis of ``volume``.

    On blocks as small as these, this is much faster than a separable filter.
    """
    # Each product consumes the first axis and appends its result as the last, so after one product
    # for each axis they are back in order.
    for matrix in matrices:
        volume = np.tensordot(volume, matrix.astype(np.float32), (0, 1))
    return volume


def gaussian_weights(positions: np.ndarray, count: int, sigma: float) -> np.ndarray:
    """Return the (n, count) unnormalised weights of inputs 0 to count − 1 at n ``positions``."""
    weights = np.exp(-0.5 * ((positions[:, None] - np.arange(count)) / sigma) ** 2)
    return np.where(weights > 1e-6, weights, 0)  # subnormal numbers would slow the product
