"""The costs that MIFT adds to the join model's, because they depend on whole trees.

The model sees only the cable near a join. These priors say that a large tree seldom starts from
nowhere, that twigs tell little about the flow, and that a neuron keeps its paths short.
All constants here are fitted. Costs are in log-odds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.special import expit, gammainc, logit

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.graphs.groups import rank_within
from gpurecon.graphs.traversal import adjacency, component_labels, sum_beyond
from gpurecon.structures.curves import Curves

# Roots
_MODEL_ROOT_COSTS = (-1.0, 6.0)  # the range to which the model's cost of a root is clipped
_JOINED_ROOT_COST = 2.0  # the least at an end that is joined, which would make the root a fork
_SMALL_TREE_VOX = 1100.0  # of cable; a tree up to this size may start anywhere
_LARGE_ROOT_COST = 12.0  # inside the volume, for each factor of e in cable beyond a small tree's
_HUB_SHARE = 0.3  # of that cost, at a fork: an unseen soma leaves a large tree too
_ROOT_BONUS = 1.0  # a wrong join spoils two trees and a break only one, so roots are favoured
_ENTERING_BONUS = 3.0  # and most of all where a neurite enters the volume
_PLANE_ROOT_COST = 3.0  # a plane's overlaps turn flows back, and must not split a tree for it
_SECOND_ROOT_COST = 2.0  # where somas account for the cable, an end at a face is only leaving
_SOMA_SHARE_POWER = 1.5  # so that one soma in a mesh of passing axons changes little
_FACE_VOX = 1.5  # how far ahead an end must meet a face to count as leaving the volume

# Stems
_LEAST_STEM_SCORE = -2.0  # from which a stem counts as a way to a soma
_ENDS_ERRING_TOGETHER = 10  # so many ends around a soma count as one independent guess
_POOLED_STEMS = 3  # of each soma
_HIGHEST_POOLED_SCORE = 3.0

# Flows
_TWIG_VOX = 40.0  # the length of a branch whose fork has half the weight
_ARBOR_VOX = 4000.0  # of cable; the forks of a larger tree have no more weight in all
_DETOUR_COST = 30.0  # for reversing all the paths of such an arbor; less for a smaller one


@dataclass(frozen=True)
class RootFeatures:
    """What the priors need to know of each of n nodes.

    Attributes
    ----------
    probability : (n,)
        That the node is a root, supposing that it is a loose end.
    leaves_volume : (n,) bool
        Whether it is an end that points through a face of the volume.
    cable : (n,)
        The length of cable from the node before it, in voxels.
    """

    probability: np.ndarray
    leaves_volume: np.ndarray
    cable: np.ndarray

    @classmethod
    def of(cls, curves: Curves, probability: np.ndarray, frame: Frame) -> RootFeatures:
        """Add the geometric features to the join model's ``probability``."""
        ahead = curves.points[curves.ends] + _FACE_VOX * curves.headings(6)
        leaves_volume = np.zeros(len(probability), bool)
        leaves_volume[curves.ends] = frame.to_faces(ahead) <= 0
        cable = np.zeros(len(probability))
        cable[curves.edges[:, 1]] = np.diff(curves.arc)[curves.edges[:, 0]]
        return cls(probability, leaves_volume, cable)


@dataclass(frozen=True)
class Priors:
    """The priors for one run of MIFT.

    Attributes
    ----------
    root_costs : (ends,)
        Of a tree starting at each end.
    hub_costs : (joins,)
        Of a tree starting at each join, on top of `JoinGraph.hub_cost`.
    fork_weights : (joins,)
        The factor on each join's flow costs, from 0 to 1.
    feeding_costs : (joins, 2)
        Of the signal crossing a join from each side.
    detour_costs : (vertices, 3)
        Of the signal entering each of MIFT's vertices by each of its edges.
    """

    root_costs: np.ndarray
    hub_costs: np.ndarray
    fork_weights: np.ndarray
    feeding_costs: np.ndarray
    detour_costs: np.ndarray

    @classmethod
    def neutral(cls, ends: int, joins: int) -> Priors:
        """Return priors that prefer nothing, as in the paper."""
        vertices = ends + 2 * joins
        return cls(
            root_costs=np.zeros(ends),
            hub_costs=np.zeros(joins),
            fork_weights=np.ones(joins),
            feeding_costs=np.zeros((joins, 2)),
            detour_costs=np.zeros((vertices, 3)),
        )


