"""Pairing things off at least cost, with LAPJV."""

from __future__ import annotations

import lap
import numpy as np
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import adjacency, component_labels

_LARGEST_DENSE = 600  # items; above it the sparse solver is used


def pair_off(pairs: np.ndarray, costs: np.ndarray, no_link_cost: float) -> np.ndarray:
    """Choose among candidate pairs so that no item is used twice.

    Parameters
    ----------
    pairs : (m, 2) int
        Each candidate once, between two different items.
    costs : (m,)
        What each of a pair's two items pays for the link.
    no_link_cost
        What an item pays for staying alone.

    Returns
    -------
    The rows of ``pairs`` that were chosen, in rising order.

    Each connected group of candidates is one assignment problem. Its solution may hold rings
    (a → b → c → a) besides mutual links; their items then take their cheapest free partners.
    """
    rows = np.flatnonzero(costs < no_link_cost)
    if not len(rows):
        return rows
    items, ends = np.unique(pairs[rows], return_inverse=True)
    ends, costs = ends.reshape(-1, 2), costs[rows]
    group = component_labels(len(items), ends)[ends[:, 0]]
    chosen = np.bincount(group)[group] == 1
    contested = np.flatnonzero(~chosen)
    for members in rows_by_label(group[contested]):
        links = contested[members]
        chosen[links] = _mutual_links(ends[links], costs[links], no_link_cost)

    taken = np.zeros(len(items), bool)
    taken[ends[chosen]] = True
    free = np.flatnonzero(~taken[ends].any(1))
    for link in free[np.argsort(costs[free], kind="stable")]:
        if not taken[ends[link]].any():
            chosen[link] = taken[ends[link]] = True
    return rows[chosen]


def _mutual_links(ends: np.ndarray, costs: np.ndarray, no_link_cost: float) -> np.ndarray:
    """Solve one group's assignment, and mark the pairs whose items were given one another."""
    items = np.unique(ends)
    (first, second), count = np.searchsorted(items, ends).T, len(items)
    diagonal = np.arange(count)  # an item that is assigned to itself stays alone
    entries = np.concatenate([first, second, diagonal]), np.concatenate([second, first, diagonal])
    values = np.concatenate([costs, costs, np.full(count, no_link_cost)])
    if count <= _LARGEST_DENSE:
        matrix = np.full((count, count), no_link_cost * (count + 1.0))
        matrix[entries] = values
        partner = lap.lapjv(matrix)[1]
    else:  # SciPy's sparse LAPJV reads 0 as "no edge", and can cycle on rounding errors
        whole = 1 + np.round(values * (1e6 / no_link_cost))
        partner = min_weight_full_bipartite_matching(
            adjacency(count, np.column_stack(entries), whole)
        )[1]
    return (partner[first] == second) & (partner[second] == first)
