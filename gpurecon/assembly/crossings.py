"""Deciding, wherever centrelines meet, which of them continue one another.

Inside a meeting the field of several neurites is one blob, and the columns there say little. So
each meeting is cut out as a zone, and the clean arms that enter it are paired off afresh.
"""

from __future__ import annotations

import heapq
from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.ends import HEADING_NODES, Ends
from gpurecon.assembly.gaps import nearest_other
from gpurecon.graphs.assignment import pair_off
from gpurecon.graphs.traversal import adjacency, component_labels
from gpurecon.structures.curves import Curves, dot, norm, unit

_TOUCH_VOX = 1.8
_END_TOUCH_VOX = 2.5
_MARGIN_NODES = 2
_SHORTEST_ARM_NODES = 3
_LONGEST_SHARED_NODES = 25
_WIDEST_ZONE_VOX = 45.0
_NO_PAIR_COST = 6.0
_LINKED_BONUS = 0.3
_STEM_OPPOSITION = 1.3  # the sum of the cosines against the other two arms


def untangle_crossings(curves: Curves, *, depth: float = 1.0) -> Curves:
    """Centrelines that run straight through crossings, and end on their parent at forks.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    depth
        A voxel's depth over its side.

    Returns
    -------
    `Curves`.
    """
    contacts = _contacts(curves)
    if not len(contacts):
        return curves
    zones = _Zones.around(curves, contacts, _near_contacts(curves, contacts))
    zones = _Zones.around(curves, contacts, zones.inside | _shared_stretches(curves, zones))
    zones = replace(zones, arms=replace(zones.arms, depth=depth))
    return _rejoin(curves, contacts, zones, _pair_arms(curves, zones))


def _contacts(curves: Curves) -> np.ndarray:
    """(m, 2) nodes that touch without being neighbours."""
    pairs = KDTree(curves.points).query_pairs(_TOUCH_VOX, output_type="ndarray")
    tips = curves.ends.ravel()
    met = np.column_stack([tips, nearest_other(curves, tips, _END_TOUCH_VOX)])
    pairs = np.concatenate([pairs[curves.apart(pairs[:, 0], pairs[:, 1], 6)], met[met[:, 1] >= 0]])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _near_contacts(curves: Curves, contacts: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(curves.curve), bool)
    margin = np.arange(-_MARGIN_NODES, _MARGIN_NODES + 1)
    inside[curves.shifted(contacts.reshape(-1, 1), margin)] = True
    pieces = curves.keep(~inside)
    short = np.bincount(pieces.curve) < _SHORTEST_ARM_NODES
    short[pieces.curve[np.isin(np.flatnonzero(~inside), curves.ends)]] = False  # a twig's tip
    inside[np.flatnonzero(~inside)[short[pieces.curve]]] = True
    return inside


