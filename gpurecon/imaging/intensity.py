"""One measure of background and noise for a whole volume, safe when signal is sparse."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gpurecon.imaging.tiling import sample_blocks

__all__ = ["Levels", "measure_levels"]

_CELL = 8  # voxels a side: wider than a neurite, narrower than a haze
SAMPLE_SIDE = 64  # voxels
SAMPLES = 64  # blocks: 32,768 cells
_AMPLE_NOISES, _GLARE_SHARE = 60, 0.25  # fitted: signal beyond both is glare
_LEAST_NOISE_SHARE = 1e-3  # of the signal, for an image without noise
_QUARTILE_DEVIATIONS = 0.67  # from a normal distribution's lower quartile to its mean
_SIGNAL_QUANTILE = 0.997  # fitted: of the cells' peaks
ZERO_NOISES = 6  # a background this far above a value never reads as that value


@dataclass(frozen=True)
class Levels:
    """Grey levels of a volume, in its own units.

    Attributes
    ----------
    background
        The typical value where there is no signal.
    noise
        Its deviation from voxel to voxel; 0 only if no variation was found.
    unevenness
        How much the background differs from place to place.
    signal
        How far the brightest structures stand above their surroundings; only noise, if they fill
        less than about a thousandth of the volume.
    """

    background: float
    noise: float
    unevenness: float = 0.0
    signal: float = 0.0

    @property
    def bright(self) -> float:
        """The signal, but less if it is glaring: that makes no other neurite faint."""
        return min(self.signal, max(_AMPLE_NOISES * self.noise, _GLARE_SHARE * self.signal))

    @property
    def dark(self) -> float:
        """An intensity that is lost in the noise, also where an image has none."""
        return max(self.noise, _LEAST_NOISE_SHARE * self.signal)


def measure_levels(image: Any) -> Levels:
    """Levels of a (z, y, x) array, which may be lazy and of any size.

    They come from small cells in boxes spread over the volume. Background and noise are those of
    a typical cell, so they hold however little signal there is. Constant cells (padding, masked
    regions, saturation) and cells with NaN are left out.
    """
    return levels_of_blocks(sample_blocks(image, SAMPLE_SIDE, SAMPLES))


def levels_of_blocks(blocks: Iterable[np.ndarray]) -> Levels:
    found, lowest, flat = [np.zeros((0, 3))], [], []
    for block in blocks:
        found.append(cell_statistics(block))
        lowest.append(float(np.fmin.reduce(block, None)))
        flat.append(np.mean(block == lowest[-1]))
    levels = levels_of_cells(np.concatenate(found))
    # In a drawn or thresholded image, the only cells that vary are the edges of neurites.
    is_mostly_flat = bool(flat) and np.median(flat) > 0.5
    noise_is_edges = 30 * levels.noise > levels.signal > 0  # fitted; true noise is far weaker
    if is_mostly_flat and noise_is_edges:
        floor = float(np.median(lowest))
        if levels.background - floor < ZERO_NOISES * levels.noise:  # or else that floor is padding
            return Levels(floor, 0.0, 0.0, levels.signal)
    return levels


def cell_statistics(block: np.ndarray) -> np.ndarray:
    """(cells, 3): the lower quartile, the noise and the peak of each cell that is not constant."""
    sides = np.minimum(block.shape, _CELL)
    counts = block.shape // sides
    z, y, x = counts * sides
    grid = block[:z, :y, :x].reshape(np.column_stack([counts, sides]).ravel().tolist())
    cells = grid.transpose(0, 2, 4, 1, 3, 5).reshape(counts.prod(), -1).astype(np.float32)
    cells = cells[np.isfinite(cells).all(1)]
    cells = cells[cells.max(1) > cells.min(1)]
    without_zeros = cells[cells.all(1)]
    heights_over_zero = without_zeros.min(1) / np.ptp(without_zeros, axis=1)  # in their own ranges
    if len(without_zeros) and np.median(heights_over_zero) > 0.5:
        cells = without_zeros  # far below the background, a zero is padding
    if not len(cells):
        return np.zeros((0, 3))
    # Two rows apart: neighbours share noise after interpolation, and planes may differ in gain.
    lag = min(2 * sides[2], cells.shape[1] // 2)
    steps = (cells[:, lag:] - cells[:, :-lag]).astype(np.float64)
    noise = np.sqrt((steps**2).mean(1) / 2)
    ranked, count = np.sort(cells, axis=1), cells.shape[1]
    # The fifth brightest voxel, which hot pixels do not reach, over the median.
    quartile, median, top = ranked[:, [count // 4, count // 2, count - 1 - count // 128]].T
    return np.column_stack([quartile, noise, top - median])


def levels_of_cells(cells: np.ndarray) -> Levels:
    """Levels from the rows that `cell_statistics` gives."""
    if not len(cells):
        return Levels(0.0, 0.0)
    quartiles, noises, peaks = cells.T
    low, middle, high = np.quantile(quartiles, [0.25, 0.5, 0.75])
    # The quieter cells hold no neurite, whose edges would count as noise.
    noise = np.quantile(noises[noises > 0], 0.25) if noises.any() else 0.0
    background = middle + _QUARTILE_DEVIATIONS * noise
    signal = np.quantile(peaks, _SIGNAL_QUANTILE)
    return Levels(float(background), float(noise), float(high - low), float(signal))


def robust_deviation(values: np.ndarray, quantile: float = 0.5) -> float:
    """The deviation of normal noise about zero, from a ``quantile`` of the absolute ``values``.

    The median bears with signal in half of them, and a lower quantile with more.
    """
    return float(np.quantile(np.abs(values), quantile) / special.ndtri(0.5 + quantile / 2))
