"""Neuroglancer's precomputed volumes, through TensorStore. Each of its scales is a level."""

from __future__ import annotations

import gzip
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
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
from gpurecon.io.formats.stores.urls import AccessDeniedError
from gpurecon.structures.boxes import Box, box_shape

_CHUNK_NAME = re.compile("_".join([r"(-?\d+)--?\d+"] * 3) + r"(\.\w+)?")  # x, y, z, and a suffix
_PACKINGS = (".gz", ".br", ".zstd", ".xz", ".bz2")  # the suffixes that CloudVolume gives to chunks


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
    files, is_gzipped = None, False
    if not scale.get("sharding"):
        plain, is_raw = _chunk_files(scale, info["num_channels"]), scale["encoding"] == "raw"
        suffixes = _packing_suffixes(chunk_folder, plain, scale["size"][::-1])
        if unreadable := suffixes - ({".gz"} if is_raw else set()):
            raise _packed_error(chunk_folder, min(unreadable))
        files, is_gzipped = plain, bool(suffixes)
        if is_gzipped or not isinstance(folder, LocalFolder):
            files = replace(plain, name=partial(_stored_name, chunk_folder, plain))
            opener = _open_gzipped if is_gzipped else _open_maybe_gzipped
            decode = partial(opener, chunk_folder, decode, plain, is_raw)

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
        address=None if is_gzipped else address,
    )


def _by_axis(values: np.ndarray) -> dict[str, float]:
    return dict(zip("XYZ", values.tolist(), strict=True))


def _offset(scale: dict[str, Any]) -> np.ndarray:
    """Return the (x, y, z) index of a scale's first voxel."""
    return np.array(scale.get("voxel_offset", (0, 0, 0)))


def _chunk_files(scale: dict[str, Any], channels: int) -> ChunkFiles:
    """Return how chunks are named: by their bounds along x, y and z."""
    offset, sides = _offset(scale), np.array(scale["chunk_sizes"][0])

    def name(index: Sequence[int]) -> str:
        starts = offset + sides * index[:0:-1]
        stops = np.minimum(starts + sides, offset + scale["size"])
        return "_".join(f"{a}-{b}" for a, b in zip(starts, stops, strict=True))

    def index(name: str) -> list[int] | None:
        if not (match := _CHUNK_NAME.fullmatch(name)):
            return None
        starts = np.array(match.groups()[:3], np.int64)
        return [0, *((starts - offset) // sides)[::-1].tolist()]

    return ChunkFiles((channels, *sides[::-1].tolist()), name, index)


def _packing_suffixes(folder: Folder, files: ChunkFiles, shape: Sequence[int]) -> set[str]:
    """Return the suffixes of chunks that are packed, as CloudVolume does on disk.

    TensorStore would not find such chunks. At a URL, only the first and the middle one are tried.
    """
    if isinstance(folder, LocalFolder):
        matches = filter(None, (_CHUNK_NAME.fullmatch(n) for n in folder.files() if "." in n))
        suffixes = set()
        for match in matches:
            if match[4] not in suffixes and not folder.has(match[0].removesuffix(match[4])):
                suffixes.add(match[4])
        return suffixes
    middle = [0, *(np.array(shape) // 2 // files.shape[1:]).tolist()]
    not_plain = [name for name in {files.name([0] * 4), files.name(middle)} if not folder.has(name)]
    return {suffix for name in not_plain for suffix in _PACKINGS if folder.has(name + suffix)}


def _packed_error(folder: Folder, suffix: str) -> InputError:
    return InputError(f"{folder}: its chunks are packed as {suffix}; unpack them")


def _stored_name(folder: Folder, files: ChunkFiles, index: Sequence[int]) -> str:
    """Return the name of a chunk's gzip file if there is one, and else its plain name."""
    name = files.name(index)
    return f"{name}.gz" if folder.has(f"{name}.gz") else name


def _open_maybe_gzipped(
    folder: Folder, decode: Callable[[], Decoder], files: ChunkFiles, is_raw: bool
) -> Decoder:
    """Open an array at a URL. Each chunk that reads as blank is sought as a gzip file too."""
    array = decode()
    not_gzipped: set[tuple[int, ...]] = set()

    def read_gzipped(index: tuple[int, ...], place: Box, part: Box) -> np.ndarray:
        if (values := _gzipped_chunk(folder, files.name(index), place, array, is_raw)) is None:
            not_gzipped.add(index)
            return np.zeros(box_shape(part), array.dtype)
        return values[part]

    def read(box: Box) -> np.ndarray:
        block = array.read(box)
        if any(span.step not in (None, 1) for span in box):  # only to fill the cache
            return block
        blank = [
            (place, partial(read_gzipped, index, place))
            for index, place in _chunks_in(box, files.shape, array.shape)
            if index not in not_gzipped and not block[_part_within(place, box)].any()
        ]
        return block + from_pieces(box, array.dtype, blank) if blank else block

    return replace(array, read=read)


def _open_gzipped(
    folder: Folder, decode: Callable[[], Decoder], files: ChunkFiles, is_raw: bool
) -> Decoder:
    """Open an array whose raw chunks are gzip files. One that has none is read as a plain chunk."""
    array = decode()

    def read_chunk(index: tuple[int, ...], place: Box, part: Box) -> np.ndarray:
        values = _gzipped_chunk(folder, files.name(index), place, array, is_raw)
        return (array.read(place) if values is None else values)[part]

    def read(box: Box) -> np.ndarray:
        chunks = _chunks_in(box, files.shape, array.shape)
        pieces = [(place, partial(read_chunk, index, place)) for index, place in chunks]
        return from_pieces(box, array.dtype, pieces)

    return replace(array, read=read, is_cached=False)


def _gzipped_chunk(
    folder: Folder, name: str, place: Box, array: Decoder, is_raw: bool
) -> np.ndarray | None:
    """Return the voxels in the gzip file of the chunk ``name``, or None if it has no such file."""
    try:
        packed = folder.read(f"{name}.gz")
    except AccessDeniedError:
        if not folder.has(name):
            raise
        return None  # some servers also refuse what does not exist
    if packed is None:
        return None
    if not is_raw:
        raise _packed_error(folder, ".gz")
    values = np.frombuffer(gzip.decompress(packed), array.dtype.newbyteorder("<"))
    return values.reshape(box_shape(place))


def _chunks_in(
    box: Box, chunk: Sequence[int], shape: Sequence[int]
) -> Iterator[tuple[tuple[int, ...], Box]]:
    """Yield the index and the place of each chunk that a box touches, in an array of ``shape``."""
    spans = zip(box, chunk, strict=True)
    for index in itertools.product(*(range(s.start // n, (s.stop - 1) // n + 1) for s, n in spans)):
        starts = np.multiply(index, chunk)
        yield index, tuple(map(slice, starts, np.minimum(starts + chunk, shape)))


def _part_within(place: Box, box: Box) -> Box:
    """Return the slices that take from an array of ``box`` what lies at ``place``."""
    spans = zip(place, box, strict=True)
    return tuple(slice(max(a.start - b.start, 0), a.stop - b.start) for a, b in spans)
