"""NIfTI, through nibabel. The array is taken as it is stored, without turning it by its affine."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.io.formats.stored import Stored, check_scene, micrometres, vendor_reader
from gpurecon.structures.boxes import Box


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    image = vendor_reader("nibabel", path).load(path, mmap=False)
    axes, unit = "XYZTC"[: image.ndim], image.header.get_xyzt_units()[0]
    spacing = {
        a: micrometres(z, unit) for a, z in zip("XYZ", image.header.get_zooms(), strict=False)
    }

    @cache
    def values() -> Any:
        """Return the array. A compressed one is loaded whole, so that it is unpacked only once."""
        return np.asarray(image.dataobj) if path.suffix.lower() == ".gz" else image.dataobj

    def read(box: Box) -> np.ndarray:
        return np.array(values()[box[::-1]]).T

    dtype = image.dataobj[(slice(1),) * image.ndim].dtype  # float, if the header scales it
    return Stored(axes[::-1], image.shape[::-1], dtype, read, spacing)
