"""Giving a direction to every edge of a forest, or cutting it, at the least total cost."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.traversal import component_labels, orient, sum_to_root

# What an edge is to one of its vertices. To the other it is the negative. These are also used as
# indices of an axis of length 3, on which OUT is the last.
IN, OUT, CUT = 1, -1, 0


def cheapest_states(states: np.ndarray, costs: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Choose a state for each vertex of a forest, so that neighbours agree and the cost is least.

    This is dynamic programming: from the leaves up for the costs, and down for the choice.

    Parameters
    ----------
    states : (s, d)
        For each state, whether each of a vertex's d edges is `IN`, `OUT` or `CUT`.
    costs : (n, s)
        Of each state at each vertex.
    neighbours : (n, d)
        The vertex at the far end of each edge; or -1, for which any state will do.

    Returns
    -------
    The (n,) rows of ``states``.
    """
    count = len(neighbours)
    vertex, slot = np.nonzero(neighbours >= 0)
    edges = np.column_stack([vertex, neighbours[vertex, slot]])
    # Each tree is hung from any one vertex. That only orders the work.
    tops = np.unique(component_labels(count, edges), return_index=True)[1]
    above, order = orient(count, edges, tops)
    depth = sum_to_root(above, np.ones(count, np.int64))[order]
    levels = np.split(order, np.flatnonzero(np.diff(depth)) + 1)
    slot_upward = (neighbours == above[:, None]).argmax(1)
    slot_from_above = (neighbours[above] == np.arange(count)[:, None]).argmax(1)

    # For each vertex and each value of its upward edge: the least cost of its subtree, and its
    # state for that. The extra row of zeros serves the neighbour -1.
    least = np.zeros((count + 1, 3))
    best_state = np.zeros((count, 3), np.int8)
    # (slot, value of the edge, state): 0 where the state has that value there, and else infinite.
    mismatch = np.where(states.T[:, None] == np.array([CUT, IN, OUT])[:, None], 0, np.inf)

    def subtree_costs(vertices: np.ndarray) -> np.ndarray:
        """Return (vertices, s) costs. The vertex above adds nothing, as its row is still zero."""
        return costs[vertices] + least[neighbours[vertices, None], -states].sum(2)

    for vertices in reversed(levels[1:]):
        by_edge_value = subtree_costs(vertices)[:, None] + mismatch[slot_upward[vertices]]
        least[vertices], best_state[vertices] = by_edge_value.min(2), by_edge_value.argmin(2)
    chosen = np.zeros(count, np.int64)
    chosen[tops] = subtree_costs(tops).argmin(1)
    for vertices in levels[1:]:
        edge_value = -states[chosen[above[vertices]], slot_from_above[vertices]]
        chosen[vertices] = best_state[vertices, edge_value]
    return chosen
