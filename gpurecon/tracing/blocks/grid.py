"""Working through a volume block by block."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import box_reader, is_constant, occupied_cells, read_ahead
from gpurecon.runtime.cluster import run_tasks, worker_device
from gpurecon.runtime.devices import resolve_device
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import Box, Tile, box_origin, grid_box, grid_shape
from gpurecon.tracing.blocks.fusion import clip_to_block
from gpurecon.tracing.blocks.work_folder import Cell, TracedBlock, WorkFolder, checksum
from gpurecon.tracing.field.maker import FieldMaker
from gpurecon.tracing.field.recipe import FieldRecipe
from gpurecon.tracing.findings import Findings, find_neurites
from gpurecon.tracing.settings import TraceSettings

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
Reader = Callable[[], np.ndarray]
_FAULTS_NAMED = 5  # blocks, in one line of error


@dataclass(frozen=True)
class BlockGrid:
    """A (z, y, x) image, which may be lazy, cut into cubes that are read with a margin."""

    image: Any
    size: int
    name: str
    margin: int = 16  # enough for centrelines, which hide what is left of a seam

    def cells(self) -> list[Cell]:
        """Every block, or of a sparse store only those in which something is stored."""
        cells = occupied_cells(self.image, self.size)
        if cells is None:
            return list(np.ndindex(grid_shape(self.image.shape, self.size)))
        return list(map(tuple, cells.tolist()))

    def tile(self, cell: Cell) -> Tile:
        shape = self.image.shape
        return Tile.around(grid_box(cell, self.size, shape), self.margin, shape)

    def reader(self, cell: Cell) -> Reader:
        return box_reader(self.image, self.tile(cell).outer)

    def map(
        self, work: Callable[[Reader, Tile], Result], cells: list[Cell], client: Any, bar: Any
    ) -> Iterator[tuple[Cell, Result]]:
        """Results as they finish. Blocks that fail are named in an error after all the others."""
        readers: Iterator[tuple[Cell, Reader]] = ((cell, self.reader(cell)) for cell in cells)
        if client is None:
            readers = read_ahead(cells, lambda cell: _already_read(self.reader(cell)))
        tasks = ((cell, partial(work, reader, self.tile(cell))) for cell, reader in readers)
        faults = {}
        for cell, result in run_tasks(tasks, client):
            bar.update()
            if isinstance(result, InputError):
                faults[cell] = str(result).removeprefix(f"{self.name}: ")
            else:
                yield cell, result
        if faults:
            named = ", ".join(
                _describe(cell, self.tile(cell).core) for cell in sorted(faults)[:_FAULTS_NAMED]
            )
            raise InputError(
                f"{self.name}: {len(faults)} of {bar.total} blocks failed, among them {named}: "
                f"{faults[min(faults)]}"
            )


def _already_read(reader: Reader) -> Reader:
    try:
        return partial(np.asarray, reader())
    except InputError:  # it fails again in its turn, and is named then
        return reader


def _describe(cell: Cell, core: Box) -> str:
    spans = ", ".join(f"{a} {s.start}:{s.stop}" for a, s in zip("zyx", core, strict=True))
    return f"block {'_'.join(map(str, cell))} ({spans})"


@dataclass(frozen=True)
class BlockJob:
    """What a worker must know. ``run`` tells this run's cached network from an earlier one's."""

    recipe: FieldRecipe
    settings: TraceSettings
    device: str
    run: str

    def field(self, read: Reader, tile: Tile) -> np.ndarray | None:
        """The field in a block and its margin; None for a constant block."""
        pixels = read()
        return None if is_constant(pixels) else _maker(self)(pixels).field

    def trace(self, read: Reader, tile: Tile) -> TracedBlock:
        pixels, findings = read(), Findings.nothing()
        if not is_constant(pixels):
            findings = find_neurites(pixels, _maker(self), self.settings)
            findings = findings.moved(box_origin(tile.outer))
        inside = replace(findings, curves=clip_to_block(findings.curves, tile.core))
        return TracedBlock(inside.somas_within(tile.core), checksum(pixels))


@lru_cache(maxsize=1)
def _maker(job: BlockJob) -> FieldMaker:
    return FieldMaker(job.recipe, resolve_device(worker_device(job.device)))


def trace_blocks(
    grid: BlockGrid,
    job: BlockJob,
    *,
    client: Any,
    folder: WorkFolder | None,
    done: dict[Cell, TracedBlock],
    progress: bool,
) -> list[Findings]:
    """The findings of all blocks in the grid's order, tracing those that are not ``done``."""
    cells = grid.cells()
    found = {cell: block.findings for cell, block in done.items() if block.findings}
    to_do = [cell for cell in cells if cell not in done]
    if done:
        logger.info("resuming: %d of %d blocks are finished", len(cells) - len(to_do), len(cells))
    with progress_bar(
        None, "blocks", progress, total=len(cells), done=len(cells) - len(to_do)
    ) as bar:
        for cell, block in grid.map(job.trace, to_do, client, bar):
            if folder is not None:
                folder.save(cell, block)
            if block.findings:
                found[cell] = block.findings
    return [found[cell] for cell in sorted(found)]


def check_unchanged(
    grid: BlockGrid, done: Iterable[tuple[Cell, TracedBlock]], folder: WorkFolder
) -> None:
    """Refuse to resume if a finished block's voxels are no longer the ones that it saw."""
    for cell, block in done:
        try:
            pixels = grid.reader(cell)()
        except InputError:
            continue  # its tracing is all that is left of it
        if checksum(pixels) != block.checksum:
            raise InputError(
                f"{folder.path}: was made from other input, as {grid.name} differs in "
                f"{_describe(cell, grid.tile(cell).core)}; choose another `work_dir`"
            )
