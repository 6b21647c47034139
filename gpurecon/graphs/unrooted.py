"""Sums over forests that have no roots, in which each vertex lists its few neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpurecon.graphs.traversal import component_labels, orient, sum_beyond, sum_to_root
from gpurecon.runtime.compiled import compiled


class Hanging(NamedTuple):
    """What a compiled loop needs of a `HungForest`, as it cannot take that class itself.

    ``tops_first`` lists the vertices by rising depth. The other three are that class's attributes.
    """

    tops_first: np.ndarray
    above: np.ndarray
    slot_upward: np.ndarray
    slot_from_above: np.ndarray


@dataclass(frozen=True)
class HungForest:
    """An unrooted forest of n vertices, with each tree hung from one of them to order the work.

    A vertex has d *slots* for edges.

    Attributes
    ----------
    neighbours : (n, d)
        The vertex at the far end of each slot's edge, or -1.
    tree : (n,)
        The label of each vertex's tree.
    above : (n,)
        The next vertex towards its tree's top, or -1 at a top.
    depth : (n,)
        The number of edges from the top.
    slot_upward, slot_from_above : (n,)
        The slot of the edge to ``above``, at this vertex and at that one.
    """

    neighbours: np.ndarray
    tree: np.ndarray
    above: np.ndarray
    depth: np.ndarray
    slot_upward: np.ndarray
    slot_from_above: np.ndarray

    @classmethod
    def of(cls, neighbours: np.ndarray) -> HungForest:
        count = len(neighbours)
        vertex, slot = np.nonzero(neighbours >= 0)
        edges = np.column_stack([vertex, neighbours[vertex, slot]])
        tree = component_labels(count, edges)
        above = orient(count, edges, np.unique(tree, return_index=True)[1])[0]
        return cls(
            neighbours,
            tree,
            above,
            depth=sum_to_root(above, np.ones(count, np.int64)) - 1,
            slot_upward=(neighbours == above[:, None]).argmax(1),
            slot_from_above=(neighbours[above] == np.arange(count)[:, None]).argmax(1),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[HungForest]) -> HungForest:
        """Put the vertices of several forests one after another."""
        sizes = [len(part.above) for part in parts]
        first_rows = np.cumsum([0, *sizes[:-1]]).repeat(sizes)
        columns = ([getattr(part, column.name) for part in parts] for column in fields(cls))
        neighbours, tree, above, *unchanged = map(np.concatenate, columns)
        neighbours = np.where(neighbours < 0, -1, neighbours + first_rows[:, None])
        return cls(
            neighbours, tree + first_rows, np.where(above < 0, -1, above + first_rows), *unchanged
        )

    @cached_property
    def hanging(self) -> Hanging:
        """The arrays that a compiled loop needs to walk the trees."""
        tops_first = np.argsort(self.depth, kind="stable")
        return Hanging(tops_first, self.above, self.slot_upward, self.slot_from_above)

    def sums_beyond_edges(
        self, terms: np.ndarray, transmission: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Sum, for each slot of each vertex, the terms of all edges that lie that way.

        Parameters
        ----------
        terms : (n, d, c)
            What each edge adds, as seen from that vertex.
        transmission : (n, d)
            The factor by which an edge weakens the terms behind it. It is the same from both ends.
        weights : (n, d)
            A factor on each edge's own terms; by default 1.

        Returns
        -------
        (n, d, c) sums, which are 0 for a slot without an edge.
        """
        sums = np.zeros(terms.shape)
        weights = np.ones(transmission.shape) if weights is None else weights
        terms, weights, transmission = (
            np.ascontiguousarray(values, np.float64) for values in (terms, weights, transmission)
        )
        _fill_sums_beyond(self.hanging, terms, weights, transmission, sums)
        return sums

    def common_ancestors(self, pairs: np.ndarray) -> np.ndarray:
        """Return the highest vertex on the path between each of (m, 2) pairs in one tree."""
        return _common_ancestors(np.array(pairs, np.int64), self.depth, self._ancestors)

    @cached_property
    def _ancestors(self) -> np.ndarray:
        """(n, powers) each vertex's ancestor 1, 2, 4, ... edges above it, or else its top."""
        jumps = [np.where(self.above < 0, np.arange(len(self.above)), self.above)]
        while 2 ** len(jumps) <= self.depth.max():
            jumps.append(jumps[-1][jumps[-1]])
        return np.column_stack(jumps)

    def path_lengths(self, pairs: np.ndarray, tops: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Sum the (n, d) ``lengths`` of edges between pairs, given their `common_ancestors`."""
        upward = lengths[np.arange(len(lengths)), self.slot_upward] * (self.above >= 0)
        from_top = sum_to_root(self.above, upward)
        return np.asarray(from_top[pairs].sum(1) - 2 * from_top[tops])

    def path_counts(self, pairs: np.ndarray, tops: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return for each (n, d) edge the total weight of the pairs whose path passes it."""
        count = len(self.above)
        # A path passes the edge above a vertex if just one of its two ends lies below that edge.
        at_ends = np.bincount(pairs.ravel(), weights.repeat(2), count)
        passing = sum_beyond(self.above, at_ends - 2 * np.bincount(tops, weights, count)).clip(0)
        lower = np.flatnonzero(self.above >= 0)
        counts = np.zeros(self.neighbours.shape)
        counts[lower, self.slot_upward[lower]] = passing[lower]
        counts[self.above[lower], self.slot_from_above[lower]] = passing[lower]
        return counts


@compiled
def _common_ancestors(pairs: np.ndarray, depth: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    """Do `HungForest.common_ancestors`, by jumps whose lengths are powers of two."""
    tops = np.empty(len(pairs), np.int64)
    for row in range(len(pairs)):
        deeper, other = pairs[row, 0], pairs[row, 1]
        if depth[deeper] < depth[other]:
            deeper, other = other, deeper
        difference = depth[deeper] - depth[other]
        for power in range(ancestors.shape[1]):  # up to the same depth
            if difference >> power & 1:
                deeper = ancestors[deeper, power]
        for power in range(ancestors.shape[1] - 1, -1, -1):  # as high as the two stay apart
            if ancestors[deeper, power] != ancestors[other, power]:
                deeper, other = ancestors[deeper, power], ancestors[other, power]
        tops[row] = deeper if deeper == other else ancestors[deeper, 0]
    return tops


@compiled
def _fill_sums_beyond(
    hanging: Hanging,
    terms: np.ndarray,
    weights: np.ndarray,
    transmission: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill the zeroed ``sums`` of `HungForest.sums_beyond_edges`."""
    count, slots, columns = terms.shape
    # The edges are first taken from the leaves up, each as its upper vertex sees it. Then they are
    # taken from the tops down, each as its lower vertex sees it.
    for turn in range(2 * count):
        is_rising = turn < count
        lower = hanging.tops_first[count - 1 - turn if is_rising else turn - count]
        if hanging.above[lower] < 0:
            continue
        near, near_slot = hanging.above[lower], hanging.slot_from_above[lower]
        far, far_slot = lower, hanging.slot_upward[lower]
        if not is_rising:
            near, near_slot, far, far_slot = far, far_slot, near, near_slot
        # Beyond an edge lie the edge itself, and all that is beyond the far vertex's other edges.
        for column in range(columns):
            beyond = 0.0
            for slot in range(slots):
                if slot != far_slot:
                    beyond += sums[far, slot, column]
            own = terms[near, near_slot, column] * weights[near, near_slot]
            sums[near, near_slot, column] = own + transmission[near, near_slot] * beyond