@dataclass(frozen=True)
class _DraftTrees:
    """The trees that the centrelines would form if every join with a score of 0 or more were kept.

    ``sides`` are each join's two centrelines. The other arrays have one row for each centreline:
    its tree's label, that tree's cable, and the cost of that tree starting inside the volume.
    """

    curves: Curves
    sides: np.ndarray
    label: np.ndarray
    cable: np.ndarray
    size_cost: np.ndarray

    @classmethod
    def of(cls, curves: Curves, joins: JoinGraph, node_cable: np.ndarray) -> _DraftTrees:
        sides = curves.curve[joins.nodes]
        label = component_labels(len(curves), sides[joins.score >= 0])
        cable = np.bincount(label[curves.curve], node_cable)[label]
        size_cost = _LARGE_ROOT_COST * np.log(np.maximum(cable / _SMALL_TREE_VOX, 1))
        return cls(curves, sides, label, cable, size_cost)

    def hold_any(self, nodes: np.ndarray) -> np.ndarray:
        """Return for each centreline whether its tree holds one of these nodes."""
        return np.isin(self.label, self.label[self.curves.curve[nodes]])


def tree_priors(
    curves: Curves,
    joins: JoinGraph,
    stems: JoinGraph,
    roots: RootFeatures,
    frame: Frame,
    vertex_nodes: np.ndarray,
    neighbours: np.ndarray,
) -> Priors:
    """Work out the priors for one set of joins. The last two arguments are MIFT's graph."""
    trees = _DraftTrees.of(curves, joins, roots.cable)
    likely_stems = stems[stems.score > _LEAST_STEM_SCORE]
    return Priors(
        root_costs=_root_costs(trees, joins, likely_stems, roots, frame),
        # A large arbor has forks enough for one to look like a hub, and would break off there.
        hub_costs=_HUB_SHARE * trees.size_cost[trees.sides[:, 1]],
        fork_weights=_fork_weights(trees, joins, roots),
        feeding_costs=_feeding_costs(trees, stems, roots),
        detour_costs=_detour_costs(trees, joins, likely_stems, roots, vertex_nodes, neighbours),
    )


def pool_stems(stems: JoinGraph) -> JoinGraph:
    """Raise the scores of each soma's few best stems, if the soma has many doubtful ones.

    In glare each of many ends is doubtful, but they are hardly all false. The number of true stems
    is taken to follow Poisson's law, and the k-th best stem gets the odds of there being k or more.
    """
    expected = np.bincount(stems.soma, expit(stems.score))[stems.soma] / _ENDS_ERRING_TOGETHER
    rank = rank_within(stems.soma, -stems.score)
    pooled = logit(gammainc(rank + 1, expected)).clip(max=_HIGHEST_POOLED_SCORE)
    raised = np.maximum(pooled, stems.score)
    return replace(stems, score=np.where(rank < _POOLED_STEMS, raised, stems.score))


def _root_costs(
    trees: _DraftTrees, joins: JoinGraph, stems: JoinGraph, roots: RootFeatures, frame: Frame
) -> np.ndarray:
    """Return what it costs each end to be a root: the model's cost, and that of its place."""
    ends = trees.curves.ends.ravel()
    probability = roots.probability[ends]
    by_model = np.clip(-logit(probability.astype(np.float64)), *_MODEL_ROOT_COSTS)
    is_joined = np.isin(ends, np.append(joins.nodes[joins.score > 0], stems.nodes[:, 0]))
    by_model = np.where(is_joined, np.maximum(by_model, _JOINED_ROOT_COST), by_model)

    inside = trees.size_cost.repeat(2) + (_PLANE_ROOT_COST if frame.is_plane else -_ROOT_BONUS)
    by_place = np.where(roots.leaves_volume[ends], -_ENTERING_BONUS * probability, inside)

    # The more of the nearby cable hangs from somas, the nearer a cheap place comes to full price.
    soma_share = _share_on_somas(trees, stems, roots).repeat(2) ** _SOMA_SHARE_POWER
    return by_model + by_place + soma_share * np.maximum(_SECOND_ROOT_COST - by_place, 0)


def _share_on_somas(trees: _DraftTrees, stems: JoinGraph, roots: RootFeatures) -> np.ndarray:
    """Return for each centreline how much of the cable that it might join hangs from somas."""
    cable = np.bincount(trees.curves.curve, roots.cable)
    has_soma = trees.hold_any(stems.nodes[:, 0])
    group = component_labels(len(trees.curves), trees.sides)  # by all joins, however weak
    return (np.bincount(group, cable * has_soma) / np.bincount(group, cable).clip(1))[group]


