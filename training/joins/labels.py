"""The right answers for the join model, from a true tracing."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.frame import isotropic
from gpurecon.assembly.join_graph import BOTH_DIRECTIONS, CUT_END, FLANK, NO_INLET, TIP, JoinGraph
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import sum_to_root
from gpurecon.structures.curves import dot, norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

UNKNOWN = -1  # a label that the loss ignores
INLET = 2  # the column of `Labeller.join_labels` that follows the model's DIRECT and SAME

_NEAR_VOX = 2.5  # a node this near a thin neurite's centreline follows it
_ASKEW_VOX = 2.0  # what running across a neurite counts for, against running along another
_DOUBLE_VOX = 0.7  # a centreline so much further from a neurite than another is its double
_ARM_STEPS = np.arange(10)  # the nodes that vote on which tree an end belongs to
# The same for a flank. Most lie beyond the few nodes that two neurites share where they cross.
_FLANK_STEPS = np.array([0, 1, -1, 3, -3, 5, -5, 7, -7, 0])
_UNMATCHED_VOTE = 0.6
# Two branches can run as one for a while before they part, so a direct join may be a detour.
_DETOUR_SHARE = 1.5
_DETOUR_VOX = 30
_LONGEST_PATH_NODES = 140
_INNER_STEP = 6  # how many nodes into an arm it is checked which way that arm leads
_CLEARLY_NEARER_NODES = 2  # a match may be this far off


class Labeller:
    """Matches found centrelines to a ``truth`` whose nodes are at most about a voxel apart.

    Attributes
    ----------
    match : (n,)
        For each found node, the true node that it follows, or -1.
    tree, depth, reach, tangents
        For each true node: its tree's label, how many nodes it lies from the root, how near a found
        node must be to follow it, and its direction. ``tree`` has a last entry -1, for no match.
    """

    def __init__(self, truth: Forest, features: NodeFeatures) -> None:
        self.truth = truth
        self.features = features
        self.tree = np.append(truth.tree_labels(), -1)
        self.depth = sum_to_root(truth.parent, np.ones(len(truth)))
        self.reach = _NEAR_VOX + np.where(truth.types == SOMA_TYPE, 0, truth.radii / 2)
        from_parent = truth.points - truth.points[truth.parent]
        self.tangents = unit(isotropic(from_parent, features.frame.depth))

        distance, near = KDTree(truth.points).query(features.curves.points, 12)
        near = np.minimum(near, len(truth) - 1)
        askew = 1 - np.abs(dot(self.tangents[near], features.tangents[:, None]))
        costs = np.where(distance <= self.reach[near], distance + _ASKEW_VOX * askew, np.inf)
        best = near[np.arange(len(near)), costs.argmin(1)]
        self.match = np.where(np.isfinite(costs).any(1), best, -1)

    def node_labels(self) -> np.ndarray:
        """Return (n, 2) labels, for `NodeProbabilities.neurite` and `NodeProbabilities.shared`."""
        curves, match = self.features.curves, self.match
        to_found, nearest_found = KDTree(curves.points).query(self.truth.points)  # of true nodes

        # A node is a double if another stretch of centreline lies much nearer to its true node.
        to_true = norm(curves.points - self.truth.points[match])
        is_elsewhere = curves.apart(np.arange(len(match)), nearest_found[match], 8)
        is_double = is_elsewhere & (to_true > to_found[match] + _DOUBLE_VOX)
        is_neurite = ((match >= 0) & ~is_double)[curves.windows(2)].mean(1) > 0.5

        # A node is shared if it is also the nearest one to a second tree that runs along it.
        runs_along = np.abs(dot(self.tangents, self.features.tangents[nearest_found])) > 0.7
        covered = np.flatnonzero((to_found <= self.reach) & runs_along)
        covering = nearest_found[covered]
        shared = covering[self.tree[covered] != self.tree[match[covering]]]
        is_shared = np.zeros(len(match), bool)
        is_shared[curves.shifted(shared[:, None], np.arange(-1, 2))] = True
        return np.column_stack([is_neurite, is_shared & (match >= 0)])

    def root_labels(self, ends: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return 1 for an end from which the true tree grows inward, 0 for a tip, or `UNKNOWN`."""
        near = self.match[self.features.curves.shifted(ends, 2 * directions)]
        far = self.match[self.features.curves.shifted(ends, 10 * directions)]
        deepening = self.depth[far] - self.depth[near]
        is_clear = (near >= 0) & (self.tree[near] == self.tree[far]) & (np.abs(deepening) > 2)
        return np.where(is_clear, deepening > 0, UNKNOWN)

    def join_labels(self, joins: JoinGraph) -> np.ndarray:
        """Return (m, 3) labels: direct and same as 0 or 1, and the inlet's column or `UNKNOWN`."""
        frame = self.features.frame
        anchors = self.anchors(joins)
        is_same = (anchors >= 0).all(1) & (self.tree[anchors[:, 0]] == self.tree[anchors[:, 1]])
        path_length, common_ancestor = self._paths(anchors)
        places = isotropic(self.truth.points, frame.depth)[anchors]
        longest_direct = _DETOUR_SHARE * norm(places[:, 0] - places[:, 1]) + _DETOUR_VOX
        is_direct = is_same & (path_length <= longest_direct)
        is_direct &= ~self._are_at_wrong_end(joins, anchors, path_length)

        # Neurites that meet in a soma that was found are joined through it, and not to each other.
        meets_at_soma = self.truth.types[common_ancestor] == SOMA_TYPE
        is_in_found_soma = frame.somas.nearest(self.truth.points[common_ancestor], 0)[0] <= 0
        is_direct &= ~(meets_at_soma & is_in_found_soma) | joins.is_stem
        inlet = np.where(meets_at_soma, NO_INLET, self._inlets(joins, anchors))
        inlet = np.where(is_direct & ~joins.is_stem, inlet, UNKNOWN)
        return np.column_stack([is_direct, is_same, inlet])

    def anchors(self, joins: JoinGraph) -> np.ndarray:
        """Return (m, 2) true nodes, each on the tree that most of its side follows, or -1."""
        is_flank = (joins.kinds == FLANK)[..., None]
        steps = np.where(is_flank, _FLANK_STEPS, joins.directions[..., None] * _ARM_STEPS)
        voters = self.match[self.features.curves.shifted(joins.nodes[..., None], steps)]
        trees = self.tree[voters]  # (m, side, voter)
        agreeing = (trees[..., None] == trees[..., None, :]).sum(-1)
        votes = agreeing * np.where(voters < 0, _UNMATCHED_VOTE, 1)
        anchors = np.take_along_axis(voters, votes.argmax(-1)[..., None], -1)[..., 0]
        if joins.is_stem.any():
            anchors[joins.is_stem, 1] = self._true_somas()[joins.soma[joins.is_stem]]
        return anchors

    def _are_at_wrong_end(
        self, joins: JoinGraph, anchors: np.ndarray, path_length: np.ndarray
    ) -> np.ndarray:
        """Return which joins attach a twig by its tip, though in truth it hangs by its other end.

        The true path to the other side then runs through the twig's own arm. Such a join is within
        one neuron, but adds a hairpin of cable.
        """
        is_wrong = np.zeros(len(joins), bool)
        for side, other in ((0, 1), (1, 0)):
            nodes, inward = joins.nodes[:, side], joins.directions[:, side]
            inner = self.match[self.features.curves.shifted(nodes, _INNER_STEP * inward)]
            is_on_tree = (inner >= 0) & (self.tree[inner] == self.tree[anchors[:, other]])
            from_inner = self._paths(np.column_stack([inner, anchors[:, other]]))[0]
            is_end = np.isin(joins.kinds[:, side], (TIP, CUT_END))
            is_wrong |= is_end & is_on_tree & (from_inner < path_length - _CLEARLY_NEARER_NODES)
        return is_wrong

    def _true_somas(self) -> np.ndarray:
        """Return for each found soma the true soma node that lies in or nearest to it, or -1."""
        found = self.features.frame.somas
        if not len(found.filling):  # they are all the user's points on neurites
            return np.full(len(found), -1)
        soma_nodes = np.flatnonzero(self.truth.types == SOMA_TYPE)
        distance, filling = found.nearest(self.truth.points[soma_nodes], 2 * _NEAR_VOX)
        nearest = best_rows(found.owner[filling], distance)
        nearest = nearest[np.isfinite(distance[nearest])]
        true_soma = np.full(len(found), -1)
        true_soma[found.owner[filling[nearest]]] = soma_nodes[nearest]
        return true_soma

    def _paths(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of steps along the tree between each pair, and their common ancestor.

        The deeper node of each pair steps to its parent until they meet, or the path is too long.
        """
        walkers, steps = anchors.copy(), np.zeros(len(anchors))
        on_one_tree = (anchors >= 0).all(1) & (np.diff(self.tree[anchors])[:, 0] == 0)
        walking = np.flatnonzero(on_one_tree)
        for _ in range(_LONGEST_PATH_NODES):
            walking = walking[walkers[walking, 0] != walkers[walking, 1]]
            deeper = self.depth[walkers[walking]].argmax(1)
            walkers[walking, deeper] = self.truth.parent[walkers[walking, deeper]]
            steps[walking] += 1
        return steps, walkers[:, 0]

    def _inlets(self, joins: JoinGraph, anchors: np.ndarray) -> np.ndarray:
        """Return which of its four arms leads each join towards the true root, or `UNKNOWN`."""
        arm_directions = joins.directions[..., None] * BOTH_DIRECTIONS
        far = self.match[self.features.curves.shifted(joins.nodes[..., None], 12 * arm_directions)]
        towards_root = self.depth[anchors].min(1)[:, None, None] - self.depth[far]
        exists = (joins.kinds == FLANK)[..., None] | [True, False]  # an end has no opposite arm
        is_on_tree = self.tree[far] == self.tree[anchors][..., None]
        towards_root = np.where(exists & is_on_tree, towards_root, 0).reshape(-1, 4)
        return np.where(towards_root.max(1) > 2, towards_root.argmax(1), UNKNOWN)
