"""The minimal information flow tree, MIFT (PointTree, eq. 52–53).

A signal that spreads from a neuron's root passes each fork without turning back. The flow of a
fork is the negative cosine of its turns. Where no root gives a tree a low flow, it holds more than
one neuron. The paper searches by re-rooting and splitting in turn; here one pass of dynamic
programming finds the roots and splits with the least total exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.forest import Forest
from gpurecon.graphs.traversal import best_rows, component_labels, orient
from gpurecon.tracing.branches import Branches
from gpurecon.tracing.curves import Curves, dot, unit
from gpurecon.tracing.ends import Ends
from gpurecon.tracing.settings import TraceSettings

_ARM_NODES = 10
_HUB_VOX = 5.0
_HUB_FORKS = 4
_HUB_BONUS = 0.7  # for each fork from the fourth on
_HUB_EVIDENCE = 10.0
_BUSH_VOX = 30.0
_BUSH_FORKS = 3
_BUSH_EVIDENCE = 0.5
_INNER_ROOT_COST = 0.5
_STUB_ROOT_COST = 3.0
_STUB_NODES = 12

_IN, _OUT, _CUT = 1, -1, 0  # how the signal passes an edge; its other vertex sees the negative


@dataclass(frozen=True)
class _Way:
    """One way for the signal to pass a vertex: its cost, and the state of each edge."""

    cost: float
    states: tuple[int, ...]


_PASSING = [_Way(0, (_IN, _OUT)), _Way(0, (_OUT, _IN))]


def minimal_flow_forest(
    curves: Curves,
    branches: Branches,
    shape: Sequence[int],
    settings: TraceSettings | None = None,
) -> Forest:
    """Trees in voxels, rooted and split so that their flow, and the evidence undone, is least.

    A place where many branches meet is taken for a soma, and preferred as a root. Next comes an
    end that leaves the volume of ``shape``.
    """
    settings = settings or TraceSettings()
    graph = _FlowGraph(curves, branches, shape, settings.flow_weight)
    ways = _cheapest_ways(graph.ways, graph.neighbours)
    kept = np.array([_CUT not in way.states for way in ways[2 * len(curves) :]], bool)
    edges = np.concatenate([curves.edges, np.column_stack([branches.tip, branches.host])[kept]])
    rows = np.concatenate([curves.ends.ravel(), branches.host])
    roots = rows[[_IN not in way.states for way in ways]]
    parent = orient(len(curves.curve), edges, roots)[0]
    return Forest(curves.points, parent, curves.radius, units="voxel")


class _FlowGraph:
    """Vertices are the curves' ends and then the forks; a fork's edges are back, on and aside."""

    def __init__(
        self, curves: Curves, branches: Branches, shape: Sequence[int], weight: float
    ) -> None:
        tips = curves.ends.ravel()
        rows = np.concatenate([tips, branches.host])
        place = np.concatenate([np.tile([-1, 1], len(curves)), np.zeros(len(branches.host))])
        order = np.lexsort((place, rows))
        along = np.column_stack([order[:-1], order[1:]])[np.diff(curves.curve[rows[order]]) == 0]
        self.neighbours: list[list[int]] = [[] for _ in rows]
        for first, second in along.tolist():
            self.neighbours[first].append(second)
            self.neighbours[second].append(first)
        side = np.searchsorted(tips, branches.tip)
        for fork, tip in enumerate(side.tolist(), len(tips)):
            self.neighbours[fork].append(tip)
            self.neighbours[tip].append(fork)

        ends = Ends.of(curves)
        root_costs = _INNER_ROOT_COST * ~ends.leaving(shape)
        # Two neurites that end side by side look like a fork on a very short stem.
        stem = np.abs(rows[[others[0] for others in self.neighbours[: len(tips)]]] - tips)
        root_costs += _STUB_ROOT_COST * np.clip(1.5 - stem / _STUB_NODES, 0, 1)
        inward = curves.shifted(tips, np.tile([3, -3], len(curves)))
        root_costs -= 0.05 * np.tanh(curves.radius[inward] / 4)  # neurites taper away from a root
        self.ways = [
            [_Way(0, (_IN,)), _Way(cost, (_OUT,))]
            if len(neighbours) == 1
            else [*_PASSING, _Way(0, (_IN, _CUT)), _Way(cost, (_OUT, _CUT))]
            for cost, neighbours in zip(root_costs.tolist(), self.neighbours, strict=False)
        ]
        self.ways += _fork_ways(curves, branches, side, weight)


def _fork_ways(
    curves: Curves, branches: Branches, side: np.ndarray, weight: float
) -> list[list[_Way]]:
    sites = curves.points[branches.host]
    far = [curves.shifted(branches.host, step) for step in (-_ARM_NODES, _ARM_NODES)]
    far.append(curves.shifted(branches.tip, _ARM_NODES * (1 - 2 * (side % 2))))
    chords = curves.points[np.column_stack(far)] - sites[:, None]
    # The direction of a short arm is mostly noise, so it counts for less.
    arms = unit(chords) * np.minimum(dot(chords, chords) / (0.7 * _ARM_NODES) ** 2, 1)[:, :, None]
    flows = dot(arms, arms.sum(1, keepdims=True) - arms)  # eq. 53, for each arm as the inlet
    crowd = KDTree(sites).query_ball_point(sites, _HUB_VOX, return_length=True)
    in_hub = crowd >= _HUB_FORKS
    flows = weight * (flows - flows.min(1, keepdims=True)) * ~in_hub[:, None]
    evidence = branches.evidence + _HUB_EVIDENCE * in_hub
    # In a bushy arbor, twigs point every way and a contact is nearly always a real fork.
    nearby = KDTree(sites).query_ball_point(sites, _BUSH_VOX, return_length=True)
    evidence += _BUSH_EVIDENCE * np.maximum(nearby - _BUSH_FORKS, 0)
    ways = [
        [
            _Way(back, (_IN, _OUT, _OUT)),
            _Way(on, (_OUT, _IN, _OUT)),
            _Way(aside, (_OUT, _OUT, _IN)),
            _Way(undo, (_IN, _OUT, _CUT)),
            _Way(undo, (_OUT, _IN, _CUT)),
        ]
        for (back, on, aside), undo in zip(flows.tolist(), evidence.tolist(), strict=True)
    ]
    hubs = np.flatnonzero(in_hub)
    pairs = KDTree(sites[hubs]).query_pairs(4 * _HUB_VOX, output_type="ndarray")
    for fork in hubs[best_rows(component_labels(len(hubs), pairs), -crowd[hubs])]:
        bonus = _HUB_BONUS * (crowd[fork] - _HUB_FORKS + 1)
        ways[fork].append(_Way(-bonus, (_OUT, _OUT, _OUT)))
    return ways


def _cheapest_ways(ways: list[list[_Way]], neighbours: list[list[int]]) -> list[_Way]:
    """One way for each vertex of a forest, such that neighbours agree, at the least total cost."""
    edges = [(vertex, other) for vertex, others in enumerate(neighbours) for other in others]
    pairs = np.array(edges, np.int64).reshape(-1, 2)
    roots = np.unique(component_labels(len(ways), pairs), return_index=True)[1]
    above, order = (array.tolist() for array in orient(len(ways), pairs, roots))
    # best[vertex][state]: the subtree's cost and the vertex's way, given its edge to the parent.
    best: list[dict[int, tuple[float, _Way]]] = [{} for _ in ways]
    for vertex in reversed(order):
        for way in ways[vertex]:
            cost, upward = way.cost, _IN
            for other, state in zip(neighbours[vertex], way.states, strict=True):
                if other == above[vertex]:
                    upward = state
                else:
                    cost += best[other][-state][0]
            if upward not in best[vertex] or cost < best[vertex][upward][0]:
                best[vertex][upward] = cost, way
    chosen = {root: best[root][_IN][1] for root in roots.tolist()}
    for vertex in order:
        for other, state in zip(neighbours[vertex], chosen[vertex].states, strict=True):
            if other != above[vertex]:
                chosen[other] = best[other][-state][1]
    return [chosen[vertex] for vertex in range(len(ways))]
