"""From centrelines to trees. It needs no image, so it serves one block and a whole brain alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurecon.assembly import regions
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.merging import merged_trees
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.settling import settle
from gpurecon.assembly.tidy import finished
from gpurecon.structures.boxes import Box, is_within
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest

_CELL_VOX, _NODE_STEP = 64, 16  # how finely the cable is counted, to cut a volume into regions
_ROWS_AT_ONCE = 1 << 18  # bounds memory


def assemble_trees(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Forest:
    """Trees from centrelines.

    Parameters
    ----------
    curves
        As `find_centrelines` or `fuse_blocks` give them.
    shape
        The volume's (z, y, x) shape, or a `Frame` with its voxels' proportions and its somas.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Forest` in voxels. A soma is the root of its tree, with SWC type 1.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    if len(curves.curve) <= regions.REGION_NODES:
        settled = settle(curves, frame, settings)
        worth = np.append(settled.worth, np.full(len(frame.somas), np.inf))
        return finished(settled.solved(frame, settings), worth, frame, settings)
    places = curves.points[::_NODE_STEP].clip(0, np.subtract(frame.shape, 1))
    cells, counts = np.unique(places.astype(np.int64) // _CELL_VOX, axis=0, return_counts=True)
    parts = []
    for tile in regions.region_tiles(cells, _NODE_STEP * counts, _CELL_VOX, frame.shape):
        near, somas = regions.around(frame, tile.outer)
        near = replace(near, trails=_within(frame.trails, tile.outer))
        parts.append(
            regions.settle_region(_within(curves, tile.outer), near, somas, tile, settings)
        )
    return merged_trees(parts, frame, settings)


def _within(curves: Curves, box: Box) -> Curves:
    """As `Curves.keep`, without its arrays of the whole length."""
    starts = range(0, len(curves.curve) + 1, _ROWS_AT_ONCE)
    found = (is_within(curves.points[start : start + _ROWS_AT_ONCE], box, 1) for start in starts)
    rows = np.concatenate([s + np.flatnonzero(f) for s, f in zip(starts, found, strict=True)])
    keys = curves.curve[rows] + rows - np.arange(len(rows))
    return Curves.from_runs(curves.points[rows], keys, curves.values[rows])
