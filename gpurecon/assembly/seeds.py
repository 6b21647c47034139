"""The user's points as constraints on the solver, and the trees that they lead to.

A point is one of the frame's `Somas`, perhaps without a body. `tie_points` gives it stems whose
score outweighs any cost. So it is a root in every solution, whatever the other costs are, and two
points are in two trees. `gather_neurons` then unites the trees of each neuron.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.features.nodes import TOUCH_VOX
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import SOMA, TIP, JoinGraph
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.somas import Somas
from gpurecon.structures.tree_table import neuron_numbers
from gpurecon.structures.trees import AXON_TYPE

CERTAIN = 1e4  # log-odds: above any sum of costs, and small enough to leave those their digits
_SHORTEST_PIECE_NODES = 3  # that a break may leave


def tie_points(
    curves: Curves, joins: JoinGraph, frame: Frame, reach: float
) -> tuple[Curves, JoinGraph]:
    """Give certain stems to each seed, and to each of the user's points on a neurite.

    Only ends can be roots, so a centreline is broken at such a stem, and linked again for certain.
    One with two such stems is parted midway between them, as the solver cuts only joins.
    """
    somas = frame.somas
    is_tied = (somas.neuron > 0) & (somas.are_seeds | somas.is_point)
    if not is_tied.any():
        return curves, joins
    tied, nodes = _nodes_to_tie(curves, joins[joins.is_stem], somas, reach)
    tied, nodes = tied[is_tied[tied]], nodes[is_tied[tied]]

    nodes = _end_if_near(curves, nodes)
    is_free = _is_clear_of_earlier(curves, nodes)
    tied, nodes = tied[is_free], nodes[is_free]
    inner = nodes[curves.to_ends[nodes] > 0]
    links = _certain_joins(curves, np.column_stack([inner, inner + 1]), (TIP, TIP), CERTAIN)
    links = replace(links, is_link=np.ones(len(links), bool))
    # Stems count double, so that the solver would sooner cut such a link than leave a point bare.
    ties = _certain_joins(curves, np.column_stack([nodes, nodes]), (TIP, SOMA), 2 * CERTAIN)
    others = joins[~(joins.is_stem & np.isin(joins.nodes[:, 0], nodes))]  # an end has one stem
    breaks = np.append(inner, _midway_between(curves, nodes))
    return curves.broken(breaks), JoinGraph.concatenate([others, links, replace(ties, soma=tied)])


def gather_neurons(forest: Forest, frame: Frame) -> Forest:
    """Make one tree of each of the user's neurons. With seeds, keep only those, by their numbers.

    A neuron is rooted at its first soma, or else at its first point.
    """
    somas = frame.somas
    if forest.neuron is None or not (somas.are_seeds or somas.is_point.any()):
        return forest
    if somas.are_seeds:
        forest = forest.select(node_neurons(forest) > 0)
    given = np.flatnonzero(somas.neuron)
    first = given[np.unique(somas.neuron[given], return_index=True)[1]]
    for number, centre in zip(somas.neuron[first], somas.centres[first], strict=True):
        forest = _united(forest, number, centre)
    forest = _with_points_as_cable(forest)
    return _in_order_of_neurons(forest) if somas.are_seeds else forest


def node_neurons(forest: Forest) -> np.ndarray:
    """Return for each node the number that the user gave to its tree, or 0."""
    return neuron_numbers(forest)[forest.tree_labels()]


def _nodes_to_tie(
    curves: Curves, stems: JoinGraph, somas: Somas, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a soma and a node, those with the better claim to their node first.

    A soma takes its likeliest stem. A point, or a soma without any stem, takes the nearest node
    within ``reach``. A point also takes each centreline that ends at it, or within whose radius it
    lies, as at a fork or in a soma that the network missed.
    """
    near = KDTree(somas.centres).sparse_distance_matrix(
        KDTree(curves.points), max(reach, TOUCH_VOX), output_type="ndarray"
    )
    near = near[np.lexsort((near["j"], near["v"]))]
    near = near[np.sort(best_rows(near["i"] * len(curves) + curves.curve[near["j"]], near["v"]))]
    soma, node, distance = near["i"], near["j"], near["v"]

    is_nearest = np.isin(np.arange(len(near)), best_rows(soma, distance))
    is_first_choice = is_nearest & ~np.isin(soma, stems.soma)
    ends_there = (curves.to_ends[node] < _SHORTEST_PIECE_NODES) & (distance <= TOUCH_VOX)
    is_further = (
        somas.is_point[soma] & ~is_nearest & (ends_there | (distance < curves.radius[node]))
    )
    rows = np.r_[np.flatnonzero(is_first_choice), np.flatnonzero(is_further)]
    likeliest = stems[best_rows(stems.soma, -stems.score)]
    return np.append(soma[rows], likeliest.soma), np.append(node[rows], likeliest.nodes[:, 0])


