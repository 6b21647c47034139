"""A volume as a fixed grid of blocks, which workers take and a work folder can name."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.tiling import box_reader, occupied_blocks, read_ahead
from gpurecon.runtime.cluster import run_tasks
from gpurecon.runtime.workers import Devices, Turn
from gpurecon.structures.boxes import BlockIndex, Box, Tile, grid_box, grid_shape

LARGEST_WHOLE_VOXELS = 640**3  # 1 GB as float32; a larger volume goes block by block
_SMALLEST_BLOCK_VOX = 32  # or the margins would be most of the work

Result = TypeVar("Result")
Reader = Callable[[], np.ndarray]
Work = Callable[[np.ndarray, Tile, torch.device], Result | partial[Result]]
_FAULTS_NAMED = 5  # blocks, in one line of error


@dataclass(frozen=True)
class BlockGrid:
    """A (..., z, y, x) image, which may be lazy, cut into cubes that are read with a margin."""

    image: Any
    size: int
    name: str
    margin: int = 16  # enough for centrelines, which hide what is left of a seam

    def cells(self) -> list[BlockIndex]:
        """Every block, or of a sparse store only those in which something is stored."""
        cells = occupied_blocks(self.image, self.size)
        if cells is None:
            return list(np.ndindex(grid_shape(self.image.shape[-3:], self.size)))
        return list(map(tuple, cells.tolist()))

    def tile(self, cell: BlockIndex) -> Tile:
        shape = self.image.shape[-3:]
        return Tile.around(grid_box(cell, self.size, shape), self.margin, shape)

    def reader(self, cell: BlockIndex) -> Reader:
        return box_reader(self.image, (..., *self.tile(cell).outer))

    def map(
        self, work: Work[Result], cells: list[BlockIndex], devices: Devices, client: Any, bar: Any
    ) -> Iterator[tuple[BlockIndex, Result]]:
        """Results as they finish. Blocks that fail are named in an error after all the others.

        Work that gives a `partial` leaves that to be done while a GPU has the next block.
        """
        readers: Iterator[tuple[BlockIndex, Reader]] = ((cell, self.reader(cell)) for cell in cells)
        if client is None:
            readers = read_ahead(cells, lambda cell: _already_read(self.reader(cell)))
        do = partial(_do_block, work, devices.turn(client))
        tasks = ((cell, partial(do, reader, self.tile(cell))) for cell, reader in readers)
        faults = {}
        for cell, result in run_tasks(tasks, client, 1 if devices.here.type == "cpu" else 2):
            bar.update()
            if isinstance(result, InputError):
                faults[cell] = str(result).removeprefix(f"{self.name}: ")
            else:
                devices.used.add(result[1])
                yield cell, result[0]
        if faults:
            named = ", ".join(
                _describe(cell, self.tile(cell).core) for cell in sorted(faults)[:_FAULTS_NAMED]
            )
            raise InputError(
                f"{self.name}: {len(faults)} of {bar.total} blocks failed, among them {named}: "
                f"{faults[min(faults)]}"
            )

    def check_unchanged(self, checksums: Iterable[tuple[BlockIndex, int]], folder: object) -> None:
        """Refuse to resume if a finished block's voxels are no longer the ones that it saw."""
        for cell, before in checksums:
            try:
                pixels = self.reader(cell)()
            except InputError:
                continue  # its result is all that is left of it
            if checksum(pixels) != before:
                raise InputError(
                    f"{folder}: was made from other input, as {self.name} differs in "
                    f"{_describe(cell, self.tile(cell).core)}; choose another `work_dir`"
                )


def _do_block(work: Work[Result], turn: Turn, read: Reader, tile: Tile) -> tuple[Result, str]:
    pixels = read()
    with turn() as device:
        result = work(pixels, tile, device)
        if device.type == "cpu" and isinstance(result, partial):
            result = result()
    return result() if isinstance(result, partial) else result, str(device)


def _already_read(reader: Reader) -> Reader:
    try:
        return partial(np.asarray, reader())
    except InputError:  # it fails again in its turn, and is named then
        return reader


def _describe(cell: BlockIndex, core: Box) -> str:
    spans = ", ".join(f"{a} {s.start}:{s.stop}" for a, s in zip("zyx", core, strict=True))
    return f"block {'_'.join(map(str, cell))} ({spans})"


def checksum(pixels: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(pixels).data)


def checked_block_size(size: int | None, default: int) -> int:
    if size is not None and size < _SMALLEST_BLOCK_VOX:
        raise SettingsError(f"`block_size` must be at least {_SMALLEST_BLOCK_VOX}, not {size}")
    return size or default
