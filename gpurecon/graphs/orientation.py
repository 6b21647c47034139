"""Giving a direction to every edge of a forest, or cutting it, at the least total cost."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.unrooted import Hanging, HungForest
from gpurecon.runtime.compiled import compiled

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
    chosen = np.zeros(len(costs), np.int64)
    _choose_states(states, np.array(costs, np.float64), forest.hanging, chosen)
    return chosen


@compiled
def _choose_states(
    states: np.ndarray, costs: np.ndarray, hanging: Hanging, chosen: np.ndarray
) -> None:
    """Fill ``chosen``. The ``costs`` become those of each state together with its whole subtree."""
    # For each vertex and each value of its upward edge: its cheapest state.
    best_state = np.zeros((len(costs), 3), np.int64)
    least = np.empty(3)
    for vertex in hanging.tops_first[::-1]:
        above = hanging.above[vertex]
        least[CUT] = least[IN] = least[OUT] = np.inf
        for state in range(len(states)):
            value = states[state, hanging.slot_upward[vertex]] if above >= 0 else CUT
            if costs[vertex, state] < least[value]:
                least[value], best_state[vertex, value] = costs[vertex, state], state
        if above >= 0:
            for state in range(len(states)):
                costs[above, state] += least[-states[state, hanging.slot_from_above[vertex]]]

    for vertex in hanging.tops_first:
        above = hanging.above[vertex]
        value = -states[chosen[above], hanging.slot_from_above[vertex]] if above >= 0 else CUT
        chosen[vertex] = best_state[vertex, value]


def state_probabilities(states: np.ndarray, costs: np.ndarray, forest: HungForest) -> np.ndarray:
    """Return the (n, s) probability of each state, if a whole choice has that of exp(-cost).

    This is the sum-product algorithm. ``states`` and ``costs`` are as for `cheapest_states`.
    """
    excess = costs - costs.min(1, keepdims=True)
    weights = np.exp(-excess.clip(max=_COST_RANGE)) * np.isfinite(costs)
    probabilities = np.ascontiguousarray(weights, np.float64)
    _pass_messages(states, probabilities, forest.hanging)
    return probabilities


@compiled
def _pass_messages(states: np.ndarray, weights: np.ndarray, hanging: Hanging) -> None:
    """Turn the (n, s) ``weights`` of the states into their probabilities."""
    # From the leaves up: the weight of each state together with its whole subtree, and their sums
    # for each value of the upward edge.
    of_subtree = np.zeros((len(weights), 3))
    for vertex in hanging.tops_first[::-1]:
        total = 0.0
        for state in range(len(states)):
            total += weights[vertex, state]
        for state in range(len(states)):
            weights[vertex, state] /= total
            of_subtree[vertex, states[state, hanging.slot_upward[vertex]]] += weights[vertex, state]
        above = hanging.above[vertex]
        if above >= 0:
            for state in range(len(states)):
                value = -states[state, hanging.slot_from_above[vertex]]
                weights[above, state] *= of_subtree[vertex, value]

    # From the tops down: a state's probability given its upward edge's value, times that value's.
    of_value = np.empty(3)
    for vertex in hanging.tops_first:
        above = hanging.above[vertex]
        if above < 0:
            continue
        of_value[CUT] = of_value[IN] = of_value[OUT] = 0
        for state in range(len(states)):
            of_value[-states[state, hanging.slot_from_above[vertex]]] += weights[above, state]
        for state in range(len(states)):
            value = states[state, hanging.slot_upward[vertex]]
            if weights[vertex, state] > 0:
                weights[vertex, state] = weights[vertex, state] / of_subtree[vertex, value]
                weights[vertex, state] *= of_value[value]
