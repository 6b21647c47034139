"""HDF5, through h5py. Each array of two or more axes is a scene, the largest first.

BigDataViewer's files have a layout of their own; see `bigdataviewer.py`.
"""

from __future__ import annotations

import contextlib
import json
import re
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.bigdataviewer import open_setups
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
        if stacks := _bigdataviewer_stacks(file):
            return open_setups(path, scene, stacks, partial(_open_bigdataviewer_stack, path))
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


def _bigdataviewer_stacks(file: Any) -> dict[tuple[int, int], str]:
    """Return the name of each full-resolution stack by its setup and time; none in other files."""
    return {
        (int(setup[1:]), int(time[1:])): f"{time}/{setup}/0/cells"
        for time in file
        if re.fullmatch(r"t\d{5,}", time) and hasattr(file[time], "keys")
        for setup in file[time]
        if re.fullmatch(r"s\d{2,}", setup) and f"{setup}/0/cells" in file[time]
    }


def _open_bigdataviewer_stack(path: Path, name: str) -> Stored:
    """Open one stack. Its integers are unsigned, unless its setup states a ``dataType``."""
    h5py = hdf5_reader(path)
    with h5py.File(path, "r") as file:
        array, setup = file[name], file.get(name.split("/")[1])
        check_filters(path, array)
        shape, dtype = array.shape, array.dtype
        stated = "uint" if setup is None else setup.attrs.get("dataType", "uint")
    if dtype.kind == "i" and "uint" in str(stated):
        dtype = np.dtype(f"u{dtype.itemsize}")

    def read(box: Box) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][box]).astype(dtype, copy=False)  # keeps the bits

    return Stored("ZYX", shape, dtype, read)


def _axes(array: Any) -> str:
    """Return the axes by ilastik's tags or HDF5's labels. Else a short last axis is channels."""
    labels = [dimension.label for dimension in array.dims]
    if "axistags" in array.attrs:
        labels = [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
    if len(labels) == array.ndim and set(labels) <= set("tczyx"):
        return "".join(labels).upper()
    is_channels_last = array.ndim > 3 and array.shape[-1] <= 4
    return ("TZYXC" if is_channels_last else "TCZYX")[-array.ndim :].rjust(array.ndim, "Q")
