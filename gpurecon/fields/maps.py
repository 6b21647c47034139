"""The maps of a working image, and writing a tile's outputs into them."""

from __future__ import annotations

import math
import mmap
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gpurecon.network.inference import Outputs, SupervoxelOutputs
from gpurecon.network.supervoxels import box_coordinates, flat_indices
from gpurecon.structures.boxes import Box, box_origin, box_shape, grid_shape
from gpurecon.structures.somas import SUPERVOXEL_VOX

FOREGROUND_THRESHOLD = 0.3  # of the field, by default
_VOXEL_MAPS = ("field", "mask")  # the others have one value for each supervoxel
_PROBABILITY_MAPS = ("field", "mask", "fork")  # the network gives these as logits

# The maps by their names, while they are being filled. Each is an array, or a tensor on any device.
MapArrays = dict[str, Any]


@dataclass(frozen=True)
class Maps:
    """The distance field of a working image, and the network's other outputs if it has them.

    All are arrays, or all are tensors on one GPU.

    Attributes
    ----------
    field : (z, y, x) float32
        1 on a centreline, and falling off with the distance from it as a Gaussian with a deviation
        of 1.7 voxels (`FIELD_SIGMA_VOX`).
    soma
        For each supervoxel, of `SUPERVOXEL_VOX` voxels a side: the logit of lying in a soma.
    radius
        For each supervoxel: the logarithm of the neurite's radius in voxels.
    fork
        For each supervoxel: the probability of a fork.
    direction : (6, ...)
        For each supervoxel: the products of the neurite's tangent in `TANGENT_PAIRS`, which unlike
        the tangent itself do not depend on its sign.
    mask
        For each pixel of a plane: the probability that it belongs to a neuron.
    """

    field: Any
    soma: Any = None
    radius: Any = None
    fork: Any = None
    direction: Any = None
    mask: Any = None


def blank_map(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the map of that name for an image in which nothing is found."""
    if name in _VOXEL_MAPS:
        return np.zeros(shape, np.float32)
    supervoxels = grid_shape(shape, SUPERVOXEL_VOX)
    if name == "soma":
        return np.full(supervoxels, -np.inf, np.float32)
    if name == "direction":
        return _lazy_zeros((6, *supervoxels), np.float16)
    return _lazy_zeros(supervoxels, np.float32)


def blank_map_on_device(name: str, shape: tuple[int, ...], device: torch.device) -> torch.Tensor:
    """Return the same as `blank_map`, as a tensor."""
    if name in _VOXEL_MAPS:
        return torch.zeros(shape, dtype=torch.float32, device=device)
    supervoxels = grid_shape(shape, SUPERVOXEL_VOX)
    if name == "direction":
        return torch.zeros((6, *supervoxels), dtype=torch.float16, device=device)
    blank = -math.inf if name == "soma" else 0.0
    return torch.full(supervoxels, blank, dtype=torch.float32, device=device)


def write_outputs(
    outputs: Outputs | SupervoxelOutputs, source: Box, maps: MapArrays, target: Box
) -> None:
    """Copy the box ``source`` of the network's outputs to the box ``target`` of the maps.

    Both boxes are in voxels. The outputs cover a whole tile, or only some of its supervoxels.
    Those that have no map are left out.
    """
    if isinstance(outputs, SupervoxelOutputs):
        _write_supervoxels(outputs, source, maps, target)
        return
    for name, values in _as_maps(outputs, maps).items():
        destination = torch.as_tensor(maps[name][_box_in_map(name, target)])
        destination.copy_(values[_box_in_map(name, source)])


def _lazy_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return zeros that take memory only where they are written.

    On Linux, NumPy's own would take and clear a huge page at each such place.
    """
    if sys.platform != "linux":
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, dtype).reshape(shape)


def _as_maps(outputs: Outputs, wanted: MapArrays) -> Outputs:
    """Convert the ``wanted`` outputs to the shapes and meanings of `Maps`, in place."""
    maps = {name: values.squeeze(0) for name, values in outputs.items() if name in wanted}
    if len(maps.get("direction", ())) == 3:  # of a plane, whose tangents have no z
        yy, xx, yx = maps["direction"]
        zero = 0 * yy
        maps["direction"] = torch.stack([zero, yy, xx, zero, zero, yx])
    return maps | {name: maps[name].sigmoid_() for name in _PROBABILITY_MAPS if name in maps}


def _write_supervoxels(
    outputs: SupervoxelOutputs, source: Box, maps: MapArrays, target: Box
) -> None:
    as_tensor = outputs.places.new_tensor
    indices = outputs.places - as_tensor(box_origin(source) // SUPERVOXEL_VOX)
    source_shape = as_tensor(grid_shape(box_shape(source), SUPERVOXEL_VOX))
    inside = ((indices >= 0) & (indices < source_shape)).all(1).nonzero()[:, 0]
    indices = indices[inside] + as_tensor(box_origin(target) // SUPERVOXEL_VOX)
    for name, values in _as_maps(outputs.values, maps).items():
        whole_map = torch.as_tensor(maps[name])
        _scatter(values.index_select(-4, inside).to(whole_map.dtype), indices, whole_map)


def _scatter(values: torch.Tensor, indices: torch.Tensor, whole_map: torch.Tensor) -> None:
    """Write the (..., n, z, y, x) ``values`` of the supervoxels at (n, 3) ``indices`` to a map."""
    sides, shape = values.shape[-3:], whole_map.shape[-3:]
    corners = indices * indices.new_tensor(sides)
    offsets = box_coordinates(sides, indices.device)
    rows = flat_indices(corners, shape)[:, None] + flat_indices(offsets, shape)  # (n, z × y × x)
    values = values.flatten(-3)
    if np.mod(shape, sides).any():  # a face cuts the last supervoxels
        is_within = (offsets < (indices.new_tensor(shape) - corners)[:, None]).all(2)
        rows, values = rows[is_within][:, None], values[..., is_within][..., None]
    device = whole_map.device
    whole_map.flatten(-3).index_copy_(-1, rows.flatten().to(device), values.flatten(-2).to(device))


def _box_in_map(name: str, box: Box) -> Box:
    """Convert a box of voxels to an index into the map of that name."""
    step = 1 if name in _VOXEL_MAPS else SUPERVOXEL_VOX
    spans = tuple(slice(span.start // step, math.ceil(span.stop / step)) for span in box)
    return (slice(None), *spans) if name == "direction" else spans
