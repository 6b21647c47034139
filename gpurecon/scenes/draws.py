"""Random numbers, directions and textures."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpurecon.structures.curves import unit


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def chance(rng: np.random.Generator, probability: float) -> bool:
    return bool(rng.random() < probability)


def pick(rng: np.random.Generator, weights: dict[str, float]) -> str:
    shares = np.array(list(weights.values()))
    return str(rng.choice(list(weights), p=shares / shares.sum()))


def directions(rng: np.random.Generator, *count: int) -> np.ndarray:
    """(*count, 3) unit vectors, uniform on the sphere."""
    return unit(rng.normal(size=(*count, 3)))


def smooth_noise(rng: np.random.Generator, shape: Sequence[int], sigma: float) -> np.ndarray:
    """Noise of unit deviation, correlated over ``sigma`` steps along its first axis."""
    lead = 16  # steps at each end, in which the filter settles
    noise = gaussian_filter1d(rng.normal(size=(shape[0] + 2 * lead, *shape[1:])), sigma, axis=0)
    return noise[lead:-lead] * np.sqrt(2 * np.sqrt(np.pi) * sigma)  # the variance that was lost


def texture(
    rng: np.random.Generator, shape: Sequence[int], cell: float | Sequence[float]
) -> np.ndarray:
    """Smooth float32 noise of unit deviation, with features about ``cell`` voxels wide."""
    matrices = [
        gaussian_weights(1 + np.arange(size) / step, int(size / step) + 4, 0.6)
        for size, step in zip(shape, np.broadcast_to(cell, len(shape)), strict=True)
    ]
    grid = rng.standard_normal([matrix.shape[1] for matrix in matrices], np.float32)
    return along_axes(grid, [m / np.linalg.norm(m, axis=1, keepdims=True) for m in matrices])


def along_axes(volume: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis: much faster than a filter on blocks this small."""
    for matrix in matrices:
        volume = np.tensordot(volume, matrix.astype(np.float32), (0, 1))
    return volume


def gaussian_weights(outputs: np.ndarray, count: int, sigma: float) -> np.ndarray:
    """(outputs, count) the unnormalised weight of each input for each output position."""
    weights = np.exp(-0.5 * ((outputs[:, None] - np.arange(count)) / sigma) ** 2)
    return np.where(weights > 1e-6, weights, 0)  # subnormal numbers would slow the product
