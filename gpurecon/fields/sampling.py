"""Looking at a field around given points: its values, its direction and its ridge."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import map_coordinates

from gpurecon.structures.curves import normals

_AROUND = np.argwhere(np.ones((3, 3, 3))) - 1
_PROBE_VOX = 0.8  # about half the field's deviation


def onto_ridge(field: np.ndarray, points: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Move points across their tangents to the top of a parabola through the field's logarithm."""
    across = normals(tangents)
    middle = np.log(sample(field, points) + 1e-3)[:, None]
    ahead, behind = (
        np.log(sample(field, points[:, None] + side * _PROBE_VOX * across) + 1e-3)
        for side in (1, -1)
    )
    bend = np.maximum(2 * middle - ahead - behind, 0.15)
    steps = np.clip(_PROBE_VOX * (ahead - behind) / (2 * bend), -0.6, 0.6)
    return np.clip(points + (steps[:, :, None] * across).sum(1), 0, np.subtract(field.shape, 1))


def ridge_directions(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n, 3) unit vectors along which the field bends least at the given voxels."""
    inner = np.clip(points, 1, np.maximum(np.subtract(field.shape, 2), 1))
    basis = np.column_stack(
        [np.ones(27), _AROUND, (_AROUND[:, :, None] * _AROUND[:, None]).reshape(27, 9)]
    )
    hessians = (np.linalg.pinv(basis)[4:] @ neighbourhoods(field, inner)).T.reshape(-1, 3, 3)
    return np.linalg.eigh(hessians)[1][:, :, 2]


def sample(volume: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A volume's values at (..., 3) positions, by linear interpolation."""
    if volume.dtype == np.float16:  # SciPy has no half precision
        volume = volume.astype(np.float32)
    values = map_coordinates(volume, positions.reshape(-1, 3).T, np.float64, 1, "nearest")
    return values.reshape(positions.shape[:-1])


def neighbourhoods(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(27, n) values around voxels, with the faces repeated outward."""
    z, y, x = (
        np.clip(points[:, axis] + np.arange(-1, 2)[:, None], 0, size - 1)
        for axis, size in enumerate(field.shape)
    )
    _, height, width = field.shape
    rows = (z[:, None] * height + y) * width
    return field.reshape(-1)[(rows[:, :, None] + x).reshape(27, -1)]
