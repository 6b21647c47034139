"""HDF5, through h5py. Each array of two or more axes is a scene, the largest first.

BigDataViewer's files have a layout of their own; see `bigdataviewer.py`.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.bigdataviewer import open_setups
from gpurecon.io.formats.stored import (
    DENSE_SHARE,
    MANY_CHUNKS,
    ChunkList,
    Stored,
    check_scene,
    micrometres,
    vendor_reader,
)
from gpurecon.io.formats.stores.locations import LocalFolder
from gpurecon.structures.boxes import Box


def hdf5_reader(path: Path) -> ModuleType:
    """Import h5py, with the filters for LZ4, Zstandard and Blosc if they are installed."""
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401 (registers them)
    return vendor_reader("h5py", path)


def _check_filters(path: Path, array: Any) -> None:
    """Raise `InputError` if an array is compressed with a filter that is not installed."""
    properties, h5z = array.id.get_create_plist(), hdf5_reader(path).h5z
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5z.filter_avail(code):
            raise InputError(
                f"{path}: is compressed with HDF5 filter {code} {name.decode()[:20]}, which needs "
                "hdf5plugin; run: pip install 'gpurecon[formats]'"
            )


def open_image(path: Path, scene: int, level: int = 0) -> Stored:
    h5py = hdf5_reader(path)
    sizes: dict[str, int] = {}  # of each array that could be an image

    def record_size(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and item.dtype.kind in "buif":
            sizes[name] = item.size

    with h5py.File(path, "r") as file:
        if stacks := _bigdataviewer_stacks(file):
            open_stack = partial(_open_bigdataviewer_stack, path, level)
            return open_setups(LocalFolder(path), scene, stacks, open_stack)
        file.visititems(record_size)
        if not sizes:
            raise InputError(f"{path}: holds no array of numbers with two or more axes")
        check_scene(path, scene, len(sizes))
        name = sorted(sizes, key=lambda name: -sizes[name])[scene]
        array = file[name]
        axes = _axes(array)
        steps = np.ravel(array.attrs.get("element_size_um", []))[::-1]  # Fiji stores z, y, x
    spacing = {axis: micrometres(step, "um") for axis, step in zip("XYZ", steps, strict=False)}
    return replace(open_dataset(path, name), axes=axes, spacing=spacing, scenes=len(sizes))


def open_dataset(path: Path, name: str) -> Stored:
    """Open one array of a file, with its axes taken for z, y, x."""
    h5py = hdf5_reader(path)
    with h5py.File(path, "r") as file:
        array = file[name]
        _check_filters(path, array)
        shape, dtype, chunk = array.shape, array.dtype, array.chunks
        sources = {s.file_name for s in array.virtual_sources()} if array.is_virtual else set()

    def read(box: Box) -> np.ndarray:
        with h5py.File(path, "r") as file:
            block = np.asarray(file[name][box])
        _check_sources(path, sources)
        return block

    def stored_chunks(_: Box) -> ChunkList | None:
        with h5py.File(path, "r") as file:
            return _stored_chunks(file[name])

    return Stored("ZYX", shape, dtype, read, stored_chunks=stored_chunks, chunk=chunk)


def _check_sources(path: Path, names: set[str]) -> None:
    """Raise `InputError` if a file behind a virtual dataset is missing. HDF5 would give zeros."""
    for name in names - {"."}:
        places = (path.parent / name, path.parent / Path(name).name, Path(name))
        if "%" not in name and not any(place.exists() for place in places):  # % marks a pattern
            raise InputError(f"{path}: takes its voxels from {name}, which is missing; restore it")


def _stored_chunks(array: Any) -> ChunkList | None:
    """List the chunks that were written, unless that is all of them or a good share of many."""
    if array.chunks is None or not hasattr(array.id, "chunk_iter"):  # it needs HDF5 1.12.3
        return None
    written = array.id.get_num_chunks()
    total = math.prod(
        math.ceil(n / side) for n, side in zip(array.shape, array.chunks, strict=True)
    )
    if written == total or written > max(MANY_CHUNKS, DENSE_SHARE * total):
        return None
    corners: list[tuple[int, ...]] = []
    array.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    return array.chunks, np.array(corners, np.int64).reshape(-1, array.ndim) // array.chunks


def _bigdataviewer_stacks(file: Any) -> dict[tuple[int, int], str]:
    """Return the name of each pyramid by its setup and time; none in other files."""
    return {
        (int(setup[1:]), int(time[1:])): f"{time}/{setup}"
        for time in file
        if re.fullmatch(r"t\d{5,}", time) and hasattr(file[time], "keys")
        for setup in file[time]
        if re.fullmatch(r"s\d{2,}", setup) and f"{setup}/0/cells" in file[time]
    }


def _open_bigdataviewer_stack(path: Path, level: int, name: str) -> Stored:
    """Open one level of a pyramid. Its integers are unsigned, unless its setup states a type."""
    with hdf5_reader(path).File(path, "r") as file:
        levels = next(n for n in itertools.count() if f"{name}/{n}/cells" not in file)
        setup = file.get(name.split("/")[1])
        stated = "uint" if setup is None else setup.attrs.get("dataType", "uint")
        by_level = np.asarray([] if setup is None else setup.get("resolutions", []))
    stack = open_dataset(path, f"{name}/{level}/cells")
    dtype = stack.dtype
    if dtype.kind == "i" and "uint" in str(stated):
        dtype = np.dtype(f"u{dtype.itemsize}")
    return replace(
        stack,
        dtype=dtype,
        read=lambda box: stack.read(box).astype(dtype, copy=False),  # keeps the bits
        levels=levels,
        downsampling=dict(zip("XYZ", by_level[level], strict=True))
        if level < len(by_level)
        else {},
    )


def _axes(array: Any) -> str:
    """Return the axes by ilastik's tags or HDF5's labels. Else a short last axis is channels."""
    labels = [dimension.label for dimension in array.dims]
    if "axistags" in array.attrs:
        labels = [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
    if len(labels) == array.ndim and set(labels) <= set("tczyx"):
        return "".join(labels).upper()
    is_channels_last = array.ndim > 3 and array.shape[-1] <= 4
    return ("TZYXC" if is_channels_last else "TCZYX")[-array.ndim :].rjust(array.ndim, "Q")