def _end_if_near(curves: Curves, nodes: np.ndarray) -> np.ndarray:
    """Move each node that is too near an end for a break to that end."""
    ends = curves.ends[curves.curve[nodes]]
    nearer_end = ends[np.arange(len(nodes)), np.abs(ends - nodes[:, None]).argmin(1)]
    return np.where(curves.to_ends[nodes] < _SHORTEST_PIECE_NODES, nearer_end, nodes)


def _is_clear_of_earlier(curves: Curves, nodes: np.ndarray) -> np.ndarray:
    """Return which nodes are far enough from all earlier ones for a break between them."""
    pairs = KDTree(nodes[:, None]).query_pairs(2 * _SHORTEST_PIECE_NODES - 1, output_type="ndarray")
    on_one_centreline = np.diff(curves.curve[nodes[pairs]])[:, 0] == 0
    return ~np.isin(np.arange(len(nodes)), pairs[on_one_centreline].max(1))


def _midway_between(curves: Curves, nodes: np.ndarray) -> np.ndarray:
    """Return the row midway between each two of the nodes that follow on one centreline."""
    nodes = np.sort(nodes)
    return ((nodes[:-1] + nodes[1:]) // 2)[np.diff(curves.curve[nodes]) == 0]


def _certain_joins(
    curves: Curves, nodes: np.ndarray, kinds: tuple[int, int], score: float
) -> JoinGraph:
    """Return joins with that score, which a signal may pass either way."""
    scores = np.full(len(nodes), score)
    return replace(
        JoinGraph.between(curves, nodes, kinds=kinds),
        same_log_odds=scores,
        score=scores,
        priority=scores,
        flow_costs=np.zeros((len(nodes), 2, 2)),
        hub_cost=np.full(len(nodes), np.inf),
    )


def _united(forest: Forest, number: int, centre: np.ndarray) -> Forest:
    """Hang the trees of one neuron from the one that starts at ``centre``, the nearest first."""
    assert forest.neuron is not None
    starts = np.flatnonzero(forest.neuron == number)
    if len(starts) < 2:
        return forest
    root = starts[np.linalg.norm(forest.points[starts] - centre, axis=1).argmin()]
    # The node of a further point on a neurite only stood for that point.
    is_stand_in = (
        (forest.neuron == number) & np.isnan(forest.radii) & (np.arange(len(forest)) != root)
    )
    tree = forest.tree_labels()
    united = tree == tree[root]
    waiting = np.isin(tree, tree[starts]) & ~united & ~is_stand_in
    other_roots = np.setdiff1d(forest.roots, starts)

    edges = parent_edges(forest.parent)
    edges = edges[~is_stand_in[edges[:, 1]]]
    while waiting.any():
        bridge = _best_bridge(forest, united, waiting)
        edges = np.vstack([edges, bridge])
        united |= waiting & (tree == tree[bridge[1]])
        waiting &= ~united
    parent = orient(len(forest), edges, np.append(other_roots, root))[0]
    return replace(forest, parent=parent).select(~is_stand_in)


def _best_bridge(forest: Forest, united: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    """Return a node of each mask: those of the likeliest open join, or else the two nearest."""
    assert forest.joins is not None
    nodes = np.vstack([forest.joins.nodes, forest.joins.nodes[:, ::-1]])
    connects = united[nodes[:, 0]] & waiting[nodes[:, 1]]
    if connects.any():
        return np.asarray(nodes[connects][np.tile(forest.joins.probability, 2)[connects].argmax()])
    distance, nearest = KDTree(forest.points[united]).query(forest.points[waiting])
    closest = distance.argmin()
    return np.array([np.flatnonzero(united)[nearest[closest]], np.flatnonzero(waiting)[closest]])


def _with_points_as_cable(forest: Forest) -> Forest:
    """Give the node of each point on a neurite that neurite's radius and type."""
    assert forest.neuron is not None
    is_point = (forest.neuron > 0) & np.isnan(forest.radii)
    radii, types = forest.radii.copy(), np.where(is_point, AXON_TYPE, forest.types)
    edges = parent_edges(forest.parent)
    child, point = edges[is_point[edges[:, 1]]].T
    radii[point], types[point] = radii[child], types[child]
    return replace(forest, radii=radii, types=types)


def _in_order_of_neurons(forest: Forest) -> Forest:
    """List the trees by their neurons' numbers, and each with its parents first."""
    order = orient(len(forest), parent_edges(forest.parent), forest.roots)[1]
    return forest.select(order[np.argsort(node_neurons(forest)[order], kind="stable")])
