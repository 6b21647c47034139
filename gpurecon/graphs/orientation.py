"""Giving a direction to every edge of a forest, or cutting it, at the least total cost."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.traversal import component_labels, orient, sum_to_root

IN, OUT, CUT = 1, -1, 0  # an edge as one vertex sees it; the other sees the negative


def cheapest_ways(ways: np.ndarray, costs: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """One way for each vertex of a forest, such that neighbours agree, at the least total cost.

    Parameters
    ----------
    ways : (w, d)
        In each way, the state of the edge to each of a vertex's neighbours in turn.
    costs : (n, w)
        Of each way at each vertex.
    neighbours : (n, d)
        Or -1, for which any state will do.
    """
    count = len(neighbours)
    vertex, slot = np.nonzero(neighbours >= 0)
    edges = np.column_stack([vertex, neighbours[vertex, slot]])
    roots = np.unique(component_labels(count, edges), return_index=True)[1]
    above, order = orient(count, edges, roots)
    depth = sum_to_root(above, np.ones(count, np.int64))[order]
    levels = np.split(order, np.flatnonzero(np.diff(depth)) + 1)
    upward = (neighbours == above[:, None]).argmax(1)
    downward = (neighbours[above] == np.arange(count)[:, None]).argmax(1)

    # Columns are indexed by the state of the edge to the parent, as the vertex sees it.
    least, best = np.zeros((count + 1, 3)), np.zeros((count, 3), np.int8)
    barred = np.where(ways.T[:, None] == np.array([CUT, IN, OUT])[:, None], 0, np.inf)

    def totals(rows: np.ndarray) -> np.ndarray:
        """With all that lies below. The parent's row of `least` is still zero."""
        return costs[rows] + least[neighbours[rows, None], -ways].sum(2)

    for rows in reversed(levels[1:]):
        by_state = totals(rows)[:, None] + barred[upward[rows]]
        least[rows], best[rows] = by_state.min(2), by_state.argmin(2)
    chosen = np.zeros(count, np.int64)
    chosen[roots] = totals(roots).argmin(1)
    for rows in levels[1:]:
        chosen[rows] = best[rows, -ways[chosen[above[rows]], downward[rows]]]
    return chosen