def _fork_weights(trees: _DraftTrees, joins: JoinGraph, roots: RootFeatures) -> np.ndarray:
    """Weigh each join's flow by the shorter of its two neurites, and by its tree's size.

    Twigs point any way, and many of them would outweigh a trunk. In a large arbor, one wrong
    crossing reverses hundreds of forks, so its forks share a fixed total weight.
    """
    curves = trees.curves
    neurite = component_labels(len(curves), trees.sides[joins.is_link & (joins.score > 0)])
    neurite_cable = np.bincount(neurite[curves.curve], roots.cable)
    shorter = neurite_cable[neurite[trees.sides]].min(1)
    arbor = trees.cable[trees.sides[:, 1]]
    return shorter / (shorter + _TWIG_VOX) / np.maximum(arbor / _ARBOR_VOX, 1)


def _feeding_costs(trees: _DraftTrees, stems: JoinGraph, roots: RootFeatures) -> np.ndarray:
    """Charge a signal for passing from a small tree with no plausible root into a larger tree.

    Without this, a large tree would avoid the cost of its root by hanging from any scrap.
    """
    plausible_roots = np.r_[np.flatnonzero(roots.leaves_volume), stems.nodes[:, 0]]
    has_root = trees.hold_any(plausible_roots)[trees.sides]
    size_cost = trees.size_cost[trees.sides]  # (joins, 2)
    return np.maximum(size_cost[:, ::-1] - size_cost, 0) * ~has_root


def _detour_costs(
    trees: _DraftTrees,
    joins: JoinGraph,
    stems: JoinGraph,
    roots: RootFeatures,
    vertex_nodes: np.ndarray,
    neighbours: np.ndarray,
) -> np.ndarray:
    """Charge a signal for running towards the nearest soma, in a tree that holds several somas.

    A neuron keeps its paths short (Cuntz et al. 2010). Without this, one wrong join between two
    arbors could hang both from one soma, and leave the other bare.
    """
    curves = trees.curves
    vertices, end_count = len(vertex_nodes), 2 * len(curves)
    stem_trees = trees.label[curves.curve[stems.nodes[:, 0]]]
    trees_and_somas = np.unique(np.column_stack([stem_trees, stems.soma]), axis=0)
    somas_in_tree = np.bincount(trees_and_somas[:, 0], minlength=len(curves))
    is_contested = somas_in_tree[trees.label[curves.curve[vertex_nodes]]] > 1
    if not is_contested.any():
        return np.zeros(neighbours.shape)

    # The contested trees as a graph. An edge across a join (column 2) has next to no length.
    is_edge = (neighbours >= 0) & is_contested[:, None]
    is_edge[end_count:, 2] &= joins.score.repeat(2) >= 0
    arc = roots.cable.cumsum()[vertex_nodes]
    lengths = np.maximum(np.abs(arc[neighbours] - arc[:, None]) * (1, 1, 0), 1e-3)
    edges = np.column_stack([np.nonzero(is_edge)[0], neighbours[is_edge]])
    graph = adjacency(vertices, edges, lengths[is_edge])

    # Give each vertex to the soma with the shortest path. Territory 0 is for those that none reach.
    sources = np.searchsorted(vertex_nodes[:end_count], stems.nodes[:, 0])
    _, parent, source = dijkstra(graph, True, sources, True, min_only=True)
    parent = parent.clip(-1)
    soma_of_source = np.full(vertices + 1, -1)
    soma_of_source[sources] = stems.soma
    territory = soma_of_source[source.clip(-1)] + 1

    # An edge counts by its length times the cable beyond it, which is its part in all the paths.
    length_to_parent = (lengths * (is_edge & (neighbours == parent[:, None]))).sum(1)
    part_in_paths = length_to_parent * sum_beyond(parent, length_to_parent)
    cable = np.bincount(territory, length_to_parent)
    cost_of_territory = _DETOUR_COST * np.minimum(cable / _ARBOR_VOX, 1) ** 2
    cost_for_each_part = cost_of_territory / np.bincount(territory, part_in_paths).clip(1)

    leads_to_child = is_edge & (parent[neighbours] == np.arange(vertices)[:, None])
    return (part_in_paths * cost_for_each_part[territory])[neighbours] * leads_to_child
