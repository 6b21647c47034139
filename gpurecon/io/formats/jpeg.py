"""JPEG, through Pillow."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image

from gpurecon.io.formats.stored import Stored, check_scene, in_memory


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    with Image.open(path, formats=["JPEG"]) as image:
        pixels = np.asarray(image if image.mode == "L" else image.convert("RGB"))
    return in_memory("YXS"[: pixels.ndim], pixels)
