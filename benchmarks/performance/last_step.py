"""From the blocks' centrelines to the SWC file, for mirrored copies of a crowd_8000 block."""

from __future__ import annotations

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from benchmarks.common import Rows, dense_axons, with_peaks
from benchmarks.scorers import yardstick
from gpurecon import TraceSettings, tracing
from gpurecon.assembly.pipeline import score_joins, solve_trees
from gpurecon.assembly.regions import driver
from gpurecon.fields.block_result import BlockResult
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.tracing.blocks.source import TracedBlocks

_SIDE = 192  # of a crowd, in voxels


def mirrored_blocks(curves: Curves, grid: tuple[int, ...]) -> TracedBlocks:
    """Fill a grid of blocks with copies of one block's centrelines.

    Every other copy is mirrored along each axis, so that each neurite goes on across the faces.
    """
    blocks = {}
    for index in np.ndindex(grid):
        points = np.where(np.remainder(index, 2), _SIDE - 1 - curves.points, curves.points)
        copy = Curves(points + _SIDE * np.array(index), curves.curve.copy(), curves.values.copy())
        blocks[index] = replace(BlockResult.empty(), curves=copy)
    return TracedBlocks(blocks, _SIDE)


def assemble_grid(curves: Curves, grid: tuple[int, ...]) -> Forest:
    """Assemble the trees of a ``grid`` of mirrored blocks, as a run in blocks does at its end."""
    frame = tracing.Frame([_SIDE * count for count in grid])
    scored = score_joins(mirrored_blocks(curves, grid), frame, TraceSettings())
    return solve_trees(scored, frame, TraceSettings())


def _regions_against_one_piece(curves: Curves) -> tuple[str, str]:
    """Assemble 36 blocks in one piece, and in regions of at most a sixth of the nodes."""
    whole = assemble_grid(curves, (3, 3, 4))
    with mock.patch.object(driver, "REGION_NODES", len(whole) // 6):
        by_regions = assemble_grid(curves, (3, 3, 4))
    f1 = yardstick.score(whole, by_regions)["neuron_f1"]
    return "36 blocks, by regions against in one piece", f"neuron F1 {f1:.3f}"


def _cost_of_a_large_grid(curves: Curves) -> tuple[str, str]:
    """Assemble and write 1,200 blocks, and give the memory and time for a million voxels."""

    def cable_row() -> Rows:  # a row, because `with_peaks` measures the memory of rows
        forest = assemble_grid(curves, (10, 10, 12))
        with tempfile.TemporaryDirectory() as folder:
            forest.write_swc(Path(folder, "a.swc"))
        yield "cable", str(forest.cable_length)

    before_gb = psutil.Process().memory_info().rss / 1e9
    start = time.perf_counter()
    [((_, cable), peak_gb)] = with_peaks(cable_row())
    seconds = time.perf_counter() - start
    added_gb = peak_gb - before_gb
    millions = float(cable) / 1e6
    return (
        f"{millions:.1f} million voxels of cable",
        f"{added_gb / millions:.2f} GB and {seconds / millions:.0f} s for each million",
    )


def run(device: str) -> Rows:
    field = yardstick.render_field(*dense_axons("crowd_8000_1"))
    curves = tracing.find_centrelines(field, device=device)
    yield _regions_against_one_piece(curves)
    yield _cost_of_a_large_grid(curves)
