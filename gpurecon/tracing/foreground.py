"""From a distance field to the points that the columns are fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from gpurecon.errors import InputError
from gpurecon.tracing.settings import TraceSettings

_AROUND = np.argwhere(np.ones((3, 3, 3))) - 1
_POINTS_AT_ONCE = 1 << 15
_SLAB_VOXELS = 1 << 22
_MOST_FOREGROUND = 0.5
_SMALL_VOLUME = 32**3


@dataclass(frozen=True)
class Foreground:
    """The voxels near centrelines, in raster order.

    Attributes
    ----------
    points : (n, 3) int
        As z, y, x.
    height : (n,)
        The field over its highest neighbouring value: near 1 on a centreline, bright or faint.
    density : (n,)
        The mean field around each point.
    """

    points: np.ndarray
    height: np.ndarray
    density: np.ndarray


def find_foreground(field: np.ndarray, settings: TraceSettings | None = None) -> Foreground:
    """The voxels of a (z, y, x) field above ``threshold``, thinned to each neurite's core."""
    settings = settings or TraceSettings()
    flat = field.reshape(-1)
    starts = range(0, flat.size, _SLAB_VOXELS)
    above, found = [], 0
    for start in starts:
        above.append(
            start + np.flatnonzero(flat[start : start + _SLAB_VOXELS] > settings.threshold)
        )
        found += len(above[-1])
        if found > max(_MOST_FOREGROUND * flat.size, _SMALL_VOLUME):
            raise InputError(
                f"over {_MOST_FOREGROUND:.0%} of the volume is foreground, so it shows no separate "
                "neurites; check that neurites are bright on dark, or raise threshold"
            )
    index = np.concatenate(above)
    parts = []
    for rows in np.array_split(index, len(index) // _POINTS_AT_ONCE + 1):
        points = np.column_stack(np.unravel_index(rows, field.shape))
        around = _neighbourhoods(field, points)
        height = flat[rows] / around.max(0)
        core = height >= settings.core_share
        parts.append((points[core], height[core], around.mean(0)[core]))
    return Foreground(*map(np.concatenate, zip(*parts, strict=True)))


def ridge_directions(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n, 3) unit vectors along which the field bends least at the given voxels."""
    inner = np.clip(points, 1, np.maximum(np.subtract(field.shape, 2), 1))
    basis = np.column_stack(
        [np.ones(27), _AROUND, (_AROUND[:, :, None] * _AROUND[:, None]).reshape(27, 9)]
    )
    hessians = (np.linalg.pinv(basis)[4:] @ _neighbourhoods(field, inner)).T.reshape(-1, 3, 3)
    return np.linalg.eigh(hessians)[1][:, :, 2]


def sample(volume: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A volume's values at (..., 3) positions, by linear interpolation."""
    if volume.dtype == np.float16:  # SciPy has no half precision
        volume = volume.astype(np.float32)
    values = map_coordinates(volume, positions.reshape(-1, 3).T, np.float64, 1, "nearest")
    return values.reshape(positions.shape[:-1])


def _neighbourhoods(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(27, n) values around voxels, with the faces repeated outward."""
    z, y, x = (
        np.clip(points[:, axis] + np.arange(-1, 2)[:, None], 0, size - 1)
        for axis, size in enumerate(field.shape)
    )
    _, height, width = field.shape
    rows = (z[:, None] * height + y) * width
    return field.reshape(-1)[(rows[:, :, None] + x).reshape(27, -1)]
