"""A folder of TIFF or PNG planes, in natural order."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError, first_line
from gpurecon.io.folders import files_in
from gpurecon.io.formats import png, tiff
from gpurecon.io.formats.stored import Stored, by_frames, check_scene
from gpurecon.structures.boxes import Box

_SUFFIXES = (".tif", ".tiff", ".png")


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    files = files_in(path, _SUFFIXES)
    if not files:
        raise InputError(f"{path}: holds no TIFF or PNG slices, and is no Zarr; check the path")
    first = _open_slice(files[0])
    if set(first.axes) - set("CYXS"):
        raise InputError(f"{files[0]}: is a stack, not a slice; give one file, not its folder")

    def frame(index: tuple[int, ...], box: Box) -> np.ndarray:
        plane = _open_slice(files[index[0]])
        if (plane.shape, plane.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{files[index[0]]}: is {plane.dtype} {plane.shape}, but the first slice is "
                f"{first.dtype} {first.shape}; move it out of the folder"
            )
        return plane.read(box)

    shape, read = (len(files), *first.shape), by_frames(frame, 1, first.dtype)
    return replace(first, axes="Z" + first.axes, shape=shape, read=read, scenes=1)


def _open_slice(path: Path) -> Stored:
    try:
        return (png if path.suffix.lower() == ".png" else tiff).open_image(path, 0)
    except InputError:
        raise
    except Exception as error:  # name the slice, not only its folder
        raise InputError(f"{path}: cannot be read ({first_line(error)}); copy it again") from error
