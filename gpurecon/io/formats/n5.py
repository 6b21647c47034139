"""N5, through TensorStore. Each dataset is a scene; of a pyramid, only the full resolution."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, check_scene, micrometres, vendor_reader
from gpurecon.structures.boxes import Box


def open_image(path: Path, scene: int) -> Stored:
    datasets = list(_datasets(path))
    if not datasets:
        raise InputError(
            f"{path}: holds no N5 dataset; give the folder of a container or a dataset"
        )
    check_scene(path, scene, len(datasets))
    folder = datasets[scene]
    place = {"driver": "n5", "kvstore": {"driver": "file", "path": str(folder)}}
    array = vendor_reader("tensorstore", path).open(place, read=True).result().T  # N5 has x first
    described = _attributes(folder.parent) | _attributes(folder)
    named = "".join(str(name)[0].upper() for name in described.get("axes", ()))
    axes = named if len(named) == array.ndim else "XYZCT"[: array.ndim]
    steps, units = described.get("resolution", ()), described.get("units", ())
    if isinstance(pixel := described.get("pixelResolution"), dict):
        steps, units = pixel.get("dimensions", ()), [pixel.get("unit")] * array.ndim
    spacing = {
        a: micrometres(step, unit) for a, step, unit in zip(axes, steps, units, strict=False)
    }

    def read(box: Box) -> np.ndarray:
        return np.asarray(array[box].read().result())

    return Stored(axes[::-1], array.shape, array.dtype.numpy_dtype, read, spacing, len(datasets))


def _attributes(folder: Path) -> dict[str, Any]:
    file = folder / "attributes.json"
    return dict(json.loads(file.read_text(encoding="utf-8"))) if file.is_file() else {}


def _datasets(root: Path) -> Iterator[Path]:
    """Yield the folders of a container's datasets, without the smaller levels s1, s2 and so on."""
    for place, folders, _ in os.walk(root):
        if "dataType" in _attributes(Path(place)):
            folders.clear()  # its chunks
            yield Path(place)
        folders[:] = sorted(name for name in folders if not re.fullmatch(r"s[1-9]\d*", name))
