"""Looking at a field around given points: its values, its direction and its ridge."""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import map_coordinates

from gpurecon.kernels.matrices import longest_axes
from gpurecon.runtime.devices import float_tensor
from gpurecon.structures.curves import normals

Voxels = np.ndarray | torch.Tensor  # a float32 tensor is read on its device

_AROUND = np.argwhere(np.ones((3, 3, 3))) - 1
_PROBE_VOX = 0.8  # about half the field's deviation
_LEAST_CURVATURE = 0.15  # so that a point on a flat field does not jump
_LONGEST_STEP_VOX = 0.6


def onto_ridge(field: Voxels, points: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Move points across their tangents to the top of a parabola through the field's logarithm."""
    across = normals(tangents)
    offsets = _PROBE_VOX * np.concatenate([0 * across[:, :1], across, -across], 1)  # (n, 5, 3)
    log_field = np.log(sample(field, points[:, None] + offsets) + 1e-3)
    middle, ahead, behind = np.split(log_field, [1, 3], 1)
    curvature = np.maximum(2 * middle - ahead - behind, _LEAST_CURVATURE)
    steps = _PROBE_VOX * (ahead - behind) / (2 * curvature)  # along each of the two normals
    steps = np.clip(steps, -_LONGEST_STEP_VOX, _LONGEST_STEP_VOX)
    return np.clip(points + (steps[:, :, None] * across).sum(1), 0, np.subtract(field.shape, 1))


def ridge_directions(field: Voxels, points: np.ndarray) -> np.ndarray:
    """Return the (n, 3) unit vectors along which the field bends least at the given voxels."""
    values = as_tensor(field)
    off_faces = np.clip(points, 1, np.maximum(np.subtract(field.shape, 2), 1))
    around = neighbourhoods(values, torch.from_numpy(off_faces).to(values.device))

    # A quadratic is fitted to each 3 × 3 × 3 neighbourhood. Its last nine terms give the Hessian.
    products = (_AROUND[:, :, None] * _AROUND[:, None]).reshape(27, 9)
    fit = np.linalg.pinv(np.column_stack([np.ones(27), _AROUND, products]))[4:]
    hessians = (float_tensor(fit, values.device) @ around).T.reshape(-1, 3, 3)
    shift = hessians.flatten(1).norm(dim=1)[:, None, None] + 1e-9  # makes them positive definite
    axes = longest_axes(hessians + shift * torch.eye(3, device=values.device))[1]
    return axes.cpu().numpy().astype(np.float64)


def sample(volume: Voxels, positions: np.ndarray) -> np.ndarray:
    """Return a volume's values at (..., 3) positions, by linear interpolation."""
    if isinstance(volume, torch.Tensor):
        return _interpolated(volume, positions.reshape(-1, 3)).reshape(positions.shape[:-1])
    if volume.dtype == np.float16:  # SciPy has no half precision
        volume = volume.astype(np.float32)
    places = positions.reshape(-1, 3).T
    given = (volume[0], places[1:]) if len(volume) == 1 else (volume, places)
    values = map_coordinates(*given, np.float64, 1, "nearest")
    return values.reshape(positions.shape[:-1])


def _interpolated(volume: torch.Tensor, positions: np.ndarray) -> np.ndarray:
    """Interpolate in double precision, as SciPy does, so that every device gives the same."""
    places = torch.from_numpy(np.array(positions, np.float64)).to(volume.device)
    rows, weights = places.new_zeros(1, 1, dtype=torch.int64), places.new_ones(1, 1)
    # Each axis doubles the corners: at the end, these are the (8, n) flat rows and their weights.
    for along, size in zip(places.T, volume.shape, strict=True):
        along = along.clamp(0, size - 1)
        ends, rest = torch.stack([along.floor(), along.ceil()]).long(), along.frac()
        rows = (size * rows[:, None] + ends).flatten(0, 1)
        weights = (weights[:, None] * torch.stack([1 - rest, rest])).flatten(0, 1)
    return (volume.reshape(-1)[rows] * weights).sum(0).cpu().numpy()


def as_tensor(field: Voxels) -> torch.Tensor:
    """Return a tensor as it is, and an array as a float32 tensor on the CPU."""
    return field if isinstance(field, torch.Tensor) else float_tensor(field, torch.device("cpu"))


def neighbourhoods(field: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
    """Return the (27, n) values around (n, 3) voxels, with the faces repeated outward."""
    steps = torch.arange(-1, 2, device=field.device)[:, None]
    z, y, x = ((points[:, axis] + steps).clamp(0, n - 1) for axis, n in enumerate(field.shape))
    _, height, width = field.shape
    rows = (z[:, None] * height + y) * width
    return field.reshape(-1).index_select(0, (rows[:, :, None] + x).flatten()).view(27, -1)
