"""Many polylines in one array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurecon.graphs.traversal import chain_order

TANGENT_PAIRS = ((0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2))  # whose products give a line's direction
_WITH_CUES = 5  # columns of values


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors scaled to length 1 along the last axis; zero stays zero."""
    return vectors / np.maximum(norm(vectors), 1e-12)[..., None]


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def normals(tangents: np.ndarray) -> np.ndarray:
    """(n, 2, 3) unit vectors across each tangent; the first lies in the image plane."""
    level = unit(np.cross(tangents, (1.0, 0, 0)) + np.array([0, 0, 1e-9]))
    return np.stack([level, np.cross(tangents, level)], 1)


@dataclass(frozen=True)
class Curves:
    """Unbranched polylines, one after another.

    Attributes
    ----------
    points : (n, 3)
        As z, y, x in voxels.
    curve : (n,) int
        The polyline of each node, rising from 0 without gaps.
    values : (n, 3)
        At each node: the field (`strength`), the neurite's `radius` in voxels, and its `contrast`
        as a share of the brightest structures'. Two more columns may hold the network's `cues`.
    """

    points: np.ndarray
    curve: np.ndarray
    values: np.ndarray

    @classmethod
    def from_runs(
        cls, points: np.ndarray, keys: np.ndarray, values: np.ndarray | None = None
    ) -> Curves:
        """One polyline for each run of equal ``keys``."""
        curve = np.cumsum(np.diff(keys, prepend=keys[:1]) != 0)
        return cls(points, curve, np.ones((len(keys), 3)) if values is None else values)

    @classmethod
    def join(cls, parts: Sequence[Curves]) -> Curves:
        """All polylines of ``parts``, in order."""
        parts = [cls(np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros((0, 3))), *parts]
        offsets = np.cumsum([0] + [len(part) for part in parts])
        width = max(part.values.shape[1] for part in parts)
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([p.curve + offset for p, offset in zip(parts, offsets, strict=False)]),
            np.concatenate([part._widened(width) for part in parts]),
        )

    def __len__(self) -> int:
        return int(self.curve[-1]) + 1 if len(self.curve) else 0

    @property
    def strength(self) -> np.ndarray:
        return self.values[:, 0]

    @property
    def radius(self) -> np.ndarray:
        return self.values[:, 1]

    @property
    def contrast(self) -> np.ndarray:
        return self.values[:, 2]

    @property
    def cues(self) -> np.ndarray:
        """(n, 2) the network's probability of a fork, and its direction's agreement; or NaN."""
        return self._widened(_WITH_CUES)[:, 3:]

    def _widened(self, width: int) -> np.ndarray:
        missing = width - self.values.shape[1]
        return np.column_stack([self.values, np.full((len(self.values), missing), np.nan)])

    @cached_property
    def ends(self) -> np.ndarray:
        """(curves, 2) rows of each polyline's first and last node."""
        bounds = np.searchsorted(self.curve, np.arange(len(self) + 1))
        return np.column_stack([bounds[:-1], bounds[1:] - 1])

    @cached_property
    def edges(self) -> np.ndarray:
        """(m, 2) rows of successive nodes."""
        first = np.flatnonzero(self.curve[1:] == self.curve[:-1])
        return np.column_stack([first, first + 1])

    @cached_property
    def arc(self) -> np.ndarray:
        """(n,) distance along the polylines, running on from one to the next after a gap of 1."""
        steps = np.ones(len(self.curve))
        steps[self.edges[:, 1]] = norm(np.diff(self.points, axis=0))[self.edges[:, 0]]
        return steps.cumsum()

    @cached_property
    def to_ends(self) -> np.ndarray:
        """(n,) how many nodes each lies from the nearer end of its polyline."""
        return np.abs(self.ends[self.curve] - np.arange(len(self.curve))[:, None]).min(1)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.arc[self.ends])[:, 0]

    def shifted(self, rows: np.ndarray, by: np.ndarray | int) -> np.ndarray:
        """The rows ``by`` nodes further on, stopping at the ends of their polylines."""
        ends = self.ends.take(self.curve[rows], 0)
        return np.minimum(np.maximum(rows + by, ends[..., 0]), ends[..., 1])

    def apart(self, first: np.ndarray, second: np.ndarray, nodes: float) -> np.ndarray:
        """Whether rows lie on different polylines, or more than ``nodes`` apart on one."""
        return (self.curve[first] != self.curve[second]) | (np.abs(first - second) > nodes)

    def tangents(self, span: int = 2) -> np.ndarray:
        rows = np.arange(len(self.curve))
        ahead, behind = (self.points.take(self.shifted(rows, by), 0) for by in (span, -span))
        return unit(ahead - behind)

    def headings(self, span: int, skip: int = 0) -> np.ndarray:
        """(curves, 2, 3) outward directions at the ends, over ``span`` nodes after ``skip``."""
        inward = np.array([1, -1])
        skips = np.minimum(skip, np.diff(self.ends) // 3)
        near = self.shifted(self.ends, inward * skips)
        return unit(self.points[near] - self.points[self.shifted(near, inward * span)])

    def keep(self, nodes: np.ndarray) -> Curves:
        """The nodes in a mask; a polyline breaks wherever some are left out."""
        keys = self.curve + np.cumsum(~nodes)
        return Curves.from_runs(self.points[nodes], keys[nodes], self.values[nodes])

    def linked(self, links: np.ndarray) -> Curves:
        """Joined at the (m, 2) pairs of ends; end e is end ``e % 2`` of polyline ``e // 2``."""
        rows, chain = self.linked_rows(links)
        return Curves(self.points[rows], chain, self.values[rows])

    def linked_rows(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row that each node of `linked` comes from, and its polyline there."""
        entry, chain = chain_order(len(self), links)
        counts = np.diff(self.ends)[entry // 2, 0] + 1
        part = np.repeat(np.arange(len(entry)), counts)
        place = np.arange(len(part)) - (counts.cumsum() - counts)[part]
        rows = self.ends.ravel()[entry[part]] + place * (1 - 2 * (entry[part] % 2))
        return rows, chain[part]

    def broken(self, after: np.ndarray) -> Curves:
        """The same nodes, with a new polyline beginning after each of these rows."""
        breaks = np.bincount(after + 1, minlength=len(self.curve) + 1)[:-1]
        return Curves.from_runs(self.points, self.curve + breaks.cumsum(), self.values)

    def resampled(self, step: float = 1.0) -> Curves:
        """The same polylines with evenly spaced nodes, at least two each."""
        if not len(self):
            return self
        lengths = self.lengths
        counts = np.maximum(np.round(lengths / step).astype(np.int64), 1) + 1
        curve = np.repeat(np.arange(len(self)), counts)
        place = np.arange(len(curve)) - (counts.cumsum() - counts)[curve]
        arc = self.arc[self.ends[curve, 0]] + place * (lengths / (counts - 1))[curve]
        table = np.column_stack(
            [np.interp(arc, self.arc, column) for column in (*self.points.T, *self.values.T)]
        )
        return Curves(table[:, :3], curve, table[:, 3:])

    def smoothed(self, passes: int = 1) -> Curves:
        """Averaged with weights 1, 2, 1. The ends stay where they are."""
        points = self.points.copy()
        inner = 1 + np.flatnonzero(self.curve[2:] == self.curve[:-2])
        for _ in range(passes):
            points[inner] = (points[inner - 1] + 2 * points[inner] + points[inner + 1]) / 4
        return Curves(points, self.curve, self.values)
