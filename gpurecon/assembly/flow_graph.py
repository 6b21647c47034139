"""The small graph on which MIFT is solved.

Its *vertices* are the ends of the centrelines, and then the two sides of each join. Each vertex
takes one of seven states, which says where a signal from the neuron's root comes from.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.graphs.orientation import CUT, IN, OUT
from gpurecon.graphs.unrooted import HungForest
from gpurecon.structures.curves import Curves

# A side of a join has three slots for edges: along its centreline to lower rows, to higher rows,
# and across the join. An end uses only the first, which leads into its centreline.
LOWER, HIGHER, ACROSS = range(3)
INSIDE = LOWER
STATES = np.array(
    [
        (IN, OUT, OUT),  # the signal comes from lower rows, and goes on across the join
        (OUT, IN, OUT),  # the same, from higher rows
        (OUT, OUT, IN),  # it comes across the join
        (IN, OUT, CUT),  # it comes from lower rows, and the join is cut
        (OUT, IN, CUT),  # the same, from higher rows
        (OUT, OUT, OUT),  # it starts here
        (OUT, OUT, OUT),  # it comes from a soma, through this end's stem
    ]
)
FROM_LOWER, FROM_HIGHER, FROM_ACROSS, CUT_FROM_LOWER, CUT_FROM_HIGHER, ROOT, FROM_SOMA = range(7)
FROM_INSIDE = FROM_LOWER  # at an end
CUT_STATES = [CUT_FROM_LOWER, CUT_FROM_HIGHER]


@dataclass(frozen=True)
class FlowGraph:
    """Some centrelines, with the joins that one round of MIFT decides on.

    Attributes
    ----------
    curves
        The centrelines.
    joins
        Those that are offered to MIFT. They connect centrelines, and must form no loop.
    stems
        The ends that may hang from a soma, each end at most once.
    waiting, rejected
        The further joins between centrelines: those that were not offered so far, and those that an
        earlier round has cut. They are only evidence.
    """

    curves: Curves
    joins: JoinGraph
    stems: JoinGraph
    waiting: JoinGraph
    rejected: JoinGraph

    @property
    def end_count(self) -> int:
        """The number of vertices that are ends."""
        return 2 * len(self.curves)

    @cached_property
    def vertex_nodes(self) -> np.ndarray:
        """(vertices,) the node at which each lies."""
        return np.concatenate([self.curves.ends.ravel(), self.joins.nodes.ravel()])

    @cached_property
    def stem_ends(self) -> np.ndarray:
        """(stems,) the vertex of each stem."""
        return np.searchsorted(self.curves.ends.ravel(), self.stems.nodes[:, 0])

    @cached_property
    def forest(self) -> HungForest:
        """The vertices with their edges."""
        curves, end_count, vertex_nodes = self.curves, self.end_count, self.vertex_nodes
        side_nodes = vertex_nodes[end_count:]

        # Several vertices may share an end's node. From the inside out, their order is forks, link,
        # end: a fork beyond the link would see its signal come from the wrong side. So a fork has
        # rank 0, a link 1 and the end 2, or the negatives of those at a centreline's first node.
        is_at_end = curves.ends[curves.curve[side_nodes]] == side_nodes[:, None]  # (sides, 2)
        outward = is_at_end @ (-1, 1)  # -1 at a first node, 1 at a last node, else 0
        rank_at_node = np.r_[np.tile([-2, 2], len(curves)), outward * self.joins.is_link.repeat(2)]
        order = np.lexsort((rank_at_node, vertex_nodes))

        is_same_centreline = np.diff(curves.curve[vertex_nodes[order]]) == 0
        lower, higher = order[:-1][is_same_centreline], order[1:][is_same_centreline]
        neighbours = np.full((len(vertex_nodes), 3), -1)
        neighbours[higher, LOWER] = lower
        neighbours[lower, np.where(lower < end_count, INSIDE, HIGHER)] = higher
        sides = np.arange(end_count, len(vertex_nodes))
        neighbours[sides, ACROSS] = sides ^ 1  # a join's sides are 2j and 2j + 1
        return HungForest.of(neighbours)

    def nearest_vertices(self, nodes: np.ndarray) -> np.ndarray:
        """Return for each node the vertex that is fewest rows away, which is on its centreline."""
        order = np.argsort(self.vertex_nodes, kind="stable")
        rows = self.vertex_nodes[order]
        after = np.searchsorted(rows, nodes)
        before = np.maximum(after - 1, 0)
        return order[np.where(nodes - rows[before] < rows[after] - nodes, before, after)]
