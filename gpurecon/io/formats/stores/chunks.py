"""Reading an array whose chunks are files, such that only a chunk that was never written is blank.

Every library for these formats fills in a chunk that it does not find, and so reads a store that
has vanished as zeros. `ChunkedArray` therefore checks that the array's metadata is still there and
the same: after each read on disk, and at a URL after a read that met a blank chunk. It also checks
that no blank chunk is one whose file it once listed and which is now gone.
"""

from __future__ import annotations

import hashlib
import math
import queue
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from gpurecon.errors import GpureconError, InputError
from gpurecon.io.formats.stored import DENSE_SHARE, MANY_CHUNKS, ChunkList, Stored
from gpurecon.io.formats.stores.locations import Folder, LocalFolder, RemoteFolder
from gpurecon.io.formats.stores.urls import context
from gpurecon.structures.boxes import Box, box_origin, moved_box
from gpurecon.structures.volume import LostInputError

_LARGEST_CHUNK_BYTES = 1 << 33
_PROBES = 64  # chunks that are sought, to tell whether a large store is sparse
_FINGERPRINT_SHARES = (1 / 3, 1 / 2, 2 / 3)  # of the diagonal, where a URL's chunks are sampled
_MOST_WAITING = 64  # boxes to prefetch; further ones are dropped
_CHUNK_NAME = re.compile(r"c|(c\.)?\d.*|\w+\.shard")  # of a chunk's file, or of a folder of them


