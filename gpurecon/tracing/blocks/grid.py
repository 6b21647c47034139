"""Tracing a volume block by block."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gpurecon.blocks.grid import BlockGrid, Work, checksum
from gpurecon.fields.findings import Findings
from gpurecon.fields.maker import FieldMaker, Maps
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.imaging.tiling import is_constant
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex, Tile, box_origin
from gpurecon.tracing.blocks.fusion import clip_to_block
from gpurecon.tracing.blocks.work_folder import TracedBlock, TracingFolder
from gpurecon.tracing.centrelines.pipeline import neurites_in
from gpurecon.tracing.settings import TraceSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class BlockJob:
    """What a worker must know."""

    recipe: FieldRecipe
    settings: TraceSettings

    def field(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> np.ndarray | None:
        """The field in a block and its margin; None for a constant block."""
        return (
            None if is_constant(pixels) else FieldMaker(self.recipe, device, "tiles")(pixels).field
        )

    def trace(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> partial[TracedBlock]:
        """Makes the maps. What is left needs little of the device."""
        maps = None if is_constant(pixels) else FieldMaker(self.recipe, device)(pixels)
        return partial(self._traced, maps, pixels, tile, device)

    def _traced(
        self, maps: Maps | None, pixels: np.ndarray, tile: Tile, device: torch.device
    ) -> TracedBlock:
        findings = Findings.nothing()
        if maps is not None:
            findings = neurites_in(maps, pixels, self.recipe, self.settings, device)
            findings = findings.moved(box_origin(tile.outer))
        inside = replace(findings, curves=clip_to_block(findings.curves, tile.core))
        return TracedBlock(inside.within(tile.core), checksum(pixels))


def trace_blocks(
    grid: BlockGrid,
    job: BlockJob,
    *,
    devices: Devices,
    client: Any,
    folder: TracingFolder | None,
    done: dict[BlockIndex, TracedBlock],
    progress: bool,
) -> dict[BlockIndex, Findings]:
    """The findings of all blocks that have any, tracing those that are not ``done``."""
    cells = grid.cells()
    found = {cell: block.findings for cell, block in done.items() if block.findings}
    to_do = [cell for cell in cells if cell not in done]
    if done:
        logger.info("resuming: %d of %d blocks are finished", len(cells) - len(to_do), len(cells))
    with progress_bar(
        None, "blocks", progress, total=len(cells), done=len(cells) - len(to_do)
    ) as bar:
        work: Work[TracedBlock] = job.trace
        for cell, block in grid.map(work, to_do, devices, client, bar):
            if folder is not None:
                folder.save(cell, block)
            if block.findings:
                found[cell] = block.findings
    done.clear()  # so that each block is held once
    return found
