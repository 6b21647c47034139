"""From the blocks' centrelines to the SWC file, for mirrored copies of a crowd_8000 block."""

from __future__ import annotations

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import Rows, dense_axons, with_peaks
from benchmarks.scorers import yardstick
from gpurecon import TraceSettings, tracing
from gpurecon.assembly import regions
from gpurecon.fields.findings import Findings
from gpurecon.structures.boxes import BlockIndex
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.tracing.blocks.assembly import assemble_blocks

_SIDE = 192


def mirrored_blocks(curves: Curves, grid: tuple[int, ...]) -> dict[BlockIndex, Findings]:
    """So that each neurite goes on across the faces."""
    blocks = {}
    for cell in np.ndindex(grid):
        points = np.where(np.remainder(cell, 2), _SIDE - 1 - curves.points, curves.points)
        own = Curves(points + _SIDE * np.array(cell), curves.curve.copy(), curves.values.copy())
        blocks[cell] = replace(Findings.nothing(), curves=own)
    return blocks


def assembled(curves: Curves, grid: tuple[int, ...]) -> Forest:
    frame = tracing.Frame([_SIDE * count for count in grid])
    return assemble_blocks(
        mirrored_blocks(curves, grid), _SIDE, frame, TraceSettings(), None, False
    )


def run(device: str) -> Rows:
    field = yardstick.render_field(*dense_axons("crowd_8000_1"))
    curves, usual = tracing.find_centrelines(field, device=device), regions.REGION_NODES
    whole = assembled(curves, (3, 3, 4))
    regions.REGION_NODES = len(whole) // 6
    parted, regions.REGION_NODES = assembled(curves, (3, 3, 4)), usual
    f1 = yardstick.score(whole, parted)["neuron_f1"]
    yield "36 blocks, by regions against in one piece", f"neuron F1 {f1:.3f}"
    del whole, parted

    def large() -> Rows:
        with tempfile.TemporaryDirectory() as folder:
            (forest := assembled(curves, (10, 10, 12))).write_swc(Path(folder, "a.swc"))
        yield "", str(forest.cable_length / 1e6)

    before, start = psutil.Process().memory_info().rss / 1e9, time.perf_counter()
    (((_, millions), peak),) = with_peaks(large())
    yield (
        f"{float(millions):.1f} million voxels of cable",
        f"{(peak - before) / float(millions):.2f} GB and "
        f"{(time.perf_counter() - start) / float(millions):.0f} s for each million",
    )
