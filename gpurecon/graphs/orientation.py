"""Giving a direction to every edge of a forest, or cutting it, at the least total cost."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.unrooted import HungForest

# What an edge is to one of its vertices. To the other it is the negative. These are also used as
# indices of an axis of length 3, on which OUT is the last.
IN, OUT, CUT = 1, -1, 0

# A state's cost over the cheapest of its vertex is capped at this, so that no weight underflows.
_COST_RANGE = 60.0


def cheapest_states(states: np.ndarray, costs: np.ndarray, forest: HungForest) -> np.ndarray:
    """Choose a state for each vertex of a forest, so that neighbours agree and the cost is least.

    This is dynamic programming: from the leaves up for the costs, and down for the choice.

    Parameters
    ----------
    states : (s, d)
        For each state, whether each of a vertex's d edges is `IN`, `OUT` or `CUT`.
    costs : (n, s)
        Of each state at each vertex.
    forest
        The n vertices and their edges. At a slot without an edge, any state will do.

    Returns
    -------
    The (n,) rows of ``states``.
    """
    neighbours, count = forest.neighbours, len(forest.neighbours)
    above, levels = forest.above, forest.levels
    tops, slot_upward, slot_from_above = levels[0], forest.slot_upward, forest.slot_from_above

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


def state_probabilities(states: np.ndarray, costs: np.ndarray, forest: HungForest) -> np.ndarray:
    """Return the (n, s) probability of each state, if a whole choice has that of exp(-cost).

    This is the sum-product algorithm. ``states`` and ``costs`` are as for `cheapest_states`.
    """
    count, slots = forest.neighbours.shape
    excess = costs - costs.min(1, keepdims=True)
    # From the leaves up, these become the weights of each state together with its whole subtree.
    weights = np.exp(-excess.clip(max=_COST_RANGE)) * np.isfinite(costs)
    # (slot, state, value of the edge): whether the state has that value, and its negative, there.
    values = np.array([CUT, IN, OUT])
    has_value = (states.T[..., None] == values).astype(np.float64)
    has_negative = (states.T[..., None] == -values).astype(np.float64)

    # (n, slot, value): the weight of the subtree below each slot, for each value at its upper end.
    from_below = np.ones((count, slots, len(values)))
    by_value = np.ones((count, len(values)))  # the same, in the lower vertex's row
    every_slot = np.arange(slots)
    for depth, vertices in reversed(list(enumerate(forest.levels))):
        own = weights[vertices] * from_below[vertices][:, every_slot, states].prod(2)
        weights[vertices] = own = own / own.sum(1, keepdims=True)
        if depth:
            message = (own[:, None] @ has_negative[forest.slot_upward[vertices]])[:, 0]
            by_value[vertices] = message
            from_below[forest.above[vertices], forest.slot_from_above[vertices]] = message

    # From the tops down: a state's probability given its upward edge's value, times that value's.
    for vertices in forest.levels[1:]:
        of_above = weights[forest.above[vertices]]
        of_value = (of_above[:, None] @ has_value[forest.slot_from_above[vertices]])[:, 0]
        ratio = of_value / np.maximum(by_value[vertices], np.finfo(np.float64).tiny)
        weights[vertices] *= (has_negative[forest.slot_upward[vertices]] @ ratio[..., None])[..., 0]
    return np.asarray(weights)
