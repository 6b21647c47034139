"""From the findings of all blocks to trees, region by region on the workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpurecon.assembly import regions
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.merging import merged_trees
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.errors import InputError
from gpurecon.fields.findings import Findings
from gpurecon.runtime.cluster import run_tasks
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import BlockIndex, Tile, is_within
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.tracing.blocks.fusion import fuse_blocks
from gpurecon.tracing.settings import TraceSettings


def assemble_blocks(
    blocks: dict[BlockIndex, Findings],
    size: int,
    frame: Frame,
    settings: TraceSettings,
    client: Any,
    progress: bool,
) -> Forest:
    """``blocks`` is emptied, to free its memory."""
    cells = sorted(blocks)
    counts = np.array([len(blocks[cell].curves.curve) for cell in cells])
    if counts.sum() <= regions.REGION_NODES:
        return assemble_trees(*_fused([blocks.pop(cell) for cell in cells], size, frame), settings)
    grid = np.array(cells)
    tiles = list(regions.region_tiles(grid, counts, size, frame.shape))

    def tasks() -> Iterator[tuple[int, Callable[[], regions.Region]]]:
        for number, tile in enumerate(tiles):
            rows = np.flatnonzero(is_within((grid + 0.5) * size - 0.5, tile.outer, size / 2))
            near, somas = regions.around(frame, tile.outer)
            own = [blocks[cells[row]] for row in rows]
            yield number, partial(_settled, own, size, near, somas, tile, settings)

    done = {}
    for number, region in progress_bar(
        run_tasks(tasks(), client), "joins", progress, total=len(tiles)
    ):
        if isinstance(region, InputError):
            raise region
        done[number] = region
    blocks.clear()
    return merged_trees([done.pop(number) for number in range(len(tiles))], frame, settings)


def _fused(blocks: list[Findings], size: int, frame: Frame) -> tuple[Curves, Frame]:
    trails = Curves.join([block.trails for block in blocks])
    return fuse_blocks([block.curves for block in blocks], size), replace(frame, trails=trails)


def _settled(
    blocks: list[Findings],
    size: int,
    frame: Frame,
    somas: np.ndarray,
    tile: Tile,
    settings: TraceSettings,
) -> regions.Region:
    return regions.settle_region(*_fused(blocks, size, frame), somas, tile, settings)
