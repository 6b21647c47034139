"""One measure of background and noise for a whole volume, safe when signal is sparse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.tiling import spread_boxes

__all__ = ["Levels", "measure_levels"]

_CELL = 8
_SAMPLE_SIDE = 64
_SAMPLES = 64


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
    """

    background: float
    noise: float
    unevenness: float = 0.0


def measure_levels(image: Any) -> Levels:
    """Levels of a (z, y, x) array, which may be lazy and of any size.

    They come from small cells in boxes spread over the volume, never from percentiles of the
    signal, so they hold however little signal there is. Constant cells (padding, masked regions,
    saturation) and cells with NaN are left out.
    """
    found = []
    for box in spread_boxes(image.shape, _SAMPLE_SIDE):
        cells = cell_statistics(np.asarray(image[box]))
        if len(cells):
            found.append(cells)
        if len(found) == _SAMPLES:
            break
    return levels_of_cells(np.concatenate(found) if found else np.zeros((0, 2)))


def cell_statistics(block: np.ndarray) -> np.ndarray:
    """(cells, 2): the lower quartile and the noise of each cell that is not constant."""
    sides = np.minimum(block.shape, _CELL)
    counts = block.shape // sides
    z, y, x = counts * sides
    cells = block[:z, :y, :x].reshape(np.column_stack([counts, sides]).ravel())
    cells = cells.transpose(0, 2, 4, 1, 3, 5).reshape(counts.prod(), -1).astype(np.float32)
    cells = cells[np.isfinite(cells).all(1)]
    cells = cells[cells.max(1) > cells.min(1)]
    if not len(cells):
        return np.zeros((0, 2))
    # Two rows apart: neighbours share noise after interpolation, and planes may differ in gain.
    lag = min(2 * sides[2], cells.shape[1] // 2)
    steps = (cells[:, lag:] - cells[:, :-lag]).astype(np.float64)
    noise = np.sqrt((steps**2).mean(1) / 2)
    quartile = np.sort(cells, axis=1)[:, cells.shape[1] // 4]
    return np.column_stack([quartile, noise])


def levels_of_cells(cells: np.ndarray) -> Levels:
    """Levels from the rows that `cell_statistics` gives."""
    if not len(cells):
        return Levels(0.0, 0.0)
    low, middle, high = np.quantile(cells[:, 0], [0.25, 0.5, 0.75])
    noisy = cells[cells[:, 1] > 0, 1]
    noise = np.quantile(noisy, 0.25) if len(noisy) else 0.0
    return Levels(float(middle + 0.67 * noise), float(noise), float(high - low))
