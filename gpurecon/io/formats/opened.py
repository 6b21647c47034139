"""An image that is open, with its axes in our order, which a worker can open again."""

from __future__ import annotations

import hashlib
import math
import re
import threading
import uuid
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.detection import reader_of
from gpurecon.io.formats.stored import Address, Stored, check_scene, file_stamp, reader_errors
from gpurecon.io.formats.stores.locations import RemoteFolder
from gpurecon.io.formats.tiff.interleaving import split_pages
from gpurecon.structures.boxes import Box, Occupancy, box_shape
from gpurecon.structures.parts import Sampling
from gpurecon.structures.volume import LazyArray, LostInputError

LARGEST_SIDE = 1 << 21  # so that three indices pack into 63 bits
LARGEST_VOXELS = 1 << 52  # which float64 still counts exactly
# The letters of `Stored.axes` that make each axis of a volume. Colour samples count as channels.
_OUTPUT_AXES = ("CS", "Z", "Y", "X")


@dataclass
class OpenedImage:
    """One level of one scene and time. Pickling it sends the path, and the receiver opens that."""

    path: Path | RemoteFolder
    name: str
    axes: str | None
    scene: int
    time: int
    level: int = 0

    def __post_init__(self) -> None:
        self._lock = threading.Lock()  # most readers seek in one shared file
        self._token = uuid.uuid4().hex
        self._pyramid = {self.level: self}  # the levels that are open, which all of them share

    def __reduce__(self) -> tuple[Any, ...]:
        choices = (self.axes, self.scene, self.time, self.level)
        return _reopened, (self._token, self.path, self.name, *choices)

    @cached_property
    def stored(self) -> Stored:
        """The opened scene, with a known letter for each axis that is longer than 1."""
        with reader_errors(self.name):
            self._stamp = self._file_stamp()
            open_image = reader_of(self.path, self.name)
            stored = open_image(0)
            positions = math.prod(_sizes(stored, "M"))
            check_scene(self.name, self.scene, stored.scenes * positions)
            if self.level:
                stored = open_image(self.scene // positions, self.level)
            elif self.scene >= positions:
                stored = open_image(self.scene // positions)
        finest = self.at_level(0).stored if self.level else None
        if finest is not None and len(finest.shape) == len(stored.shape):
            return replace(stored, axes=finest.axes)  # although an axis may have shrunk to 1
        stored, axes = self._with_channels_split(stored)
        self.has_unlabelled_pages = axes is None and stored.axes in ("QYX", "IYX")
        return replace(stored, axes=self._explained_axes(stored, axes))

    @property
    def data(self) -> LazyArray:
        """The (c, z, y, x) voxels."""
        shape = tuple(self.count(letters) for letters in _OUTPUT_AXES)
        if max(shape) > LARGEST_SIDE or math.prod(shape) > LARGEST_VOXELS:
            raise InputError(
                f"{self.name}: claims {' × '.join(map(str, shape))} voxels, over the limit of "
                f"{LARGEST_SIDE} a side or 2^52 in all; its header is probably damaged"
            )
        return LazyArray(shape, self.stored.dtype.newbyteorder("="), self.read, self.occupancy)

    @property
    def levels(self) -> int:
        return self.at_level(0).stored.levels

    @property
    def image_origin(self) -> list[float] | None:
        stated = self.stored.image_origin
        return [float(stated.get(axis, 0)) for axis in "ZYX"] if stated else None

    def at_level(self, level: int) -> OpenedImage:
        if level not in self._pyramid:
            other = self._pyramid.setdefault(level, replace(self, level=level))
            other._pyramid = self._pyramid
        return self._pyramid[level]

    @property
    def sampling(self) -> Sampling:
        """Where this level's voxels lie in the finest level.

        Unless the file says otherwise, the two share their first corner, as after averaging.
        """
        finest, stated = self.at_level(0), self.stored.downsampling
        factors = [
            float(stated.get(axis) or _factor(finest.count(axis), self.count(axis)))
            for axis in "ZYX"
        ]
        first = [
            float(self.stored.first_centre.get(axis, (factor - 1) / 2))
            for axis, factor in zip("ZYX", factors, strict=True)
        ]
        if not (np.isfinite([factors, first]).all() and min(factors) > 0):
            raise InputError(f"{self.name}: its level {self.level} has a damaged scale; mend it")
        return Sampling(tuple(factors), tuple(first))

    @property
    def chunk_shape(self) -> tuple[int, ...] | None:
        chunk = self.stored.chunk
        return chunk and tuple(self._spatial(np.array([chunk]), 1)[0].tolist())

    def count(self, letters: str) -> int:
        """Return the product of the sizes of the axes with any of these letters."""
        return math.prod(_sizes(self.stored, letters))

    def read(self, box: Box) -> np.ndarray:
        """Read a (c, z, y, x) box of the chosen scene and time."""
        stored = self.stored
        with nullcontext() if stored.is_thread_safe else self._lock, reader_errors(self.name):
            try:
                block = np.asarray(stored.read(self._in_file(box)), stored.dtype.newbyteorder("="))
            except Exception:
                self._check_file(has_failed=True)
                raise
            self._check_file(has_failed=False)
        # Any other axis has size 1 by now. It sorts to the front, and the reshape drops it.
        order = np.argsort(["CSZYX".find(axis) for axis in stored.axes], kind="stable")
        block = block.transpose(order).reshape(-1, *box_shape(box[1:]))
        return block[box[0]] if self._has_channels_and_samples else block

    def prefetch(self, box: Box) -> None:
        """Begin to fetch a (c, z, y, x) box, if the image is at a URL."""
        if self.stored.prefetch:
            with suppress(InputError):  # it is reported when the box is read
                self.stored.prefetch(self._in_file(box))

    def address(self, channel: int) -> Address | None:
        """Return where Neuroglancer finds a channel of this scene and time, if it can."""
        if self.stored.address is None:
            return None
        voxel = self._in_file((slice(channel, channel + 1), *[slice(0, 1)] * 3))
        with reader_errors(self.name):
            return self.stored.address(self.stored.axes, tuple(span.start for span in voxel))

    def fingerprint(self) -> str:
        """Return a digest that changes when the image's files are replaced."""
        with reader_errors(self.name):
            files = (self.stored.fingerprint or self._file_stamp)()
        choices = (self.axes, self.scene, self.time, self.level)
        return hashlib.sha256(repr((files, choices)).encode()).hexdigest()

    def occupancy(self) -> Occupancy | None:
        """Return which chunks a sparse store holds, or None if that is not known."""
        return self._occupancy

    @cached_property
    def _occupancy(self) -> Occupancy | None:
        shape, list_chunks = self.data.shape, self.stored.stored_chunks
        with reader_errors(self.name):
            everything = self._in_file(tuple(slice(0, size) for size in shape))
            listed = list_chunks(everything) if list_chunks else None
        if listed is None:
            return None
        chunk, indices = self._spatial(np.array([listed[0]]), 1)[0], self._spatial(listed[1], 0)
        is_inside = ((indices >= 0) & (indices * chunk < shape[1:])).all(1)
        return Occupancy(tuple(chunk.tolist()), np.unique(indices[is_inside], axis=0))

    def _spatial(self, rows: np.ndarray, absent: int) -> np.ndarray:
        """Return the z, y and x columns of (m, axes) rows, with ``absent`` for a missing axis."""
        padded = np.column_stack([rows, np.full(len(rows), absent)])
        return padded[:, [self.stored.axes.find(axis) for axis in "ZYX"]]

    @property
    def _has_channels_and_samples(self) -> bool:
        """If so, all of both are read and merged, and then chosen from."""
        return sum(size > 1 for size in _sizes(self.stored, "CS")) > 1

    def _in_file(self, box: Box) -> Box:
        """Return a (c, z, y, x) box of the chosen scene and time in the file's own axes."""
        spans = dict(zip("CZYX", box, strict=True))
        index = []
        for axis, size in zip(self.stored.axes, self.stored.shape, strict=True):
            if size == 1 or (axis in "CS" and self._has_channels_and_samples):
                index.append(slice(0, size))
            elif axis in "TM":
                place = self.time if axis == "T" else self.scene % size
                index.append(slice(place, place + 1))
            else:
                index.append(spans["C" if axis == "S" else axis])
        return tuple(index)

    def _file_stamp(self) -> tuple[int, int] | None:
        """Return the stamp of an image that is one file. Stores watch their own files."""
        path = self.path
        return file_stamp(path) if isinstance(path, Path) and path.is_file() else None

    def _check_file(self, *, has_failed: bool) -> None:
        """Raise an error if what was just read may be from another file than the one opened."""
        if self.stored.is_loaded or not isinstance(self.path, Path):
            return
        if has_failed and not self.path.exists():
            fault = "vanished"
        elif self._file_stamp() not in (self._stamp, None):
            fault = "was replaced"
        else:
            return
        raise LostInputError(f"{self.name}: {fault} while it was read; restore it, and run again")

    def _with_channels_split(self, stored: Stored) -> tuple[Stored, str | None]:
        """Split the pages into channels, if the user's axes are like ZC2YX.

        Also return the user's axes that are still to be applied, which is None after a split.
        """
        if not (match := re.fullmatch(r"([ZT])C(\d+)YX", (self.axes or "").upper())):
            return stored, self.axes
        pages = [axis for axis, size in enumerate(stored.shape[:-2]) if size > 1]
        if len(pages) != 1 or not int(match[2]) or stored.shape[pages[0]] % int(match[2]):
            raise InputError(
                f"{self.name}: its sizes {stored.shape} are no pages of {match[2]} channels; "
                "check `axes`"
            )
        return split_pages(stored, pages[0], int(match[2]), match[1]), None

    def _explained_axes(self, stored: Stored, axes: str | None) -> str:
        """Return the user's axes, or the file's with unknown ones taken as z, channel and time."""
        advice = f"its axes are {stored.axes} with sizes {stored.shape}"
        long_axes = [place for place, size in enumerate(stored.shape) if size > 1]
        if axes is None:
            letters = list(stored.axes)
            spare = [axis for axis in "TCZ" if axis not in stored.axes]  # given out from the end
            for place in reversed(long_axes):
                if letters[place] not in "TMCSZYX" and spare:
                    letters[place] = spare.pop()
        elif len(axes) == len(stored.shape):
            letters = list(axes.upper())
        else:  # axes of size 1 may be left out
            given = dict(zip(long_axes, axes.upper(), strict=False))
            fits = len(axes) == len(long_axes)
            letters = [given.get(place, "Q") if fits else "Q" for place in range(len(stored.shape))]
        named = [letters[place] for place in long_axes]
        if len(set(named)) < len(named) or not set(named) <= set("TMCSZYX"):
            raise InputError(f"{self.name}: {advice}; name each once, from TCZYX, with `axes`")
        return "".join(letters)


@lru_cache(maxsize=4)
def _reopened(token: str, *arguments: Any) -> OpenedImage:
    """Open a file once in each worker, however many of its blocks that worker is sent."""
    return OpenedImage(*arguments)


def _sizes(stored: Stored, letters: str) -> list[int]:
    return [size for axis, size in zip(stored.axes, stored.shape, strict=True) if axis in letters]


def _factor(fine: int, coarse: int) -> float:
    """Return the downsampling that makes ``coarse`` voxels of ``fine``, rounding up or down."""
    ratio = fine / max(coarse, 1)
    likely = (2 ** round(math.log2(ratio)), max(round(ratio), 1))
    return next((factor for factor in likely if abs(fine / factor - coarse) < 1), ratio)
