"""Giving a direction to every edge of a forest, or cutting it, at the least total cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpurecon.graphs.traversal import component_labels, orient

IN, OUT, CUT = 1, -1, 0  # an edge as one vertex sees it; the other sees the negative


class Way(NamedTuple):
    """One way to treat a vertex: its cost, and the state of the edge to each neighbour in turn."""

    cost: float
    states: tuple[int, ...]


def cheapest_ways(ways: Callable[[int], list[Way]], neighbours: list[list[int]]) -> list[Way]:
    """One way for each vertex of a forest, such that neighbours agree, at the least total cost.

    A vertex's ``ways`` are made when they are needed, as those of a whole brain would fill memory.
    """
    count = len(neighbours)
    edges = ((vertex, other) for vertex, others in enumerate(neighbours) for other in others)
    pairs = np.fromiter(edges, (np.int64, 2))
    roots = np.unique(component_labels(count, pairs), return_index=True)[1]
    above, order = (array.tolist() for array in orient(count, pairs, roots))
    # best[vertex][state]: the subtree's cost and the vertex's way, given its edge to the parent.
    best: list[dict[int, tuple[float, Way]]] = [{} for _ in neighbours]
    for vertex in reversed(order):
        for way in ways(vertex):
            cost, upward = way.cost, IN
            for other, state in zip(neighbours[vertex], way.states, strict=True):
                if other == above[vertex]:
                    upward = state
                else:
                    cost += best[other][-state][0]
            if upward not in best[vertex] or cost < best[vertex][upward][0]:
                best[vertex][upward] = cost, way
    chosen = {root: best[root][IN][1] for root in roots.tolist()}
    for vertex in order:
        for other, state in zip(neighbours[vertex], chosen[vertex].states, strict=True):
            if other != above[vertex]:
                chosen[other] = best[other][-state][1]
    return [chosen[vertex] for vertex in range(count)]
