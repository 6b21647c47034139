"""Which blocks a neuron's cable leads into."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from gpurecon.assembly.coverage import Coverage
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.seeds import node_neurons
from gpurecon.graphs.traversal import adjacency, child_counts, parent_edges
from gpurecon.structures.curves import unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.tree_table import neuron_numbers
from gpurecon.tracing.blocks.fusion import OVERLAP_VOX

# A branch that leaves this near a face may be too short to show on this side of it.
_BESIDE_VOX = OVERLAP_VOX + 1
# Beyond a gap, as much again must be seen for the join model to judge what is there.
_GAPS_AHEAD = 2
HEADING_NODES = 7  # over which an end's direction is taken
_PRUNED_VOX = 3  # about the length of a spur that pruning takes off a join
_CORNERS = 2 * np.argwhere(np.ones((2, 2, 2))) - 1  # (8, 3)


@dataclass(frozen=True)
class Leads:
    """m places from which a neuron may go on into a block that has not been traced.

    Attributes
    ----------
    points : (m, 3)
        On the neuron, in working voxels. A place is repeated for each of its blocks.
    neuron : (m,) int
    blocks : (m, 3) int
    is_end : (m,) bool
        Whether the cable ends there, as opposed to passing near the block.
    """

    points: np.ndarray
    neuron: np.ndarray
    blocks: np.ndarray
    is_end: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence[Leads]) -> Leads:
        columns = ([getattr(part, column.name) for part in parts] for column in fields(cls))
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.neuron)

    def __getitem__(self, rows: np.ndarray) -> Leads:
        return Leads(*(getattr(self, column.name)[rows] for column in fields(self)))

    def count_ends(self) -> int:
        """Count the open ends."""
        return len(np.unique(self.points[self.is_end], axis=0))


@dataclass(frozen=True)
class LeadFinder:
    """Finds the leads out of the ``coverage`` of a volume, across gaps of up to ``gap_vox``."""

    coverage: Coverage
    shape: Sequence[int]
    gap_vox: float

    def of_trees(self, trees: Forest, frame: Frame, likely_joins: np.ndarray) -> Leads:
        """Return the leads of each neuron. One that has none left gets those of its trials.

        ``likely_joins`` are given by the (m, 2, 3) points of their two sides.
        """
        somas = frame.somas.select(frame.somas.neuron > 0)
        at_somas = self.around(somas.filling, somas.neuron[somas.owner])
        own = Leads.concatenate([at_somas, self._of_nodes(trees, node_neurons(trees))])
        on_trial = _neurons_on_trial(trees, likely_joins)
        trials = self._of_nodes(trees, on_trial[trees.tree_labels()])
        return Leads.concatenate([own, trials[~np.isin(trials.neuron, own.neuron)]])

    def _of_nodes(self, trees: Forest, neuron: np.ndarray) -> Leads:
        """Return the leads of the whole trees whose nodes have a ``neuron`` above 0."""
        trees, neuron = trees.select(neuron > 0), neuron[neuron > 0]
        child, parent = parent_edges(trees.parent).T
        any_child = np.full(len(trees), -1)
        any_child[parent] = child
        children, is_root = child_counts(trees.parent), trees.parent < 0
        leads = [self.beside(trees.points, neuron)]
        for is_end, inward in (
            (~is_root & (children == 0), trees.parent),
            (is_root & (children == 1) & ~trees.is_soma, any_child),
        ):
            ends = np.flatnonzero(is_end)
            headings = _headings(trees.points, ends, inward)
            leads.append(self.ahead(trees.points[ends], headings, neuron[ends]))
        return Leads.concatenate(leads)

    def beside(self, points: np.ndarray, neuron: np.ndarray) -> Leads:
        """Return the leads into the blocks that nodes lie in or pass closely."""
        return self._leads(points, neuron, points[:, None], _BESIDE_VOX)

    def ahead(self, tips: np.ndarray, headings: np.ndarray, neuron: np.ndarray) -> Leads:
        """Return the leads into the blocks that ends point at, across a gap."""
        distances = np.arange(0, _GAPS_AHEAD * self.gap_vox + 1, 2 * _BESIDE_VOX)
        probes = tips[:, None] + distances[:, None] * headings[:, None]
        return self._leads(tips, neuron, probes, _BESIDE_VOX, is_end=True)

    def around(self, points: np.ndarray, neuron: np.ndarray) -> Leads:
        """Return the leads into the blocks where a stem from seeds or somas may begin."""
        reach = min(max(self.gap_vox, _BESIDE_VOX), self.coverage.size / 2)
        return self._leads(points, neuron, points[:, None], reach)

    def _leads(
        self,
        points: np.ndarray,
        neuron: np.ndarray,
        probes: np.ndarray,
        reach: float,
        is_end: bool = False,
    ) -> Leads:
        """Return a lead for each untraced block within ``reach`` of a point's (k, 3) ``probes``."""
        found = []
        for corner in reach * _CORNERS:
            places = (probes + corner).clip(0, np.subtract(self.shape, 1))
            blocks = ((places + 0.5) // self.coverage.size).astype(np.int64)  # (points, k, 3)
            row, probe = np.nonzero(~self.coverage.holds(blocks))
            found.append(np.column_stack([row, blocks[row, probe]]))
        table = np.unique(np.concatenate(found), axis=0)
        rows = table[:, 0]
        return Leads(points[rows], neuron[rows], table[:, 1:], np.full(len(rows), is_end))


def _neurons_on_trial(trees: Forest, likely_joins: np.ndarray) -> np.ndarray:
    """Return for each tree without a seed or a soma the neuron that it may belong to, or 0.

    That is the nearest one along a chain of ``likely_joins``, given by their (m, 2, 3) points.
    """
    tree, neuron = trees.tree_labels(), neuron_numbers(trees)
    is_free = (neuron == 0) & (np.bincount(tree, trees.is_soma) == 0)
    # A side that was pruned counts for the nearest cable, and without any, its join is left out.
    distance, nodes = KDTree(trees.points).query(likely_joins, distance_upper_bound=_PRUNED_VOX)
    pairs = tree[nodes[np.isfinite(distance).all(1)]]
    steps = np.vstack([pairs, pairs[:, ::-1]])
    source = dijkstra(
        adjacency(len(neuron), steps[is_free[steps[:, 1]]]),
        indices=np.flatnonzero(neuron),
        unweighted=True,
        return_predecessors=True,
        min_only=True,
    )[2]
    return np.where(is_free & (source >= 0), neuron[source.clip(0)], 0)


def _headings(points: np.ndarray, ends: np.ndarray, inward: np.ndarray) -> np.ndarray:
    """Return the direction in which ends point. ``inward`` is each node's next one, or -1."""
    behind = ends
    for _ in range(HEADING_NODES):
        behind = np.where(inward[behind] < 0, behind, inward[behind])
    return unit(points[ends] - points[behind])
