"""One measure of background and noise for a whole volume, safe when signal is sparse."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special

from gpurecon.imaging.tiling import sample_blocks
from gpurecon.runtime.devices import CPU, float_tensor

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


def measure_levels(image: Any, device: torch.device = CPU) -> Levels:
    """Levels of a (z, y, x) array, which may be lazy and of any size.

    They come from small cells in boxes spread over the volume. Background and noise are those of
    a typical cell, so they hold however little signal there is. Constant cells (padding, masked
    regions, saturation) and cells with NaN are left out.
    """
    return levels_of_blocks(sample_blocks(image, SAMPLE_SIDE, SAMPLES), device)


def levels_of_blocks(blocks: Iterable[np.ndarray], device: torch.device = CPU) -> Levels:
    found, lowest, flat = [np.zeros((0, 3))], [], []
    for block in blocks:
        found.append(cell_statistics(block, device))
        lowest.append(float(np.fmin.reduce(block, None)))
        flat.append(np.count_nonzero(block == block.dtype.type(lowest[-1])) / block.size)
    levels = levels_of_cells(np.concatenate(found))
    # In a drawn or thresholded image, the only cells that vary are the edges of neurites.
    is_mostly_flat = bool(flat) and np.median(flat) > 0.5
    noise_is_edges = 30 * levels.noise > levels.signal > 0  # fitted; true noise is far weaker
    if is_mostly_flat and noise_is_edges:
        floor = float(np.median(lowest))
        if levels.background - floor < ZERO_NOISES * levels.noise:  # or else that floor is padding
            return Levels(floor, 0.0, 0.0, levels.signal)
    return levels


def cell_statistics(block: np.ndarray, device: torch.device = CPU) -> np.ndarray:
    """(cells, 3): the lower quartile, the noise and the peak of each cell that is not constant."""
    sides = np.minimum(block.shape, _CELL)
    counts = block.shape // sides
    z, y, x = counts * sides
    grid = float_tensor(block[:z, :y, :x], device).view(np.c_[counts, sides].ravel().tolist())
    cells = grid.permute(0, 2, 4, 1, 3, 5).reshape(counts.prod(), -1)
    count = cells.shape[1]
    if count < 2:
        return np.zeros((0, 3))
    # The fifth brightest voxel, which hot pixels do not reach, stands for the peak.
    ranks = _sorted(cells)[:, [0, count // 4, count // 2, count - 1 - count // 128, count - 1]]
    # Two rows apart: neighbours share noise after interpolation, and planes may differ in gain.
    lag, extent = min(2 * sides[2], count // 2), ranks[:, 4:] - ranks[:, :1]
    steps = (cells[:, lag:] - cells[:, :-lag]).div_(extent)  # so that no square overflows
    noise = steps.norm(dim=1, keepdim=True) * extent / (2 * (count - lag)) ** 0.5
    table = torch.cat([ranks, noise, cells.abs().amin(1, keepdim=True)], 1).cpu().numpy()
    table = table[np.isfinite(table).all(1) & (table[:, 4] > table[:, 0])].astype(np.float64)
    without_zeros = table[table[:, 6] > 0]
    heights_over_zero = without_zeros[:, 0] / (without_zeros[:, 4] - without_zeros[:, 0])
    if len(without_zeros) and np.median(heights_over_zero) > 0.5:
        table = without_zeros  # far below the background, a zero is padding
    return np.column_stack([table[:, 1], table[:, 5], table[:, 3] - table[:, 2]])


def _sorted(rows: torch.Tensor) -> torch.Tensor:
    """On the CPU by NumPy, which is ten times as fast there."""
    return torch.from_numpy(np.sort(rows.numpy())) if rows.device == CPU else rows.sort().values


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
