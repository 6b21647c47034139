"""Where the assembly gets its centrelines from: one set in memory, or the blocks of a volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.structures.boxes import Box, is_within
from gpurecon.structures.curves import Curves

_COUNTING_CUBE_VOX = 64  # how finely the cable is counted, to cut a volume into regions
_COUNTED_STEP = 16  # every so many nodes are counted
_ROWS_AT_ONCE = 1 << 18  # bounds memory


@dataclass(frozen=True)
class NodeCounts:
    """About how many nodes lie in the cubes of ``side`` voxels at the (k, 3) grid ``indices``."""

    indices: np.ndarray
    counts: np.ndarray
    side: int


class CentrelineSource(Protocol):
    """The centrelines and trails of a volume, of which any part can be sent to a worker."""

    def total_nodes(self) -> int:
        """Count the centrelines' nodes."""

    def node_counts(self, shape: Sequence[int]) -> NodeCounts:
        """Say where the nodes lie in a volume of that shape."""

    def part(self, box: Box) -> CentrelineSource:
        """Return a smaller source with at least all that lies within a voxel of ``box``."""

    def load(self) -> Centrelines:
        """Return everything as one set."""


@dataclass(frozen=True)
class Centrelines:
    """One set of centrelines with their `Frame.trails`. It is the simplest `CentrelineSource`."""

    curves: Curves
    trails: Curves

    def total_nodes(self) -> int:
        return len(self.curves.curve)

    def node_counts(self, shape: Sequence[int]) -> NodeCounts:
        points = self.curves.points[::_COUNTED_STEP].clip(0, np.subtract(shape, 1))
        cubes = points.astype(np.int64) // _COUNTING_CUBE_VOX
        indices, counts = np.unique(cubes, axis=0, return_counts=True)
        return NodeCounts(indices, _COUNTED_STEP * counts, _COUNTING_CUBE_VOX)

    def part(self, box: Box) -> Centrelines:
        return Centrelines(_near_box(self.curves, box), _near_box(self.trails, box))

    def load(self) -> Centrelines:
        return self

    def placed_in(self, frame: Frame) -> Frame:
        """Return the frame with these trails."""
        return replace(frame, trails=self.trails)


def _near_box(curves: Curves, box: Box) -> Curves:
    """Keep the nodes within a voxel of a box, without any array as long as all the nodes."""
    found = []
    for start in range(0, len(curves.curve) + 1, _ROWS_AT_ONCE):
        is_near = is_within(curves.points[start : start + _ROWS_AT_ONCE], box, 1)
        found.append(start + np.flatnonzero(is_near))
    rows = np.concatenate(found)
    skipped_before = rows - np.arange(len(rows))  # a polyline breaks wherever this grows
    keys = curves.curve[rows] + skipped_before
    return Curves.from_runs(curves.points[rows], keys, curves.values[rows])
