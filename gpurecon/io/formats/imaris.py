"""Imaris 5.5, which is HDF5, through h5py."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.io.formats.hdf5 import check_filters, hdf5_reader
from gpurecon.io.formats.stored import (
    Stored,
    by_frames,
    check_scene,
    micrometres,
    micrometres_per,
)
from gpurecon.structures.boxes import Box

_FULL_SIZE = "DataSet/ResolutionLevel 0"


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    h5py = hdf5_reader(path)
    with h5py.File(path, "r") as file:
        times, channels = len(file[_FULL_SIZE]), len(file[f"{_FULL_SIZE}/TimePoint 0"])
        first = file[f"{_FULL_SIZE}/TimePoint 0/Channel 0/Data"]
        check_filters(path, first)
        dtype = first.dtype
        image = file["DataSetInfo/Image"]
        shape = tuple(int(_text(image, axis)) for axis in "ZYX")  # the arrays are padded
        spacing, corner = {}, {}
        unit = _text(image, "Unit") or "um"
        for number, axis in enumerate("XYZ"):
            low, high = (float(_text(image, f"Ext{end}{number}") or 0) for end in ("Min", "Max"))
            size = (high - low) / shape[2 - number]
            spacing[axis] = micrometres(size, unit)
            corner[axis] = low * (micrometres_per(unit) or 0)
        described = [file.get(f"DataSetInfo/Channel {number}") for number in range(channels)]
        names = tuple("" if group is None else _text(group, "Name") for group in described)

    def frame(index: tuple[int, ...], box: Box) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(
                file[f"{_FULL_SIZE}/TimePoint {index[0]}/Channel {index[1]}/Data"][box]
            )

    read = by_frames(frame, 2, dtype)
    return Stored(
        "TCZYX", (times, channels, *shape), dtype, read, spacing, 1, names, stage_corner=corner
    )


def _text(group: Any, name: str) -> str:
    """Return an attribute as text. Imaris stores each as an array of single characters."""
    value = group.attrs.get(name, "")
    return value if isinstance(value, str) else np.asarray(value).tobytes().decode("latin-1")
