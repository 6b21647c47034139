"""Leica LIF, through liffile. Each tile of a tile scan counts as a scene."""

from __future__ import annotations

import weakref
from pathlib import Path

import numpy as np

from gpurecon.io.formats.stored import Stored, by_frames, check_scene, micrometres, vendor_reader
from gpurecon.structures.boxes import Box


def open_image(path: Path, scene: int) -> Stored:
    file = vendor_reader("liffile", path).LifFile(path)
    scenes = [(image, tile) for image in file.images for tile in range(image.sizes.get("M", 1))]
    check_scene(path, scene, len(scenes))
    image, tile = scenes[scene]
    sizes = {axis: size for axis, size in image.sizes.items() if axis != "M"}
    leading = list(sizes)[: -3 if "S" in sizes else -2]
    fixed = {"M": tile} if "M" in image.sizes else {}

    def frame(index: tuple[int, ...], box: Box) -> np.ndarray:
        return np.asarray(image.frame(**fixed, **dict(zip(leading, index, strict=True)))[box])

    weakref.finalize(frame, file.close)
    spacing = {
        axis: micrometres(places[1] - places[0], "m")
        for axis, places in image.coords.items()
        if axis in ("Z", "Y", "X") and len(places) > 1
    }
    axes = "".join("C" if axis in ("λ", "Λ") else axis[0] for axis in sizes)
    read = by_frames(frame, len(leading), image.dtype)
    return Stored(axes, tuple(sizes.values()), image.dtype, read, spacing, len(scenes))
