"""TeraFly's folders of 3D tiles, as TeraConverter writes them, on disk.

Each level is a folder ``RES(YxXxZ)``. Its ``mdata.bin`` lists the tiles, which are TIFF stacks or
Vaa3D raw files. The layout is that of ``TiledVolume::save`` in TeraStitcher's source.
"""

from __future__ import annotations

import io
import math
import re
import struct
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpurecon.errors import InputError
from gpurecon.io.formats import vaa3d
from gpurecon.io.formats.stored import (
    Stored,
    check_scene,
    from_pieces,
    micrometres,
    reader_errors,
)
from gpurecon.io.formats.stores.locations import LocalFolder
from gpurecon.structures.boxes import Box, box_shape

_INDEX = "mdata.bin"
_VERSION = 2.0
_TYPE_OF_BYTES = {1: "u1", 2: "u2", 4: "f4"}
_LEFT_OUT = "NULL.tif"  # the name of a tile that was empty


@dataclass(frozen=True)
class _Index:
    """A level's (c, z, y, x) shape, and for n tiles their names and (n, 2, 4) starts and stops."""

    shape: tuple[int, ...]
    dtype: np.dtype
    sides_um: tuple[float, ...]
    names: list[str]
    bounds: np.ndarray


def level_folders(path: Path) -> list[Path]:
    """Return a TeraFly image's levels, the finest first, or none if it is no such image."""
    if (path / _INDEX).is_file() and not any(path.glob("RES(*)")):
        return [path]
    voxels = {
        entry: math.prod(map(int, match.groups()))
        for entry in path.glob("RES(*)")
        if (match := re.fullmatch(r"RES\((\d+)x(\d+)x(\d+)\)", entry.name))
    }
    return sorted(voxels, key=lambda entry: -voxels[entry])


def open_image(folder: LocalFolder, scene: int, level: int = 0) -> Stored:
    check_scene(folder, scene, 1)
    levels = level_folders(folder.path)
    tiles = LocalFolder(levels[level])
    index = _read_index(tiles)

    def read(box: Box) -> np.ndarray:
        starts, stops = np.array([(span.start, span.stop) for span in box]).T
        overlaps = ((index.bounds[:, 0] < stops) & (index.bounds[:, 1] > starts)).all(1)
        pieces = [
            (tuple(map(slice, *index.bounds[row])), partial(_read_tile, tiles / index.names[row]))
            for row in np.flatnonzero(overlaps)
        ]
        return from_pieces(box, index.dtype, pieces)

    # Unless it is told a size, the converter writes 1, and twice that for each further level.
    is_default = len(set(index.sides_um)) == 1 and index.sides_um[0] in 2.0 ** np.arange(16)
    sides = [micrometres(round(side, 6), "um") for side in index.sides_um]
    return Stored(
        "CZYX",
        index.shape,
        index.dtype,
        read,
        {} if is_default else dict(zip("YXZ", sides, strict=True)),
        levels=len(levels),
        fingerprint=lambda: tiles.stamps(re.compile(rf"\d.*|{_INDEX}").fullmatch),
        is_thread_safe=True,
    )


def _read_index(folder: LocalFolder) -> _Index:
    if (content := folder.read(_INDEX)) is None:
        raise InputError(
            f"{folder}: is a TeraFly level without {_INDEX}; give the folder of one channel, or "
            "open it once in Vaa3D, which writes that file"
        )
    file = io.BytesIO(content)

    def take(layout: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{layout}", file.read(struct.calcsize(f"<{layout}")))

    def take_text() -> str:
        return file.read(take("H")[0]).rstrip(b"\0").decode()

    names, bounds = [], []
    try:
        if take("f")[0] != _VERSION:
            raise ValueError
        # Skipped: the order of the axes at acquisition, the sides in that order, and the origin.
        *sides, height, width, depth, rows, columns = take("24x3f12x3I2H")
        for _ in range(rows * columns):
            tile_height, tile_width, _, count, channels, y, x = take("5I2i")
            column = take_text()
            for _ in range(count):
                name, (planes, z) = take_text(), take("Ii")
                if name != _LEFT_OUT:
                    names.append(f"{column}/{name}")
                    bounds.append(
                        (0, z, y, x, channels, z + planes, y + tile_height, x + tile_width)
                    )
            dtype = np.dtype(_TYPE_OF_BYTES[take("I")[0]])
        if not rows * columns:
            raise ValueError
    except (struct.error, ValueError, KeyError):
        raise InputError(
            f"{folder / _INDEX}: is damaged, or lists no 3D tiles; convert the image to "
            "'TIFF (tiled, 3D)' with TeraConverter"
        ) from None
    shape = (channels, depth, height, width)
    return _Index(shape, dtype, tuple(sides), names, np.array(bounds, np.int64).reshape(-1, 2, 4))


def _read_tile(tile: LocalFolder, box: Box) -> np.ndarray:
    """Read a (c, z, y, x) box of one tile."""
    with reader_errors(tile):
        if tile.path.suffix.lower() in (".raw", ".v3draw"):
            block = vaa3d.open_image(tile.path, 0).read(box)
        else:
            with tifffile.TiffFile(tile.path) as file:
                planes = [file.pages[z].asarray() for z in range(box[1].start, box[1].stop)]
            samples_last = np.stack([np.atleast_3d(plane)[box[2], box[3]] for plane in planes])
            block = np.moveaxis(samples_last, -1, 0)[box[0]]
        if block.shape != box_shape(box):
            raise InputError(f"{tile}: is smaller than {_INDEX} says; copy it again")
    return block
