"""Many polylines in one array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurecon.graphs.groups import positions_in_groups
from gpurecon.graphs.traversal import chain_order

TANGENT_PAIRS = ((0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2))  # whose products give a line's direction

# The columns of `Curves.values`, which work folders store in this order.
VALUE_NAMES = ("strength", "radius", "contrast", "fork_probability", "alignment")
STRENGTH_COLUMN, RADIUS_COLUMN, CONTRAST_COLUMN, FORK_COLUMN, ALIGNMENT_COLUMN = range(5)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to length 1 along the last axis; zero stays zero."""
    return vectors / np.maximum(norm(vectors), 1e-12)[..., None]


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return dot products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def norm(vectors: np.ndarray) -> np.ndarray:
    """Return lengths along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def normals(tangents: np.ndarray) -> np.ndarray:
    """Return (n, 2, 3) unit vectors across each tangent; the first lies in the image plane."""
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
    values : (n, 3) or (n, 5)
        At each node: `strength`, `radius` and `contrast`, and from a network that gives them also
        `fork_probability` and `alignment`. Read them by those names, and set them `with_values`.
    """

    points: np.ndarray
    curve: np.ndarray
    values: np.ndarray

    @classmethod
    def from_runs(
        cls, points: np.ndarray, keys: np.ndarray, values: np.ndarray | None = None
    ) -> Curves:
        """Make one polyline for each run of equal ``keys``."""
        curve = np.cumsum(np.diff(keys, prepend=keys[:1]) != 0)
        return cls(points, curve, np.ones((len(keys), 3)) if values is None else values)

    @classmethod
    def join(cls, parts: Sequence[Curves]) -> Curves:
        """Put the polylines of all ``parts`` one after another. Missing values are NaN."""
        parts = [cls(np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros((0, 3))), *parts]
        offsets = np.cumsum([0] + [len(part) for part in parts])
        width = max(part.values.shape[1] for part in parts)
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([p.curve + offset for p, offset in zip(parts, offsets, strict=False)]),
            np.concatenate([part._widened(width) for part in parts]),
        )

    def __len__(self) -> int:
        """Count the polylines, not the nodes."""
        return int(self.curve[-1]) + 1 if len(self.curve) else 0

    @property
    def strength(self) -> np.ndarray:
        """(n,) the distance field: 1 on a sure centreline, and 0 far from any."""
        return self.values[:, STRENGTH_COLUMN]

    @property
    def radius(self) -> np.ndarray:
        """(n,) the neurite's radius in voxels."""
        return self.values[:, RADIUS_COLUMN]

    @property
    def contrast(self) -> np.ndarray:
        """(n,) the neurite's height over its surroundings, as a share of the brightest signal."""
        return self.values[:, CONTRAST_COLUMN]

    @property
    def fork_probability(self) -> np.ndarray:
        """(n,) the network's probability of a fork, or NaN."""
        return self.cues[:, 0]

    @property
    def alignment(self) -> np.ndarray:
        """(n,) the squared cosine between the network's direction and the polyline, or NaN."""
        return self.cues[:, 1]

    @property
    def cues(self) -> np.ndarray:
        """(n, 2) `fork_probability` and `alignment`."""
        return self._widened(len(VALUE_NAMES))[:, [FORK_COLUMN, ALIGNMENT_COLUMN]]

    def with_values(self, **columns: np.ndarray | float) -> Curves:
        """Return a copy with some values replaced by name, as in ``with_values(radius=radii)``."""
        numbers = [VALUE_NAMES.index(name) for name in columns]
        needs_cues = max(numbers, default=0) >= FORK_COLUMN
        values = self._widened(len(VALUE_NAMES) if needs_cues else self.values.shape[1])
        for number, column in zip(numbers, columns.values(), strict=True):
            values[:, number] = column
        return Curves(self.points, self.curve, values)

    def without_cues(self) -> Curves:
        """Keep only `strength`, `radius` and `contrast`."""
        return Curves(self.points, self.curve, self.values[:, :FORK_COLUMN])

    def _widened(self, width: int) -> np.ndarray:
        """Return a copy of the values with columns of NaN added, up to ``width``."""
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
        rows, (first, last) = np.arange(len(self.curve)), self._ends_of_nodes
        return np.asarray(np.minimum(rows - first, last - rows))

    @cached_property
    def _ends_of_nodes(self) -> np.ndarray:
        """(2, n) rows of the first and the last node of each node's polyline."""
        return self.ends.T.take(self.curve, 1)

    @property
    def lengths(self) -> np.ndarray:
        """(curves,) the length of each polyline."""
        return np.diff(self.arc[self.ends])[:, 0]

    def shifted(self, rows: np.ndarray, by: np.ndarray | int) -> np.ndarray:
        """Return the rows ``by`` nodes further on, stopping at the ends of their polylines."""
        first, last = self._ends_of_nodes
        return np.minimum(np.maximum(rows + by, first[rows]), last[rows])

    def apart(self, first: np.ndarray, second: np.ndarray, nodes: float) -> np.ndarray:
        """Return whether rows lie on different polylines, or more than ``nodes`` apart on one."""
        return (self.curve[first] != self.curve[second]) | (np.abs(first - second) > nodes)

    def windows(self, reach: int) -> np.ndarray:
        """Return (n, 2 × reach + 1) rows: each node's, with its neighbours' on both sides."""
        return self.shifted(np.arange(len(self.curve))[:, None], np.arange(-reach, reach + 1))

    def tangents(self, span: int = 2) -> np.ndarray:
        """Return (n, 3) unit vectors towards higher rows, taken over ``span`` nodes either way."""
        rows = np.arange(len(self.curve))
        ahead, behind = (self.points.take(self.shifted(rows, by), 0) for by in (span, -span))
        return unit(ahead - behind)

    def headings(self, span: int, skip: int = 0) -> np.ndarray:
        """Return (curves, 2, 3) outward unit vectors, over ``span`` nodes, ``skip`` from an end."""
        inward = np.array([1, -1])
        skips = np.minimum(skip, np.diff(self.ends) // 3)
        near = self.shifted(self.ends, inward * skips)
        return unit(self.points[near] - self.points[self.shifted(near, inward * span)])

    def keep(self, nodes: np.ndarray) -> Curves:
        """Keep the nodes in a mask. A polyline breaks wherever some are left out."""
        keys = self.curve + np.cumsum(~nodes)
        return Curves.from_runs(self.points[nodes], keys[nodes], self.values[nodes])

    def without_single_nodes(self) -> Curves:
        """Drop the polylines that have only one node."""
        return self.keep((np.bincount(self.curve) > 1)[self.curve])

    def moved(self, offset: np.ndarray) -> Curves:
        """Add a (z, y, x) offset to every point."""
        return Curves(self.points + offset, self.curve, self.values)

    def linked(self, links: np.ndarray) -> Curves:
        """Chain polylines at (m, 2) pairs of ends. Polyline c has the ends 2c and 2c + 1."""
        rows, chain = self.linked_rows(links)
        return Curves(self.points[rows], chain, self.values[rows])

    def linked_rows(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row that each node of `linked` comes from, and its polyline there."""
        entry, chain = chain_order(len(self), links)
        counts = np.diff(self.ends)[entry // 2, 0] + 1
        part, position = positions_in_groups(counts)
        direction = 1 - 2 * (entry[part] % 2)  # one that is entered at its last node runs backward
        rows = self.ends.ravel()[entry[part]] + position * direction
        return rows, chain[part]

    def broken(self, after: np.ndarray) -> Curves:
        """Keep all nodes, but begin a new polyline after each of these rows."""
        breaks = np.bincount(after + 1, minlength=len(self.curve) + 1)[:-1]
        return Curves.from_runs(self.points, self.curve + breaks.cumsum(), self.values)

    def resampled(self, step: float = 1.0) -> Curves:
        """Space the nodes evenly, about ``step`` apart and at least two on each polyline."""
        if not len(self):
            return self
        lengths = self.lengths
        counts = np.maximum(np.round(lengths / step).astype(np.int64), 1) + 1
        curve, position = positions_in_groups(counts)
        arc = self.arc[self.ends[curve, 0]] + position * (lengths / (counts - 1))[curve]
        table = np.column_stack(
            [np.interp(arc, self.arc, column) for column in (*self.points.T, *self.values.T)]
        )
        return Curves(table[:, :3], curve, table[:, 3:])

    def smoothed(self, passes: int = 1) -> Curves:
        """Average the points with weights 1, 2, 1. The ends stay where they are."""
        points = self.points.copy()
        inner = 1 + np.flatnonzero(self.curve[2:] == self.curve[:-2])
        for _ in range(passes):
            points[inner] = (points[inner - 1] + 2 * points[inner] + points[inner + 1]) / 4
        return Curves(points, self.curve, self.values)
