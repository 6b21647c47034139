"""A folder of TIFF, PNG or JPEG planes, arranged by what their names say."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.folders import files_in
from gpurecon.io.formats import jpeg, png, tiff
from gpurecon.io.formats.slices.names import arrange
from gpurecon.io.formats.stored import Stored, WatchedFiles, by_frames, check_scene, reader_errors
from gpurecon.io.slice_files import SLICE_SUFFIXES, is_slice
from gpurecon.structures.boxes import Box, box_shape

_READERS = {".tif": tiff, ".tiff": tiff, ".png": png, ".jpg": jpeg, ".jpeg": jpeg}


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    files = [file for file in files_in(path, SLICE_SUFFIXES) if is_slice(file)]
    if not files:
        raise InputError(
            f"{path}: holds no TIFF, PNG or JPEG slices, and is no Zarr; check the path"
        )
    watched = WatchedFiles(files)
    axes, grid = arrange(path, files)
    name = next(file for file in grid.flat if file is not None)
    first = _open_slice(name)
    if any(
        axis not in "CYXS" and size > 1 for axis, size in zip(first.axes, first.shape, strict=True)
    ):
        raise InputError(f"{name}: is a stack, not a slice; give one file, not its folder")

    def frame(index: tuple[int, ...], box: Box) -> np.ndarray:
        if grid[index] is None:
            return np.zeros(box_shape(box), first.dtype)
        with watched.reading(grid[index]):
            plane = _open_slice(grid[index])
            if (plane.shape, plane.dtype) != (first.shape, first.dtype):
                raise InputError(
                    f"{grid[index]}: is {plane.dtype} {plane.shape}, but the first slice is "
                    f"{first.dtype} {first.shape}; move it out of the folder"
                )
            return plane.read(box)

    shape, read = (*grid.shape, *first.shape), by_frames(frame, grid.ndim, first.dtype)
    return replace(
        first,
        axes=axes + first.axes,
        shape=shape,
        read=read,
        scenes=1,
        levels=1,
        fingerprint=watched.fingerprint,
        is_loaded=False,
    )


def _open_slice(path: Path) -> Stored:
    with reader_errors(path):  # name the slice, not only its folder
        stored: Stored = _READERS[path.suffix.lower()].open_image(path, 0)
    return stored
