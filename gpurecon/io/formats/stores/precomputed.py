"""Neuroglancer's precomputed volumes, through TensorStore. Each of its scales is a level."""

from __future__ import annotations

import gzip
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Address, Stored, check_scene, from_pieces, micrometres
from gpurecon.io.formats.stores.chunks import (
    ChunkedArray,
    ChunkFiles,
    Decoder,
    open_with_tensorstore,
)
from gpurecon.io.formats.stores.locations import Folder, LocalFolder
from gpurecon.structures.boxes import Box, box_shape

_CHUNK_NAME = re.compile("_".join([r"(-?\d+)--?\d+"] * 3) + r"(\.\w+)?")  # x, y, z, and a suffix


def open_image(folder: Folder, scene: int, level: int = 0) -> Stored:
    check_scene(folder, scene, 1)
    info = folder.json("info") or {}
    if not info.get("scales"):
        raise InputError(f"{folder}: is no precomputed volume; give the folder of the image")
    scales = info["scales"]
    order = sorted(range(len(scales)), key=lambda number: np.prod(scales[number]["resolution"]))
    finest, scale = scales[order[0]], scales[order[level]]
    chunk_folder = folder / scale["key"]
    spec = {"driver": "neuroglancer_precomputed", "scale_index": order[level]}
    decode = partial(open_with_tensorstore, folder, is_x_first=True, **spec)
    files, suffix = None, ""
    if not scale.get("sharding"):
        suffix = _suffix(chunk_folder, scale, info["num_channels"])
        files = _chunk_files(scale, info["num_channels"], suffix)
        if suffix and (suffix, scale["encoding"]) != (".gz", "raw"):
            raise InputError(f"{chunk_folder}: its chunks are packed as {suffix}; unpack them")
        if suffix:
            decode = partial(_open_gzipped, chunk_folder, decode(), files)

    nanometres = np.array(finest["resolution"], float)  # all these are x, y, z
    factors = scale["resolution"] / nanometres
    first_centre = (_offset(scale) + 0.5) * factors - 0.5 - _offset(finest)

    def address(axes: str, index: tuple[int, ...]) -> Address:
        rank = 3 + (info["num_channels"] > 1)
        centre = (*(_offset(finest) + 0.5).tolist(), 0.5)
        by_axis: Any = (axes[::-1], ("x", "y", "z", "c^"), centre, index[::-1])
        return Address("precomputed", folder, *(values[:rank] for values in by_axis))

    return replace(
        ChunkedArray(folder, "info", decode, files, chunk_folder).stored("CZYX"),
        spacing={axis: micrometres(side, "nm") for axis, side in _by_axis(nanometres).items()},
        origin=_by_axis(_offset(finest) * nanometres / 1000),
        levels=len(scales),
        downsampling=_by_axis(factors),
        first_centre=_by_axis(first_centre),
        address=None if suffix else address,
    )


def _by_axis(values: np.ndarray) -> dict[str, float]:
    return dict(zip("XYZ", values.tolist(), strict=True))


def _offset(scale: dict[str, Any]) -> np.ndarray:
    """Return the (x, y, z) index of a scale's first voxel."""
    return np.array(scale.get("voxel_offset", (0, 0, 0)))


def _chunk_files(scale: dict[str, Any], channels: int, suffix: str) -> ChunkFiles:
    """Return how chunks are named: by their bounds along x, y and z."""
    offset, sides = _offset(scale), np.array(scale["chunk_sizes"][0])

    def name(index: Sequence[int]) -> str:
        starts = offset + sides * index[:0:-1]
        stops = np.minimum(starts + sides, offset + scale["size"])
        return "_".join(f"{a}-{b}" for a, b in zip(starts, stops, strict=True)) + suffix

    def index(name: str) -> list[int] | None:
        if not (match := _CHUNK_NAME.fullmatch(name)):
            return None
        starts = np.array(match.groups()[:3], np.int64)
        return [0, *((starts - offset) // sides)[::-1].tolist()]

    return ChunkFiles((channels, *sides[::-1].tolist()), name, index)


def _suffix(folder: Folder, scale: dict[str, Any], channels: int) -> str:
    """Return the suffix that CloudVolume gives to chunks that it packs on disk, if any.

    TensorStore would not find such chunks. At a URL, the first and the middle one are tried.
    """
    if isinstance(folder, LocalFolder):
        matches = filter(None, map(_CHUNK_NAME.fullmatch, folder.files()))
        return next((match[4] or "" for match in matches), "")
    packed = _chunk_files(scale, channels, ".gz")
    middle = [0, *(np.array(scale["size"][::-1]) // 2 // packed.shape[1:]).tolist()]
    return ".gz" if any(folder.has(packed.name(index)) for index in ([0] * 4, middle)) else ""


def _open_gzipped(folder: Folder, array: Decoder, files: ChunkFiles) -> Decoder:
    """Return ``array`` with a reader of raw chunks that are each a gzip file."""

    def read_chunk(index: Sequence[int], shape: Sequence[int], box: Box) -> np.ndarray:
        if (packed := folder.read(files.name(index))) is None:
            return np.zeros(box_shape(box), array.dtype)
        values = np.frombuffer(gzip.decompress(packed), array.dtype.newbyteorder("<"))
        return values.reshape(shape)[box]

    def read(box: Box) -> np.ndarray:
        spans = zip(box, files.shape, strict=True)
        pieces = []
        for index in itertools.product(
            *(range(s.start // n, (s.stop - 1) // n + 1) for s, n in spans)
        ):
            starts = np.multiply(index, files.shape)
            place = tuple(map(slice, starts, np.minimum(starts + files.shape, array.shape)))
            pieces.append((place, partial(read_chunk, index, box_shape(place))))
        return from_pieces(box, array.dtype, pieces)

    return replace(array, read=read, is_cached=False)
