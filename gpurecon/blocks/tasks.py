"""Running a job on blocks, in this process or on Dask workers, so that a GPU is kept busy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, Protocol

import numpy as np
import torch

from gpurecon.blocks.grid import BlockGrid, Reader
from gpurecon.blocks.input_state import checksum
from gpurecon.errors import InputError
from gpurecon.imaging.tiling import read_ahead
from gpurecon.runtime.cluster import run_tasks
from gpurecon.runtime.workers import Devices, Turn
from gpurecon.structures.boxes import BlockIndex, Tile

Arrays = dict[str, np.ndarray]  # the result of one block


@dataclass(frozen=True)
class Deferred:
    """The rest of a block's work, which mostly runs on the host.

    A job returns this in place of its arrays to free a GPU early: ``finish`` is then called
    while the GPU works on the next block. It may still run small kernels there.
    """

    finish: Callable[[], Arrays]


class BlockJob(Protocol):
    """What a method does to each block. It is pickled and sent to the workers."""

    @property
    def margin(self) -> int:
        """How many voxels around a block's core the job needs to see."""

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Arrays | Deferred:
        """Return the result for ``tile.core``, given the ``pixels`` of ``tile.outer``."""


@dataclass(frozen=True)
class TaskResult:
    """A block's arrays, the checksum of the voxels that they came from, and the device's name."""

    arrays: Arrays
    checksum: int
    device: str


def run_block_tasks(
    job: BlockJob, grid: BlockGrid, indices: list[BlockIndex], devices: Devices, client: Any
) -> Iterator[tuple[BlockIndex, TaskResult | InputError]]:
    """Yield each block's result as it finishes, or the error if its input is at fault."""
    readers: Iterator[tuple[BlockIndex, Reader]]
    if client is None:  # a thread reads the next block while this one is worked on
        readers = read_ahead(indices, lambda index: _read_now(grid.reader(index)))
    else:  # each worker reads its own blocks
        readers = ((index, grid.reader(index)) for index in indices)
    turn = devices.turn(client)
    tasks = (
        (index, partial(_run_block, job, turn, reader, grid.tile(index)))
        for index, reader in readers
    )
    # With a GPU, one thread finishes a deferred block while the other has the device.
    threads = 1 if devices.here.type == "cpu" else 2
    return run_tasks(tasks, client, threads)


def _run_block(job: BlockJob, turn: Turn, read: Reader, tile: Tile) -> TaskResult:
    """Read one block, wait for the device, and run the job."""
    pixels = read()
    with turn() as device:
        result = job(pixels, tile, device)
        if isinstance(result, Deferred) and device.type == "cpu":
            result = result.finish()  # on a CPU, all of the work competes for the same cores
    if isinstance(result, Deferred):
        result = result.finish()
    return TaskResult(result, checksum(pixels), str(device))


def _read_now(reader: Reader) -> Reader:
    """Read a block at once, and return a reader that only hands it over."""
    try:
        return partial(np.asarray, reader())
    except InputError as error:
        return partial(_raise, error)  # in the block's own task


def _raise(error: InputError) -> NoReturn:
    raise error
