"""Looking at a field around given points: its values, its direction and its ridge.

The functions that take and give tensors work on the field's device, and never wait for it. So a
loop of them costs one copy each way. `sample` and `onto_ridge` are single steps for arrays.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch

from gpurecon.kernels.cpu.voxels import interpolate
from gpurecon.kernels.matrices import longest_axes
from gpurecon.runtime.compiled import over_ranges
from gpurecon.runtime.devices import CPU, float_tensor
from gpurecon.runtime.transfers import send, send_together

Voxels = np.ndarray | torch.Tensor  # a float32 tensor is read on its device

_AROUND = np.argwhere(np.ones((3, 3, 3))) - 1
_PROBE_VOX = 0.8  # about half the field's deviation
_LEAST_CURVATURE = 0.15  # so that a point on a flat field does not jump
_LONGEST_STEP_VOX = 0.6
_PLACES_PER_THREAD = 20_000  # for fewer, waking a thread takes longer than the work


def device_of(volume: Voxels) -> torch.device:
    """Return the device on which a volume is read."""
    return volume.device if isinstance(volume, torch.Tensor) else CPU


def sample(volume: Voxels, positions: np.ndarray) -> np.ndarray:
    """Return a volume's values at (..., 3) positions, by linear interpolation."""
    places = send(np.asarray(positions, np.float64), device_of(volume))
    return values_at(volume, places).cpu().numpy()


def onto_ridge(field: Voxels, points: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Do `ridge_tops` for (n, 3) arrays."""
    return ridge_tops(field, *send_together([points, tangents], device_of(field))).cpu().numpy()


def values_at(volume: Voxels, places: torch.Tensor) -> torch.Tensor:
    """Interpolate a volume at (..., 3) float64 places. Beyond a face, that face is repeated.

    It works in double precision, so that every device gives the same.
    """
    flat = places.reshape(-1, 3)
    if isinstance(volume, np.ndarray) or volume.is_cpu:
        return _values_on_cpu(np.asarray(volume), flat).view(places.shape[:-1])
    rows, weights = flat.new_zeros(1, 1, dtype=torch.int64), flat.new_ones(1, 1)
    # Each axis doubles the corners: at the end, these are the (8, n) flat rows and their weights.
    for along, size in zip(flat.T, volume.shape, strict=True):
        along = along.clamp(0, size - 1)
        ends, rest = torch.stack([along.floor(), along.ceil()]).long(), along.frac()
        rows = (size * rows[:, None] + ends).flatten(0, 1)
        weights = (weights[:, None] * torch.stack([1 - rest, rest])).flatten(0, 1)
    return (volume.reshape(-1)[rows] * weights).sum(0).view(places.shape[:-1])


def _values_on_cpu(volume: np.ndarray, places: torch.Tensor) -> torch.Tensor:
    if not volume.dtype.isnative or volume.dtype in (np.float16, np.bool_):  # Numba lacks these
        volume = volume.astype(np.float32)
    values = places.new_empty(len(places))
    arrays = volume, places.contiguous().numpy(), values.numpy()
    over_ranges(interpolate, len(places), *arrays, least=_PLACES_PER_THREAD)
    return values


def ridge_tops(field: Voxels, points: torch.Tensor, tangents: torch.Tensor) -> torch.Tensor:
    """Move points across their tangents to the top of a parabola through the field's logarithm."""
    across = normals_of(tangents)
    offsets = _PROBE_VOX * torch.cat([0 * across[:, :1], across, -across], 1)  # (n, 5, 3)
    log_field = (values_at(field, points[:, None] + offsets) + 1e-3).log()
    middle, ahead, behind = log_field.split([1, 2, 2], 1)
    curvature = (2 * middle - ahead - behind).clamp(min=_LEAST_CURVATURE)
    steps = _PROBE_VOX * (ahead - behind) / (2 * curvature)  # along each of the two normals
    steps = steps.clamp(-_LONGEST_STEP_VOX, _LONGEST_STEP_VOX)
    moved = points + steps[:, :1] * across[:, 0] + steps[:, 1:] * across[:, 1]
    return moved.clamp(min=0).minimum(last_voxel(field))


def normals_of(tangents: torch.Tensor) -> torch.Tensor:
    """Return (n, 2, 3) unit vectors across each tangent; the first lies in the image plane."""
    z, y, x = tangents.unbind(1)
    level = unit_vectors(torch.stack([0 * z, x, 1e-9 - y], 1))  # a tangent along z gets the x axis
    return torch.stack([level, torch.linalg.cross(tangents, level)], 1)


def unit_vectors(vectors: torch.Tensor) -> torch.Tensor:
    """Scale vectors to length 1 along the last axis; zero stays zero."""
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp(min=1e-12)


def last_voxel(volume: Voxels) -> torch.Tensor:
    """Return the (3,) float64 place of a volume's last voxel, on its device."""
    return _last_voxel(tuple(volume.shape), device_of(volume))


@lru_cache(maxsize=64)
def _last_voxel(shape: tuple[int, ...], device: torch.device) -> torch.Tensor:
    return send(np.subtract(shape, 1.0), device)


def ridge_directions(field: Voxels, points: torch.Tensor) -> torch.Tensor:
    """Return the (n, 3) float64 unit vectors along which the field bends least at given voxels."""
    values = as_tensor(field)
    off_faces = points.minimum((last_voxel(field) - 1).long()).clamp(min=1)
    hessians = (_hessian_fit(values.device) @ neighbourhoods(values, off_faces)).T.reshape(-1, 3, 3)
    shift = hessians.flatten(1).norm(dim=1)[:, None, None] + 1e-9  # makes them positive definite
    return longest_axes(hessians + shift * torch.eye(3, device=values.device))[1].double()


@lru_cache(maxsize=8)
def _hessian_fit(device: torch.device) -> torch.Tensor:
    """Return the (9, 27) matrix from 3 × 3 × 3 values to the Hessian of a fitted quadratic."""
    products = (_AROUND[:, :, None] * _AROUND[:, None]).reshape(27, 9)
    fit = np.linalg.pinv(np.column_stack([np.ones(27), _AROUND, products]))
    return float_tensor(fit[4:], device)


def as_tensor(field: Voxels) -> torch.Tensor:
    """Return a tensor as it is, and an array as a float32 tensor on the CPU."""
    return field if isinstance(field, torch.Tensor) else float_tensor(field, CPU)


def neighbourhoods(field: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
    """Return the (27, n) values around (n, 3) voxels, with the faces repeated outward."""
    steps = torch.arange(-1, 2, device=field.device)[:, None]
    z, y, x = ((points[:, axis] + steps).clamp(0, n - 1) for axis, n in enumerate(field.shape))
    _, height, width = field.shape
    rows = (z[:, None] * height + y) * width
    return field.reshape(-1).index_select(0, (rows[:, :, None] + x).flatten()).view(27, -1)