@dataclass(frozen=True)
class _Zones:
    """The nodes ``inside`` zones, the ``pieces`` left between, and the arms: their cut ends."""

    inside: np.ndarray
    pieces: Curves
    arms: Ends
    end: np.ndarray  # of pieces
    door: np.ndarray  # the first node inside
    zone: np.ndarray

    @classmethod
    def around(cls, curves: Curves, contacts: np.ndarray, inside: np.ndarray) -> _Zones:
        pieces = curves.keep(~inside)
        rows = np.flatnonzero(~inside)[pieces.ends.ravel()]
        outward = np.tile([-1, 1], len(pieces))
        end = np.flatnonzero(curves.shifted(rows, outward) != rows)
        door = (rows + outward)[end]
        span = np.minimum(np.diff(pieces.ends)[end // 2, 0] + 2, HEADING_NODES)
        chord = curves.points[door] - curves.points[curves.shifted(door, -outward[end] * span)]
        arms = Ends(curves.points[door], unit(chord), np.maximum(norm(chord), 1))
        within = np.concatenate([contacts, curves.edges[inside[curves.edges].all(1)]])
        return cls(inside, pieces, arms, end, door, component_labels(len(inside), within)[door])


def _shared_stretches(curves: Curves, zones: _Zones) -> np.ndarray:
    """(n,) nodes between two forks that face each other: two neurites crossing at a low angle."""
    arms, zone = zones.arms, zones.zone
    pull = np.zeros((len(curves.curve), 3))
    np.add.at(pull, zone, arms.headings)
    opposed = -dot(arms.headings, pull[zone] - arms.headings)
    is_stem = (np.bincount(zone)[zone] == 3) & (opposed > _STEM_OPPOSITION)
    stems = np.bincount(zones.end[is_stem] // 2, minlength=len(zones.pieces))
    shared = (stems == 2) & (np.bincount(zones.pieces.curve) <= _LONGEST_SHARED_NODES)
    nodes = np.zeros(len(curves.curve), bool)
    nodes[~zones.inside] = shared[zones.pieces.curve]
    return nodes


def _pair_arms(curves: Curves, zones: _Zones) -> np.ndarray:
    """(m, 2) arms that are one neurite."""
    pairs = KDTree(zones.arms.points).query_pairs(_WIDEST_ZONE_VOX, output_type="ndarray")
    before = np.flatnonzero(
        (zones.end[:-1] % 2 == 1) & (np.diff(curves.curve[zones.door]) == 0)
    )  # arms that the columns had linked
    pairs = np.unique(np.concatenate([pairs, np.column_stack([before, before + 1])]), axis=0)
    pairs = pairs[(zones.zone[pairs[:, 0]] == zones.zone[pairs[:, 1]])]
    pairs = pairs[zones.end[pairs[:, 0]] // 2 != zones.end[pairs[:, 1]] // 2]
    linked = np.isin(pairs[:, 0], before) & (pairs[:, 1] == pairs[:, 0] + 1)
    costs = zones.arms.bending(pairs) + _LINKED_BONUS * ~linked
    costs[linked] = np.minimum(costs[linked], _NO_PAIR_COST - 0.5)
    return pairs[pair_off(pairs, costs, _NO_PAIR_COST)]


def _rejoin(curves: Curves, contacts: np.ndarray, zones: _Zones, pairs: np.ndarray) -> Curves:
    """Lead paired arms through their zone, and each other arm up to the nearest such route."""
    paths = _Paths(curves, contacts, zones.inside)
    door, end, first = zones.door.tolist(), zones.end.tolist(), 2 * len(zones.pieces)
    routes: list[list[int]] = []
    links: list[tuple[int, int]] = []
    used: set[int] = set()
    served = set(zones.zone[pairs[:, 0]].tolist())

    def add(route: list[int], *arms: int) -> None:
        links.extend((end[arm], first + 2 * len(routes) + side) for side, arm in enumerate(arms))
        routes.append(route)
        used.update(route)

    for one, other in pairs.tolist():
        add(paths.shortest(door[one], {door[other]}), one, other)
    alone = np.setdiff1d(np.arange(len(door)), pairs)
    for arm in alone[np.argsort(-zones.arms.spans[alone], kind="stable")].tolist():
        if zones.zone[arm] in served:
            route = paths.shortest(door[arm], used)
            add(route[:-1] or route, arm)
        else:
            served.add(zones.zone[arm])
            add(paths.along_own_curve(door[arm], 2 * (end[arm] % 2) - 1), arm)
    rows = np.array([row for route in routes for row in route], np.int64)
    keys = np.repeat(np.arange(len(routes)), [len(route) for route in routes])
    inner = Curves.from_runs(curves.points[rows], keys, curves.values[rows]).smoothed(2)
    joined = Curves.join([zones.pieces, inner, _crossbars(curves, zones.inside, rows)])
    return joined.linked(np.array(links, np.int64).reshape(-1, 2)).resampled()


def _crossbars(curves: Curves, inside: np.ndarray, routes: np.ndarray) -> Curves:
    """Stretches inside zones that no route runs along, such as the bar between two forks."""
    served = KDTree(curves.points[np.union1d(routes, np.flatnonzero(~inside))])
    rows = np.flatnonzero(inside)
    rows = rows[served.query(curves.points[rows])[0] > _TOUCH_VOX]
    bars = np.zeros(len(inside), bool)
    bars[curves.shifted(rows[:, None], np.arange(-1, 2))] = True
    return curves.keep(bars)


class _Paths:
    """Ways through zones, which keep to one centreline where they can."""

    def __init__(self, curves: Curves, contacts: np.ndarray, inside: np.ndarray) -> None:
        self.curves, self.inside = curves, inside
        along = curves.edges[inside[curves.edges].all(1)]
        edges = np.concatenate([along, contacts])
        costs = norm(curves.points[edges[:, 0]] - curves.points[edges[:, 1]]) + 1e-6
        costs[len(along) :] = 1 + 2 * costs[len(along) :]
        both = np.concatenate([edges, edges[:, ::-1]])
        self.graph = adjacency(len(inside), both, np.tile(costs, 2))

    def shortest(self, start: int, goals: Container[int]) -> list[int]:
        graph, before, queue = self.graph, {}, [(0.0, start, -1)]
        while True:
            cost, node, previous = heapq.heappop(queue)
            if node in before:
                continue
            before[node] = previous
            if node in goals:
                break
            span = slice(graph.indptr[node], graph.indptr[node + 1])
            steps = zip(graph.indices[span].tolist(), graph.data[span].tolist(), strict=True)
            for neighbour, step in steps:
                heapq.heappush(queue, (cost + step, neighbour, node))
        route = [node]
        while route[-1] != start:
            route.append(before[route[-1]])
        return route[::-1]

    def along_own_curve(self, start: int, step: int) -> list[int]:
        first, last = self.curves.ends[self.curves.curve[start]]
        route = [start]
        while first <= route[-1] + step <= last and self.inside[route[-1] + step]:
            route.append(route[-1] + step)
        return route
