"""PNG, through libpng."""

from __future__ import annotations

from pathlib import Path

import imagecodecs
import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.palette import with_palette
from gpurecon.io.formats.stored import Stored, check_scene, in_memory

_BEST_DEFLATE = 1100  # deflate packs at most 1032 bytes into one
_PALETTE = 3  # PNG's colour type


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    content = path.read_bytes()
    # These, and the colour type in byte 25, are at fixed places in the header.
    width, height = (int.from_bytes(content[at : at + 4]) for at in (16, 20))
    if width * height > 8 * _BEST_DEFLATE * len(content):
        raise InputError(
            f"{path}: its header claims {height} × {width} pixels, more than the file holds; "
            "it is cut off or damaged, so copy it again"
        )
    if content[25] == _PALETTE:
        from PIL import Image

        with Image.open(path) as image:
            table = np.reshape(image.getpalette() or [], (-1, 3))
            return with_palette(in_memory("YX", np.asarray(image)), table, path)
    pixels = imagecodecs.png_decode(content)
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        pixels = pixels[:, :, :-1]  # opacity is no channel of the specimen
    return in_memory("YXS"[: pixels.ndim], pixels)