@dataclass(frozen=True)
class Decoder:
    """An array as its library opened it.

    If it ``is_cached``, chunks stay in memory once read, and ``read`` takes slices with a step.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    chunk: tuple[int, ...]
    fill_value: Any
    read: Callable[[Box], np.ndarray]
    is_cached: bool = False


@dataclass(frozen=True)
class ChunkFiles:
    """The ``shape`` that one file holds, the ``name`` of the file at an index, and the reverse."""

    shape: tuple[int, ...]
    name: Callable[[Sequence[int]], str]
    index: Callable[[str], Sequence[int] | None]


def open_with_tensorstore(folder: Folder, *, is_x_first: bool = False, **spec: Any) -> Decoder:
    """Open an array with its slowest axis first. A URL's chunks go through the process's cache."""
    import tensorstore

    spec |= {"kvstore": folder.key_value_store(), "recheck_cached_data": "open"}
    shared = context(for_chunks=True) if isinstance(folder, RemoteFolder) else None
    with folder.errors_explained():
        array = tensorstore.open(spec, read=True, context=shared).result().translate_to[0]
    array = array.T if is_x_first else array

    def read(box: Box) -> np.ndarray:
        with folder.errors_explained():
            return np.asarray(array[box].read().result())

    chunk = tuple(side or 1 for side in array.chunk_layout.read_chunk.shape or array.shape)
    fill_value = 0 if array.fill_value is None else np.ravel(array.fill_value)[0]
    return Decoder(
        array.shape, array.dtype.numpy_dtype, chunk, fill_value, read, shared is not None
    )


class ChunkedArray:
    """The array that the file ``metadata`` in ``folder`` describes.

    ``decode`` opens it afresh. Its chunks lie in ``chunk_folder``, by default beside the metadata.
    ``files`` says how they are named; without it they are not listed.
    """

    def __init__(
        self,
        folder: Folder,
        metadata: str,
        decode: Callable[[], Decoder],
        files: ChunkFiles | None,
        chunk_folder: Folder | None = None,
    ) -> None:
        self._folder, self._metadata, self._decode, self._files = folder, metadata, decode, files
        self._chunk_folder = chunk_folder or folder
        self._stamp = folder.stamp(metadata)
        self._array = decode()
        self._was_lost = False
        self._listed: set[tuple[int, ...]] = set()
        if math.prod(self._array.chunk) * self._array.dtype.itemsize > _LARGEST_CHUNK_BYTES:
            raise InputError(
                f"{folder}: claims chunks of {' × '.join(map(str, self._array.chunk))} voxels, "
                "over the limit of 8 GB; write it with smaller chunks"
            )

    def stored(self, axes: str) -> Stored:
        return Stored(
            axes,
            self._array.shape,
            self._array.dtype,
            self._read,
            stored_chunks=self._stored_chunks,
            chunk=self._array.chunk,
            prefetch=self._prefetch if self._array.is_cached else None,
            fingerprint=self._fingerprint,
            is_thread_safe=True,
        )

    def _read(self, box: Box) -> np.ndarray:
        self._recover()
        try:
            block = self._array.read(box)
        except LostInputError:
            self._was_lost = True
            raise
        except Exception:
            self._check_metadata()  # a store that was replaced explains the error best
            raise
        blank = self._blank_chunks(box, block)
        if blank or isinstance(self._folder, LocalFolder):
            self._check_metadata()
        self._check_listed(blank)
        return block

    def _recover(self) -> None:
        """If the store was lost, check that it is back, and reopen it to drop cached blanks."""
        if self._was_lost:
            self._check_metadata()
            self._array, self._was_lost = self._decode(), False

    def _is_blank(self, values: np.ndarray) -> np.ndarray:
        fill_value = self._array.fill_value
        return np.asarray(values != values if fill_value != fill_value else values == fill_value)

    def _blank_chunks(self, box: Box, block: np.ndarray) -> list[np.ndarray]:
        """Return a voxel's position in each chunk whose part of ``block`` is all the fill value."""
        cuts = [  # along each axis, where the box starts, enters another chunk, and stops
            np.array([span.start, *range((span.start // n + 1) * n, span.stop, n), span.stop])
            for span, n in zip(box, self._array.chunk, strict=True)
        ]
        first_voxels = block[np.ix_(*(axis[:-1] - axis[0] for axis in cuts))]
        blank = []
        for index in np.argwhere(self._is_blank(first_voxels)):
            part = tuple(slice(*axis[i : i + 2]) for axis, i in zip(cuts, index, strict=True))
            if self._is_blank(block[moved_box(part, -box_origin(box))]).all():
                blank.append(box_origin(part))
        return blank

    def _check_metadata(self) -> None:
        try:
            if (stamp := self._folder.stamp(self._metadata)) != self._stamp:
                fault = "vanished" if stamp is None else "was replaced"
                raise LostInputError(
                    f"{self._folder}: {fault} while it was read; restore it, and run again"
                )
        except LostInputError:
            self._was_lost = True
            raise

    def _check_listed(self, positions: list[np.ndarray]) -> None:
        """Raise an error if the file of one of these voxels was listed, and is missing now."""
        if self._files is None or not self._listed:
            return
        indices = {tuple((position // self._files.shape).tolist()) for position in positions}
        for name in map(self._files.name, sorted(indices & self._listed)):
            if not self._chunk_folder.has(name):
                self._was_lost = True
                raise LostInputError(
                    f"{self._chunk_folder}: has lost its chunk {name}; restore it, and run again"
                )

    def _stored_chunks(self, _: Box) -> ChunkList | None:
        folder, files = self._chunk_folder, self._files
        if files is None or (isinstance(folder, RemoteFolder) and not folder.can_list):
            return None
        self._check_metadata()
        if self._is_large_and_dense(files) or (names := folder.files()) is None:
            return None
        self._listed = {tuple(index) for name in names if (index := files.index(name))}
        self._check_metadata()
        return files.shape, np.array(list(self._listed), np.int64).reshape(-1, len(files.shape))

    def _is_large_and_dense(self, files: ChunkFiles) -> bool:
        """Return whether a listing would take long and let little be skipped, from a sample."""
        grid = np.ceil(np.divide(self._array.shape, files.shape)).astype(np.int64)
        if grid.prod(dtype=float) * DENSE_SHARE <= MANY_CHUNKS:
            return False
        probes = np.random.default_rng(0).integers(grid, size=(_PROBES, len(grid))).tolist()
        present = sum(self._chunk_folder.has(files.name(index)) for index in probes)
        return present > DENSE_SHARE * _PROBES

    def _prefetch(self, box: Box) -> None:
        with suppress(queue.Full):
            _prefetch_queue().put_nowait(partial(self._fetch, box))

    def _fetch(self, box: Box) -> None:
        """Bring the chunks of a box into the cache, by reading one voxel of each."""
        self._recover()
        spans = zip(box, self._array.chunk, strict=True)
        voxels = self._array.read(tuple(slice(s.start // n * n, s.stop, n) for s, n in spans))
        if self._is_blank(voxels).any():
            self._check_metadata()

    def _fingerprint(self) -> object:
        stamp = self._folder.stamp(self._metadata)
        if isinstance(self._chunk_folder, LocalFolder):
            return stamp, self._chunk_folder.stamps(_CHUNK_NAME.fullmatch)
        if stamp != self._stamp:
            return stamp
        array, digest = self._decode(), hashlib.sha256()  # this one does not trust the cache
        corners = {
            tuple(
                int(share * size) // n * n for size, n in zip(array.shape, array.chunk, strict=True)
            )
            for share in _FINGERPRINT_SHARES
        }
        for corner in sorted(corners):
            stops = np.minimum(np.add(corner, array.chunk), array.shape).tolist()
            digest.update(array.read(tuple(map(slice, corner, stops))).tobytes())
        return stamp, digest.hexdigest()


@cache
def _prefetch_queue() -> queue.Queue[Callable[[], None]]:
    """Return the queue of a thread that fetches box after box, each with all its chunks at once."""
    waiting: queue.Queue[Callable[[], None]] = queue.Queue(_MOST_WAITING)

    def work() -> None:
        while True:
            with suppress(GpureconError):  # the read that needs these chunks reports it
                waiting.get()()
            waiting.task_done()

    threading.Thread(target=work, name="gpurecon-prefetch", daemon=True).start()
    return waiting
