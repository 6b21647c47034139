"""HDF5, through h5py. Each array of two or more axes is a scene, the largest first."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, check_scene, micrometres, vendor_reader
from gpurecon.structures.boxes import Box


def hdf5_reader(path: Path) -> ModuleType:
    """Import h5py, with the filters for LZ4, Zstandard and Blosc if they are installed."""
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401 (registers them)
    return vendor_reader("h5py", path)


def check_filters(path: Path, array: Any) -> None:
    """Raise `InputError` if an array is compressed with a filter that is not installed."""
    properties, h5z = array.id.get_create_plist(), hdf5_reader(path).h5z
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5z.filter_avail(code):
            raise InputError(
                f"{path}: is compressed with HDF5 filter {code} {name.decode()[:20]}, which needs "
                "hdf5plugin; run: pip install 'gpurecon[formats]'"
            )


def open_image(path: Path, scene: int) -> Stored:
    h5py = hdf5_reader(path)
    sizes: dict[str, int] = {}  # of each array that could be an image

    def record_size(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and item.dtype.kind in "buif":
            sizes[name] = item.size

    with h5py.File(path, "r") as file:
        file.visititems(record_size)
        if not sizes:
            raise InputError(f"{path}: holds no array of numbers with two or more axes")
        check_scene(path, scene, len(sizes))
        name = sorted(sizes, key=lambda name: -sizes[name])[scene]
        array = file[name]
        check_filters(path, array)
        axes, shape, dtype = _axes(array), array.shape, array.dtype
        steps = np.ravel(array.attrs.get("element_size_um", []))[::-1]  # Fiji stores z, y, x

    def read(box: Box) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][box])

    spacing = {axis: micrometres(step, "um") for axis, step in zip("XYZ", steps, strict=False)}
    return Stored(axes, shape, dtype, read, spacing, len(sizes))


def _axes(array: Any) -> str:
    """Return the axes by ilastik's tags or HDF5's labels. Else a short last axis is channels."""
    labels = [dimension.label for dimension in array.dims]
    if "axistags" in array.attrs:
        labels = [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
    if len(labels) == array.ndim and set(labels) <= set("tczyx"):
        return "".join(labels).upper()
    is_channels_last = array.ndim > 3 and array.shape[-1] <= 4
    return ("TZYXC" if is_channels_last else "TCZYX")[-array.ndim :].rjust(array.ndim, "Q")
