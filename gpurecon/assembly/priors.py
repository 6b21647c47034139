"""What MIFT is charged beyond the join model's odds: for each root, and for each fork's flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.special import logit

from gpurecon.assembly.branches import Branches
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.stems import Stems
from gpurecon.graphs.traversal import adjacency, component_labels, sum_beyond
from gpurecon.structures.curves import Curves

# Log-odds against a tree starting at an end. The model sees a centreline, and not its whole tree.
_ROOT_COSTS = (-1.0, 6.0)  # the least and the most that it may ask
_JOINED_ROOT_COST = 2.0  # the least at an end that is joined, which would make the root a fork
_LARGE_ROOT_COST = 12.0  # inside the volume, for each factor of e in cable beyond a small tree's
_SMALL_TREE_VOX = 1100.0  # fitted
_HUB_SHARE = 0.3  # of that cost, at a fork: an unseen soma leaves a large tree too
# A wrong join spoils two trees and a break one, so a root is favoured: most where it enters.
_ROOT_BONUS, _ENTERING_BONUS = 1.0, 3.0
_PLANE_ROOT_COST = 3.0  # a plane's overlaps turn flows back, and must not split a tree for it
# Where somas account for the cable, what reaches a face is leaving, and gets no such favour.
_SECOND_ROOT_COST = 2.0
_SHARE_POWER = 1.5  # so that one soma in a mesh of passing axons changes little
_LEAST_STEM_EVIDENCE = -2.0  # log-odds, from which a stem counts as a way to a soma
_TWIG_VOX = 40.0  # the length of a branch whose fork has half the say
_ARBOR_VOX = 4000.0  # of cable; the forks of a larger tree have no more say in all
_DETOUR_COST = 30.0  # for turning all the paths of such an arbor round; less for a smaller one
_FACE_VOX = 1.5  # how far ahead an end must meet a face to count as leaving


@dataclass(frozen=True)
class Roots:
    """For each node: were it an end, the ``probability`` that it is a root and whether it
    ``leaves`` the volume; and the ``cable`` from the node before it."""

    probability: np.ndarray
    leaves: np.ndarray
    cable: np.ndarray

    @classmethod
    def of(cls, curves: Curves, probability: np.ndarray, frame: Frame) -> Roots:
        leaves, cable = np.zeros(len(probability), bool), np.zeros(len(probability))
        ahead = curves.points[curves.ends] + _FACE_VOX * curves.headings(6)
        leaves[curves.ends] = frame.to_faces(ahead) <= 0
        cable[curves.edges[:, 1]] = np.diff(curves.arc)[curves.edges[:, 0]]
        return cls(probability, leaves, cable)


class Priors:
    """For one set of joins. A tree here is what they make if all those with evidence stand."""

    def __init__(self, curves: Curves, branches: Branches, stems: Stems, roots: Roots) -> None:
        self.curves, self.evidence, self.stems, self.roots = curves, branches.evidence, stems, roots
        is_likely = stems.evidence > _LEAST_STEM_EVIDENCE
        self.likely_stems, self.their_somas = stems.rows[is_likely], stems.soma[is_likely]
        self.joins = np.column_stack([branches.tip, branches.host])
        self.sides = curves.curve[self.joins]
        self.tree = branches.trees(curves)  # this and the next two are for each centreline
        self.tree_cable = np.bincount(self.tree[curves.curve], roots.cable)[self.tree]
        self.size_costs = _LARGE_ROOT_COST * np.log(
            np.maximum(self.tree_cable / _SMALL_TREE_VOX, 1)
        )

    def root_costs(self, frame: Frame) -> np.ndarray:
        """What it costs each end to be a root."""
        tips, roots, stems = self.curves.ends.ravel(), self.roots, self.likely_stems
        costs = np.clip(-logit(roots.probability[tips].astype(np.float64)), *_ROOT_COSTS)
        joined = np.append(self.joins[self.evidence > 0], stems)
        costs = np.where(np.isin(tips, joined), np.maximum(costs, _JOINED_ROOT_COST), costs)
        inside = self.size_costs.repeat(2) + (
            _PLANE_ROOT_COST if frame.shape[0] == 1 else -_ROOT_BONUS
        )
        extra = np.where(roots.leaves[tips], -_ENTERING_BONUS * roots.probability[tips], inside)
        share = self._share_of_somas(stems).repeat(2) ** _SHARE_POWER
        return costs + extra + share * np.maximum(_SECOND_ROOT_COST - extra, 0)

    def hub_costs(self) -> np.ndarray:
        """What it costs each join to be a root, beyond the model's odds.

        A large arbor has forks enough to find one that looks like a hub, and would break off there.
        """
        return _HUB_SHARE * self.size_costs[self.sides[:, 1]]

    def say_of_forks(self, is_link: np.ndarray) -> np.ndarray:
        """How far each join's flow counts. Twigs point any way, and many would outvote a trunk.

        In a large arbor one wrong crossing turns hundreds of forks round, so these share their say.
        """
        line = component_labels(len(self.curves), self.sides[is_link & (self.evidence > 0)])
        shorter = np.bincount(line[self.curves.curve], self.roots.cable)[line[self.sides]].min(1)
        whole = self.tree_cable[self.sides[:, 1]]
        return shorter / (shorter + _TWIG_VOX) / np.maximum(whole / _ARBOR_VOX, 1)

    def feeding_costs(self) -> np.ndarray:
        """(m, 2) for the signal crossing a weak join from each side, into a larger tree.

        Without them, a large tree would dodge the cost of a root by hanging from any scrap.
        """
        is_fed = self._shares_a_tree(np.r_[np.flatnonzero(self.roots.leaves), self.stems.rows])
        size = self.size_costs[self.sides]
        return np.maximum(size[:, ::-1] - size, 0) * ~is_fed[self.sides]

    def detour_costs(self, rows: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """For each of MIFT's vertices and neighbours, of a signal that runs towards a nearer soma.

        A neuron keeps its paths short (Cuntz et al. 2010). Without this, one wrong join between
        two arbors could hang both from one soma, and leave the other bare.
        """
        count, tips = len(rows), 2 * len(self.curves)
        stems, soma = self.likely_stems, self.their_somas
        owners = np.unique(np.column_stack([self.tree[self.curves.curve[stems]], soma]), axis=0)
        is_shared = np.bincount(owners[:, 0], minlength=len(self.curves))[self.tree] > 1
        is_shared = is_shared[self.curves.curve[rows]]
        if not is_shared.any():
            return np.zeros(neighbours.shape)
        is_edge = (neighbours >= 0) & is_shared[:, None]
        is_edge[tips:, 2] &= self.evidence.repeat(2) >= 0
        arc = self.roots.cable.cumsum()[rows]
        lengths = np.maximum(np.abs(arc[neighbours] - arc[:, None]) * (1, 1, 0), 1e-3)
        edges = np.column_stack([np.nonzero(is_edge)[0], neighbours[is_edge]])
        sources = np.searchsorted(rows[:tips], stems)
        graph = adjacency(count, edges, lengths[is_edge])
        _, parent, source = dijkstra(graph, True, sources, True, min_only=True)
        parent, owner = parent.clip(-1), np.full(count + 1, -1)
        owner[sources] = soma
        owner = owner[source.clip(-1)] + 1
        step = (lengths * (is_edge & (neighbours == parent[:, None]))).sum(1)
        paths = step * sum_beyond(parent, step)  # each edge's part in the sum of all paths
        cable = np.bincount(owner, step)
        say = (
            _DETOUR_COST
            * np.minimum(cable / _ARBOR_VOX, 1) ** 2
            / np.bincount(owner, paths).clip(1)
        )
        is_outward = is_edge & (parent[neighbours] == np.arange(count)[:, None])
        return (paths * say[owner])[neighbours] * is_outward

    def _share_of_somas(self, stems: np.ndarray) -> np.ndarray:
        """For each centreline, how much of the cable that it might join hangs from somas."""
        own, hangs = np.bincount(self.curves.curve, self.roots.cable), self._shares_a_tree(stems)
        group = component_labels(len(self.curves), self.sides)
        return (np.bincount(group, own * hangs) / np.bincount(group, own).clip(1))[group]

    def _shares_a_tree(self, rows: np.ndarray) -> np.ndarray:
        """For each centreline, whether its tree holds one of these nodes."""
        return np.isin(self.tree, self.tree[self.curves.curve[rows]])
