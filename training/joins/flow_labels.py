"""The right answers for the tree model: how far each state of MIFT's graph is from the truth."""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.flow_graph import (
    CUT_STATES,
    FROM_ACROSS,
    FROM_HIGHER,
    FROM_INSIDE,
    FROM_LOWER,
    FROM_SOMA,
    HIGHER,
    INSIDE,
    ROOT,
    STATES,
    FlowGraph,
)
from gpurecon.assembly.model.layers import DIRECT, SAME
from gpurecon.assembly.seeds import CERTAIN
from gpurecon.graphs.orientation import IN, OUT

from .labels import Labeller

# The truth is not always among the choices, as when a centreline changes from one neuron to
# another. So a wrong state is not forbidden, but penalised by these chosen log-odds.
_WRONG_JOIN = 20.0
_MISSED_STEM = 7.0
_FALSE_ROOT = 7.0
_DEBRIS_JOIN = 3.0
_INDIRECT_JOIN = 1.5  # where a neuron only touches itself; that is still better than a false root
_NEAR_ROOT_NODES = 12
_BACKWARD_EDGE = 4.0  # at most, for the stretch between two vertices
_BACKWARD_NODE = 0.25  # for each node that the signal passes towards the true root


def state_penalties(graph: FlowGraph, labeller: Labeller) -> np.ndarray:
    """Return (vertices, states) penalties, which are 0 for a state that agrees with the truth."""
    penalties = _direction_penalties(graph, labeller)
    penalties[:, ROOT] += _FALSE_ROOT * _is_fed_in_truth(graph.vertex_nodes, labeller)

    labels = labeller.join_labels(graph.joins)
    is_direct, is_same = labels[:, DIRECT] == 1, labels[:, SAME] == 1
    is_on_debris = labeller.anchors(graph.joins).min(1) < 0
    for_cutting = _WRONG_JOIN * is_direct
    for_keeping = _for_making(is_direct, is_same, is_on_debris)
    first_sides = penalties[graph.end_count :: 2]
    first_sides[:, CUT_STATES] += for_cutting[:, None]
    first_sides[:, [FROM_LOWER, FROM_HIGHER, FROM_ACROSS]] += for_keeping[:, None]

    labels = labeller.join_labels(graph.stems)
    is_given = graph.stems.score >= CERTAIN  # a user's point is right by definition
    is_direct, is_same = (labels[:, [DIRECT, SAME]] == 1).T | is_given
    is_on_debris = labeller.anchors(graph.stems)[:, 0] < 0
    penalties[graph.stem_ends, FROM_SOMA] += _for_making(is_direct, is_same, is_on_debris)
    penalties[graph.stem_ends[is_direct, None], [FROM_INSIDE, ROOT]] += _MISSED_STEM
    return penalties


def _for_making(is_direct: np.ndarray, is_same: np.ndarray, is_on_debris: np.ndarray) -> np.ndarray:
    """Return the penalty for making each join or stem, given its labels."""
    kinds = [is_direct, is_same, is_on_debris]
    return np.select(kinds, [0, _INDIRECT_JOIN, _DEBRIS_JOIN], _WRONG_JOIN)


def _is_fed_in_truth(nodes: np.ndarray, labeller: Labeller) -> np.ndarray:
    """Return where a root would be false: on a true tree with a soma, or far from its root."""
    truth, match = labeller.truth, labeller.match[nodes]
    starts_in_soma = labeller.features.frame.somas.nearest(truth.points[truth.roots], 2.0)[0] <= 2
    has_soma = np.isin(labeller.tree[match], labeller.tree[truth.roots[starts_in_soma]])
    is_near_root = labeller.depth[match] <= _NEAR_ROOT_NODES + truth.radii[truth.roots].max()
    return (match >= 0) & (has_soma | ~is_near_root)


def _direction_penalties(graph: FlowGraph, labeller: Labeller) -> np.ndarray:
    """Penalise each stretch of centreline between two vertices for a signal that runs backward."""
    match, neighbours, nodes = labeller.match, graph.forest.neighbours, graph.vertex_nodes
    # For each step to the next row: 1 if it leads away from the true root, -1 if towards it.
    deepening = np.diff(labeller.depth[match])
    is_along_truth = (np.diff(labeller.tree[match]) == 0) & (match[1:] >= 0) & (abs(deepening) <= 4)
    outward_steps = np.append(0, np.cumsum(deepening * is_along_truth))[nodes]

    penalties = np.zeros((len(nodes), len(STATES)))
    first_ends = np.arange(0, graph.end_count, 2)
    sides = np.arange(graph.end_count, len(nodes))
    for vertices, slot in ((first_ends, INSIDE), (sides, HIGHER)):  # each edge from its lower end
        outward = outward_steps[neighbours[vertices, slot]] - outward_steps[vertices]
        penalty = np.minimum(_BACKWARD_NODE * np.abs(outward), _BACKWARD_EDGE)
        wrong_value = np.where(outward > 0, IN, OUT)
        penalties[vertices] = penalty[:, None] * (STATES[:, slot] == wrong_value[:, None])
    return penalties
