"""Cheap signs that an input has changed, between two runs or during one."""

from __future__ import annotations

import hashlib
import itertools
import os
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import occupied_blocks
from gpurecon.runtime.devices import host_array
from gpurecon.structures.boxes import grid_box, grid_shape
from gpurecon.structures.volume import LostInputError, Volume

_MOST_FILES_STAMPED = 100_000  # which takes a few seconds
_PROBES = 16
_PROBE_VOX = 64  # the side of a probed square; a usual side of chunks

Probe = tuple[Sequence[int], int | None]  # a square's (z, y, x) corner and checksum, if readable


@dataclass(frozen=True)
class InputState:
    """The `input_stamp` of a volume, and the checksums of a few squares from all over it.

    The stamp changes whenever the voxels may have, also if the files were only copied. The probes
    change only if the voxels have, and also serve for arrays.
    """

    stamp: str | None
    probes: list[Probe]

    @classmethod
    def of(cls, volume: Volume) -> InputState:
        return cls(input_stamp(volume), take_probes(volume))


def checksum(pixels: np.ndarray) -> int:
    """Return the CRC-32 of an array's values, by which a changed input is noticed."""
    return zlib.crc32(np.ascontiguousarray(pixels).data)


def take_probes(volume: Volume) -> list[Probe]:
    """Return the checksums of a few squares from all over a volume."""
    return [(corner, _probe(volume, corner)) for corner in _probe_corners(volume)]


def changed_probe(volume: Volume, probes: Iterable[Probe]) -> Sequence[int] | None:
    """Return the corner of a probe that was readable and now has other voxels, if there is one."""
    for corner, before in probes:
        if before is not None and _probe(volume, corner) not in (before, None):
            return corner
    return None


def _probe(volume: Volume, corner: Sequence[int]) -> int | None:
    """Return the checksum of a square in all channels, or None if it cannot be read."""
    z, y, x = corner
    try:
        return checksum(host_array(volume.data[:, z, y : y + _PROBE_VOX, x : x + _PROBE_VOX]))
    except LostInputError:
        raise
    except InputError:
        return None


def _probe_corners(volume: Volume) -> list[list[int]]:
    """Choose squares in the middle planes of blocks that hold data, the same for each call."""
    occupied = occupied_blocks(volume.data, _PROBE_VOX)
    rng = np.random.default_rng(0)
    if occupied is None:
        indices = rng.integers(grid_shape(volume.shape, _PROBE_VOX), size=(_PROBES, 3))
    else:
        indices = rng.choice(occupied, min(_PROBES, len(occupied)), replace=False)
    boxes = (grid_box(index, _PROBE_VOX, volume.shape) for index in np.unique(indices, axis=0))
    return [[(z.start + z.stop) // 2, y.start, x.start] for z, y, x in boxes]


def input_stamp(volume: Volume) -> str | None:
    """Return a digest that changes whenever a volume's voxels may have, or None for an array.

    Of a store with very many files, or on a server, only some chunks count.
    """
    parts = volume.fingerprint(), file_stamp(volume.source, _MOST_FILES_STAMPED)
    return hashlib.sha256(repr(parts).encode()).hexdigest() if any(parts) else None


def file_stamp(source: str | None, most: int | None = None) -> str | None:
    """Return a digest of the names, sizes and times of the files at a path.

    It is None if there are none, or over ``most``.
    """
    if source is None or not os.path.exists(source):  # noqa: PTH110 (Path raises for a long URL)
        return None
    root = Path(source).resolve()
    paths = list(itertools.islice(root.rglob("*"), most)) if root.is_dir() else [root]
    if len(paths) == most:
        return None
    digest = hashlib.sha256()
    for path in sorted(paths):
        with suppress(FileNotFoundError):  # it has been removed since it was listed
            status = path.stat()
            digest.update(repr((str(path), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()
