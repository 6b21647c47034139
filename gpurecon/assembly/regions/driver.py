"""Cutting a volume into regions, and scoring each of them here or on Dask workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.regions.merge import MergedRegions, merge_regions
from gpurecon.assembly.regions.sources import CentrelineSource, NodeCounts
from gpurecon.assembly.regions.summary import Region, score_region
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.errors import InputError
from gpurecon.runtime.cluster import run_tasks
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import Box, Tile, is_within
from gpurecon.structures.curves import Curves

REGION_NODES = 400_000  # with their halo, they take about half a GB while they are scored
HALO_VOX = 96  # what the join model sees of anything further away hardly counts


def fits_in_one_region(source: CentrelineSource) -> bool:
    """Return whether all centrelines can be scored at once."""
    return source.total_nodes() <= REGION_NODES


def score_by_regions(
    source: CentrelineSource, frame: Frame, settings: AssemblySettings, client: Any, progress: bool
) -> MergedRegions:
    """Score every region, and merge the results."""
    tiles = list(region_tiles(source.node_counts(frame.shape), frame.shape))

    def tasks() -> Iterator[tuple[int, Callable[[], Region]]]:
        for number, tile in enumerate(tiles):
            its_frame, soma_numbers = _frame_for_box(frame, tile.outer)
            its_source = source.part(tile.outer)
            yield number, partial(score_region, its_source, its_frame, soma_numbers, tile, settings)

    regions = {}
    results = run_tasks(tasks(), client)
    for number, region in progress_bar(results, "joins", progress, total=len(tiles)):
        if isinstance(region, InputError):
            raise region
        regions[number] = region
    return merge_regions([regions[number] for number in range(len(tiles))])


def region_tiles(nodes: NodeCounts, shape: Sequence[int]) -> Iterator[Tile]:
    """Yield regions whose cores fill the volume, each with at most `REGION_NODES` if possible.

    A box with more is halved at the median node of its longest extent, as in a k-d tree.
    """
    whole: Box = tuple(slice(0, size) for size in shape)
    waiting = [(whole, np.arange(len(nodes.indices)))]  # boxes, each with the rows of its cubes
    while waiting:
        box, rows = waiting.pop()
        extents = np.ptp(nodes.indices[rows], axis=0)
        if nodes.counts[rows].sum() <= REGION_NODES or not extents.any():
            yield Tile.around(box, HALO_VOX, shape)
            continue
        axis = int(extents.argmax())
        along = nodes.indices[rows, axis]
        weights = nodes.counts[rows] + 1e-9
        median = np.quantile(along, 0.5, weights=weights, method="inverted_cdf")
        cut = min(int(median) + 1, along.max())
        upper = slice(cut * nodes.side, box[axis].stop)
        lower = slice(box[axis].start, cut * nodes.side)
        waiting.append(((*box[:axis], upper, *box[axis + 1 :]), rows[along >= cut]))
        waiting.append(((*box[:axis], lower, *box[axis + 1 :]), rows[along < cut]))


def _frame_for_box(frame: Frame, box: Box) -> tuple[Frame, np.ndarray]:
    """Return a light frame with only the somas that reach into a box, and those somas' numbers."""
    somas = frame.somas
    reaches_in = np.bincount(somas.owner, is_within(somas.filling, box), len(somas)) > 0
    reaches_in |= is_within(somas.centres, box)  # a user's point on a neurite has no filling
    light = replace(frame, somas=somas.select(reaches_in), trails=Curves.join([]))
    return light, np.flatnonzero(reaches_in)
