"""Arrays that know their own axes and spacing: xarray's `DataArray` and MONAI's `MetaTensor`.

Neither library is imported here. Whoever holds such an array has imported its library already.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import micrometres_per
from gpurecon.io.voxel_sizes import credible_size
from gpurecon.structures.volume import Volume, as_volume, checked_voxel_size

logger = logging.getLogger(__name__)

_AXIS_OF_NAME = {"z": "z", "y": "y", "x": "x", "c": "c", "channel": "c", "channels": "c"}
_NIFTI_UNITS = {1: "m", 2: "mm", 3: "um"}  # by the lowest three bits of `xyzt_units`
_UNEVEN_SHARE = 0.1  # of a step: coordinates that are further off a regular grid give no spacing
_TURNED_COSINE = 1 - 1e-6  # an axis with less is not along one of the world's; float32's rounding

# For "Z", "Y" or "X": the step from voxel to voxel and the first one's position, both in µm.
Placement = dict[str, tuple[float, float]]


def volume_of_array(image: Any, voxel_size: Sequence[float] | None = None) -> Volume:
    """Return a `Volume` or any array as a `Volume`. ``voxel_size`` overrides its own."""
    if _is_instance(image, "xarray", "DataArray"):
        image = _from_xarray(image, voxel_size)
    elif _is_instance(image, "monai.data", "MetaTensor"):
        image = _from_meta_tensor(image, voxel_size)
    return as_volume(image, voxel_size)


def volume_on_host(image: Any, voxel_size: Sequence[float] | None = None) -> Volume:
    """Return what `volume_of_array` does, with a tensor on any device converted to NumPy."""
    volume = volume_of_array(image, voxel_size)
    if not _is_instance(volume.data, "torch", "Tensor"):
        return volume
    from gpurecon.runtime.devices import host_array  # which imports torch

    return replace(volume, data=host_array(volume.data))


def _is_instance(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _placed(
    data: Any, placement: Placement, voxel_size: Sequence[float] | None, name: str, **more: Any
) -> Volume:
    """Return a volume with the origin of ``placement``, and its spacing unless one is given."""
    steps = {axis: step for axis, (step, _) in placement.items()}
    size = credible_size(steps, name) if voxel_size is None else voxel_size
    z, y, x = (placement[axis][1] if axis in placement else 0.0 for axis in "ZYX")
    origin = (z, y, x) if (z or y or x) and any(size) else None
    return Volume(data, checked_voxel_size(size), origin=origin, **more)


def _from_xarray(array: Any, voxel_size: Sequence[float] | None) -> Volume:
    """Order the axes by their names, and read the spacing and the origin from their coordinates."""
    dims = {_AXIS_OF_NAME.get(str(dim).lower()): dim for dim in array.dims}
    if "y" not in dims or "x" not in dims:  # such as dim_0, so that only their order tells
        if array.coords and voxel_size is None:
            logger.warning("the xarray: its coordinates are not used; name its axes z, y and x")
        return Volume(array.data)
    kept = [dims[axis] for axis in "czyx" if axis in dims]
    for dim in (dim for dim in array.dims if dim not in kept):
        if array.sizes[dim] > 1:
            raise InputError(
                f"the xarray: has {array.sizes[dim]} along '{dim}', which is none of c, z, y and "
                "x; choose one with isel, or rename that axis"
            )
        array = array.isel({dim: 0})
    data = array.transpose(*kept).data
    if "c" in dims and "z" not in dims:
        data = data[:, None]
    placement = {
        axis.upper(): along
        for axis in "zyx"
        if axis in dims and dims[axis] in array.coords
        if (along := _regular_grid(array[dims[axis]], array.attrs)) is not None
    }
    has_names = dims.get("c") in array.coords and array[dims["c"]].dtype.kind in "OUT"
    names = tuple(map(str, array[dims["c"]].values)) if has_names else ()
    return _placed(data, placement, voxel_size, "the xarray", channel_names=names)


def _regular_grid(coordinate: Any, attributes: dict[str, Any]) -> tuple[float, float] | None:
    """Return the step and the start of an axis in µm, or None if its coordinates give none.

    Coordinates without a unit are taken as µm, unless they are whole numbers that count voxels.
    """
    values, name = coordinate.values, f"the xarray: its axis '{coordinate.name}'"
    if len(values) < 2 or values.dtype.kind not in "iuf":
        return None
    start, step = float(values[0]), (float(values[-1]) - float(values[0])) / (len(values) - 1)
    unit = coordinate.attrs.get("units") or coordinate.attrs.get("unit")
    counts_voxels = abs(step) == 1 and (values.dtype.kind != "f" or start == 0)
    if unit is None and counts_voxels:
        return None
    # The array's own "units" are usually those of its grey values, so only a length counts.
    factor = micrometres_per(unit) if unit else micrometres_per(attributes.get("units")) or 1.0
    if factor is None:
        logger.warning("%s is in '%s', which is no length; give `voxel_size`", name, unit)
        return None
    if not np.abs(values - start - step * np.arange(len(values))).max() < _UNEVEN_SHARE * abs(step):
        logger.warning("%s is not evenly spaced; resample it, or give `voxel_size`", name)
        return None
    if step < 0:
        logger.warning("%s falls, so positions along it are negated; sortby turns it round", name)
    return factor * abs(step), factor * start * float(np.sign(step))


def _from_meta_tensor(tensor: Any, voxel_size: Sequence[float] | None) -> Volume:
    """Read the spacing and the origin from the affine, whose columns are the spatial axes."""
    meta, data = tensor.meta, tensor.as_tensor()
    affines = np.array(tensor.affine.tolist())
    affine = affines.reshape(-1, *affines.shape[-2:])[0]  # a batch has one for each image
    if affines.ndim == 3 and len(affines) == 1 and len(data) == 1:
        data = data[0]
    # MONAI puts channels first, so (1, y, x) is a plane. A file's shape tells for more channels.
    is_plane = data.ndim == 2 or (data.ndim == 3 and len(data) == 1) or len(affine) == 3
    dims = 2 if is_plane or np.size(meta.get("spatial_shape", ())) == 2 else 3
    data = Volume(data.unsqueeze(-3) if dims == 2 and data.ndim > 1 else data).data
    columns, translation = affine[:-1, :dims], affine[:-1, -1]
    steps = np.linalg.norm(columns, axis=0)
    if not (np.isfinite(affine).all() and steps.all()):
        raise InputError("the MetaTensor: its affine is singular; mend it, or use as_tensor()")
    directions = columns / steps  # (world axes, spatial axes)

    order = np.arange(dims)
    if "original_affine" in meta:  # from a file, which MONAI reads as x, y, z
        order = np.argsort(-np.abs(directions).argmax(0), kind="stable")
        data = data.permute(*range(4 - dims), *(4 - dims + order).tolist())

    unit = _NIFTI_UNITS.get(int(np.ravel(meta.get("xyzt_units", 0))[0]) & 7)
    # Without a spacing, a MetaTensor starts as the identity, which its transforms turn and move.
    is_default = np.allclose(steps, 1) and (tensor.applied_operations or not translation.any())
    if is_default and unit is None:
        return Volume(data)
    if (directions.max(0) < _TURNED_COSINE).any():
        logger.warning(
            "the MetaTensor: its affine turns or mirrors it; positions are along its own axes"
        )
    factor = micrometres_per(unit) or 1.0
    starts = translation @ directions
    placement = {
        axis: (factor * float(steps[index]), factor * float(starts[index]))
        for axis, index in zip("ZYX"[-dims:], order, strict=True)
    }
    return _placed(data, placement, voxel_size, "the MetaTensor")
