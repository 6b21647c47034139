"""`Stored`, an image as its file holds it, and the helpers that the formats' readers share."""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpurecon.errors import GpureconError, InputError, first_line
from gpurecon.io.atomic import os_errors_explained
from gpurecon.structures.boxes import Box, box_origin, box_shape, moved_box
from gpurecon.structures.volume import LostInputError

_MICROMETRES = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-3),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 1e4),
    **dict.fromkeys(["m", "meter", "metre"], 1e6),
    **dict.fromkeys(["å", "angstrom"], 1e-4),
    **dict.fromkeys(["pm", "picometer"], 1e-6),
}
ORIGIN_KEY = "origin_zyx_um"  # in the provenance of the images that we write
_PLAUSIBLE_UM = (1e-5, 1e5)  # writers put placeholders outside this range
# Listing more chunks than this takes seconds, and gains little if over this share is present.
MANY_CHUNKS, DENSE_SHARE = 100_000, 0.25
_PIECES_AT_ONCE = 8
_FILES_IN_FINGERPRINT = 4096

ChunkList = tuple[tuple[int, ...], np.ndarray]  # a chunk's shape, and (m, axes) indices of chunks


@dataclass(frozen=True)
class Address:
    """A store as Neuroglancer opens it: the name of its ``format`` there, and its ``folder``.

    The other attributes have an entry for each of the axes that Neuroglancer sees: our letter, its
    name, its coordinate of the first voxel's centre, and the index of the chosen channel or time.
    """

    format: str
    folder: Any
    axes: str
    names: tuple[str, ...]
    first_centre: tuple[float, ...]
    index: tuple[int, ...]

    @property
    def url(self) -> str:
        return f"{self.format}://{self.folder}"


@dataclass(frozen=True)
class Stored:
    """One scene of a file, with the axes in the file's own order.

    Attributes
    ----------
    axes
        One letter each: T, C, Z, Y, X; S for colour samples, M for tiles or positions (which count
        as scenes), and any other for an axis that the file does not explain.
    read
        The function that reads a box, given as one slice for each axis.
    spacing
        The voxel size in µm by axis letter, where the file states it.
    stored_chunks
        For a store that may be sparse, a function that lists the chunks that are present, at least
        those in a box. It returns None if they cannot be listed, or if most are present.
    origin, stage_corner
        In µm by axis letter; see `gpurecon.Volume`.
    image_origin
        For an image that we made from a part of another, the origin of that whole image.
    levels
        The number of levels in the pyramid. If there are several, the format's ``open_image``
        takes the level as a third argument.
    downsampling, first_centre
        For a coarser level, as far as the file states them: a voxel's side and the centre of the
        first voxel, in voxels of the finest level and by axis letter.
    chunk
        The shape of the chunks in which a store is read.
    prefetch
        For a URL, the function that begins to fetch a box.
    fingerprint
        For an image in several files, a function whose result changes when they are replaced.
    address
        For a store that Neuroglancer reads, a function from the file's axes, as they are finally
        taken, and the index of a voxel to the `Address` of the array that holds it.
    is_loaded
        Whether it is in memory, and no longer needs its file.
    is_thread_safe
        Whether several threads may read at once.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    spacing: Mapping[str, float | None] = field(default_factory=dict)
    scenes: int = 1
    channel_names: tuple[str, ...] = ()
    stored_chunks: Callable[[Box], ChunkList | None] | None = None
    origin: Mapping[str, float] = field(default_factory=dict)
    stage_corner: Mapping[str, float] = field(default_factory=dict)
    image_origin: Mapping[str, float] = field(default_factory=dict)
    levels: int = 1
    downsampling: Mapping[str, float] = field(default_factory=dict)
    first_centre: Mapping[str, float] = field(default_factory=dict)
    chunk: tuple[int, ...] | None = None
    prefetch: Callable[[Box], None] | None = None
    fingerprint: Callable[[], object] | None = None
    address: Callable[[str, tuple[int, ...]], Address] | None = None
    is_loaded: bool = False
    is_thread_safe: bool = False


def in_memory(axes: str, pixels: np.ndarray) -> Stored:
    """Wrap an image that is in memory already."""
    return Stored(axes, pixels.shape, pixels.dtype, lambda box: pixels[box].copy(), is_loaded=True)


def micrometres_per(unit: str | None) -> float | None:
    """Return the µm in one ``unit``, or None if it is no unit of length."""
    return _MICROMETRES.get(str(unit).strip().lower().removesuffix("s"))


def micrometres(length: float | str | None, unit: str | None) -> float | None:
    """Return a voxel's side in µm, or None if it is missing, of no known unit, or a placeholder."""
    factor = micrometres_per(unit)
    if length is None or factor is None:
        return None
    size = abs(float(length)) * factor
    return size if _PLAUSIBLE_UM[0] <= size <= _PLAUSIBLE_UM[1] else None


@contextmanager
def reader_errors(name: object) -> Iterator[None]:
    """Turn whatever a reader raises into an `InputError` of one line, which quotes the cause."""
    try:
        with os_errors_explained(name):
            yield
    except GpureconError:
        raise
    except MemoryError:
        raise InputError(f"{name}: too large for memory; read a part of it") from None
    except Exception as error:  # each reader fails in its own way
        raise InputError(
            f"{name}: cannot be read ({first_line(error)}); check that it is whole and of the "
            "format that its name says, or export it as TIFF"
        ) from error


