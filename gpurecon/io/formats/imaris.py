"""Imaris 5.5, which is HDF5, through h5py."""

from __future__ import annotations

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.io.formats.hdf5 import hdf5_reader, open_dataset
from gpurecon.io.formats.stored import (
    Stored,
    check_scene,
    micrometres,
    micrometres_per,
    stacked,
)

_LEVEL = "DataSet/ResolutionLevel"
_FULL_SIZE = f"{_LEVEL} 0"


def open_image(path: Path, scene: int, level: int = 0) -> Stored:
    check_scene(path, scene, 1)
    h5py = hdf5_reader(path)
    with h5py.File(path, "r") as file:
        times, channels = len(file[_FULL_SIZE]), len(file[f"{_FULL_SIZE}/TimePoint 0"])
        levels = next(n for n in itertools.count() if f"{_LEVEL} {n}" not in file)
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
        if level:
            shape = _level_shape(file[f"{_LEVEL} {level}/TimePoint 0/Channel 0"])

    def open_stack(index: tuple[int, ...]) -> Stored:
        name = f"{_LEVEL} {level}/TimePoint {index[0]}/Channel {index[1]}/Data"
        return replace(open_dataset(path, name), shape=shape)

    image = stacked("TC", (times, channels), open_stack)
    return replace(image, spacing=spacing, channel_names=names, stage_corner=corner, levels=levels)


def _level_shape(channel: Any) -> tuple[int, ...]:
    """Return the (z, y, x) shape of a coarser level without its padding."""
    padded = zip("ZYX", channel["Data"].shape, strict=True)
    return tuple(int(_text(channel, f"ImageSize{axis}") or size) for axis, size in padded)


def _text(group: Any, name: str) -> str:
    """Return an attribute as text. Imaris stores each as an array of single characters."""
    value = group.attrs.get(name, "")
    return value if isinstance(value, str) else np.asarray(value).tobytes().decode("latin-1")