def vendor_reader(module: str, path: object) -> ModuleType:
    """Import the optional library that reads ``path``, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading it needs {module}; run: pip install 'gpurecon[formats]'"
        ) from None


def check_scene(path: object, scene: int, count: int) -> None:
    if not 0 <= scene < count:
        raise InputError(f"{path}: has no scene {scene}; choose `scene` from 0 to {count - 1}")


def by_frames(
    frame: Callable[[tuple[int, ...], Box], np.ndarray], leading: int, dtype: np.dtype
) -> Callable[[Box], np.ndarray]:
    """Make a `Stored.read` from a function that reads one frame.

    ``frame(index, box)`` takes an index of the first ``leading`` axes, and a box of the others.
    """

    def read(box: Box) -> np.ndarray:
        block = np.empty(box_shape(box), dtype)
        for place in np.ndindex(block.shape[:leading]):
            index = tuple(int(span.start) + step for span, step in zip(box, place, strict=False))
            block[place] = frame(index, box[leading:])
        return block

    return read


def stacked(
    axes: str, counts: tuple[int, ...], open_stack: Callable[[tuple[int, ...]], Stored]
) -> Stored:
    """Put stacks of one shape and type behind new ``axes``. Each is opened when it is needed."""
    stack, leading = cache(open_stack), len(axes)
    first = stack((0,) * leading)

    def indices(box: Box) -> Iterator[tuple[int, ...]]:
        return itertools.product(*(range(span.start, span.stop) for span in box[:leading]))

    def stored_chunks(box: Box) -> ChunkList | None:
        shapes, rows = set(), []
        for index in indices(box):
            list_chunks = stack(index).stored_chunks
            if not (listed := list_chunks(box[leading:]) if list_chunks else None):
                return None
            shapes.add(listed[0])
            rows.append(np.hstack([np.tile(index, (len(listed[1]), 1)), listed[1]]))
        return ((1,) * leading + shapes.pop(), np.vstack(rows)) if len(shapes) == 1 else None

    def prefetch(box: Box) -> None:
        for index in indices(box):
            if fetch := stack(index).prefetch:
                fetch(box[leading:])

    def address(letters: str, index: tuple[int, ...]) -> Address:
        find = stack(index[:leading]).address
        assert find is not None
        return find(letters[leading:], index[leading:])

    return replace(
        first,
        axes=axes + first.axes,
        shape=counts + first.shape,
        read=by_frames(lambda index, box: stack(index).read(box), leading, first.dtype),
        chunk=first.chunk and (1,) * leading + first.chunk,
        stored_chunks=stored_chunks,
        prefetch=prefetch if first.prefetch else None,
        address=address if first.address else None,
    )


def from_pieces(
    box: Box, dtype: np.dtype, pieces: Iterable[tuple[Box, Callable[[Box], np.ndarray]]]
) -> np.ndarray:
    """Read a box from pieces that overlap it, several at once. What no piece covers is 0.

    A piece is its place in the image, and a function that reads a box in its own voxels.
    """
    block = np.zeros(box_shape(box), dtype)

    def paste(piece: tuple[Box, Callable[[Box], np.ndarray]]) -> None:
        place, read = piece
        spans = zip(box, place, strict=True)
        overlap = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in spans)
        block[moved_box(overlap, -box_origin(box))] = read(moved_box(overlap, -box_origin(place)))

    with ThreadPoolExecutor(_PIECES_AT_ONCE) as threads:
        list(threads.map(paste, pieces))
    return block


def file_stamp(path: Path) -> tuple[int, int] | None:
    """Return a file's size and time of change, or None if it is missing."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_size, status.st_mtime_ns


class WatchedFiles:
    """The files that together hold one image, and their stamps from when it was opened."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = {path: file_stamp(path) for path in paths}

    @contextmanager
    def reading(self, path: Path) -> Iterator[None]:
        """Raise an error afterwards, in place of any other, if the file is no longer the same."""
        try:
            yield
        finally:
            if (stamp := file_stamp(path)) != self._stamps[path]:
                fault = "vanished" if stamp is None else "was replaced"
                raise LostInputError(
                    f"{path}: {fault} while it was read; restore it, and run again"
                )

    def fingerprint(self) -> object:
        """Return the names and the present stamps of the files, or of a sample if they are many."""
        paths = list(self._stamps)
        sampled = paths[:: 1 + len(paths) // _FILES_IN_FINGERPRINT]
        return [(path.name, file_stamp(path)) for path in sampled]


def memory_mapped(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype
) -> Callable[[Box], np.ndarray]:
    """Make a `Stored.read` of raw values. Each read maps afresh, so no pages stay resident."""
    if offset + np.prod(shape, dtype=float) * dtype.itemsize > path.stat().st_size:
        raise InputError(
            f"{path}: its header claims {' × '.join(map(str, shape))} values, more than the file "
            "holds; it is cut off or damaged, so copy it again"
        )
    native = dtype.newbyteorder("=")
    return lambda box: np.array(np.memmap(path, dtype, "r", offset, shape)[box], native)
