"""The right answers to the join model's questions, from a true tracing."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.candidates import FLANK, SOMA, Candidates
from gpurecon.assembly.frame import stretched
from gpurecon.assembly.survey import Survey
from gpurecon.graphs.traversal import best_rows, sum_to_root
from gpurecon.structures.curves import dot, norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

UNKNOWN = -1
_NEAR_VOX = 2.5  # a node this near a thin neurite's centreline follows it
_ASKEW_VOX = 2.0  # what running across a neurite counts for, against running along another
_DOUBLE_VOX = 0.7  # a centreline so much further from a neurite than another is its double
_ARM_NODES = np.arange(10)
_FLANK_NODES = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 0])
# Two branches can run as one for a while before they part, so a direct join may be a detour.
_DETOUR_SHARE, _DETOUR_VOX, _LONGEST_PATH_NODES = 1.5, 30, 140


class Labels:
    """A ``truth`` with nodes at most about a voxel apart, laid over surveyed centrelines."""

    def __init__(self, truth: Forest, survey: Survey) -> None:
        self.truth, self.survey = truth, survey
        self.tree = np.append(truth.tree_labels(), -1)  # row -1 is nobody
        self.level = sum_to_root(truth.parent, np.ones(len(truth)))
        self.reach = _NEAR_VOX + np.where(truth.types == SOMA_TYPE, 0, truth.radii / 2)
        self.tangents = unit(
            stretched(truth.points - truth.points[truth.parent], survey.frame.depth)
        )
        distance, near = KDTree(truth.points).query(survey.curves.points, 12)
        near = np.minimum(near, len(truth) - 1)
        askew = 1 - np.abs(dot(self.tangents[near], survey.tangents[:, None]))
        costs = np.where(distance <= self.reach[near], distance + _ASKEW_VOX * askew, np.inf)
        best = near[np.arange(len(near)), costs.argmin(1)]
        self.match = np.where(np.isfinite(costs).any(1), best, -1)

    def nodes(self) -> np.ndarray:
        """(n, 2) whether each follows a neurite and is no double, and whether two share it."""
        curves, match, rows = self.survey.curves, self.match, np.arange(len(self.match))
        distance, owner = KDTree(curves.points).query(self.truth.points)
        own = norm(curves.points - self.truth.points[match])
        is_double = curves.apart(rows, owner[match], 8) & (own > distance[match] + _DOUBLE_VOX)
        is_neurite = ((match >= 0) & ~is_double)[curves.shifted(rows[:, None], np.arange(-2, 3))]
        along = np.abs(dot(self.tangents, self.survey.tangents[owner])) > 0.7
        claims = np.flatnonzero((distance <= self.reach) & along)
        is_shared = np.zeros(len(rows), bool)
        others = owner[claims][self.tree[claims] != self.tree[match[owner[claims]]]]
        is_shared[curves.shifted(others[:, None], np.arange(-1, 2))] = True
        return np.column_stack([is_neurite.mean(1) > 0.5, is_shared & (match >= 0)])

    def roots(self, tips: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """1 for the ends from which the true tree grows inward, 0 for tips, or `UNKNOWN`."""
        near, far = (self.match[self.survey.curves.shifted(tips, step * ways)] for step in (2, 10))
        rise = self.level[far] - self.level[near]
        is_clear = (near >= 0) & (self.tree[near] == self.tree[far]) & (np.abs(rise) > 2)
        return np.where(is_clear, rise > 0, UNKNOWN)

    def joins(self, candidates: Candidates) -> np.ndarray:
        """(m, 3) direct and same as 0 or 1, and the inlet as in `JoinOdds` or `UNKNOWN`."""
        anchors = self._anchors(candidates)
        same = (anchors >= 0).all(1) & (self.tree[anchors[:, 0]] == self.tree[anchors[:, 1]])
        path, summit = self._paths(anchors)
        places = stretched(self.truth.points, self.survey.frame.depth)[anchors]
        direct = same & (path <= _DETOUR_SHARE * norm(places[:, 0] - places[:, 1]) + _DETOUR_VOX)
        at_soma = self.truth.types[summit] == SOMA_TYPE
        is_known_soma = self.survey.frame.somas.nearest(self.truth.points[summit], 0)[0] <= 0
        direct &= ~(at_soma & is_known_soma) | (candidates.soma >= 0)
        inlet = np.where(at_soma, 4, self._inlets(candidates, anchors))
        return np.column_stack(
            [direct, same, np.where(direct & (candidates.soma < 0), inlet, UNKNOWN)]
        )

    def _anchors(self, candidates: Candidates) -> np.ndarray:
        """(m, 2) each side's nearest true node on the tree that most of its arm follows, or -1."""
        is_flank = (candidates.kinds == FLANK)[..., None]
        steps = np.where(is_flank, _FLANK_NODES, candidates.ways[..., None] * _ARM_NODES)
        found = self.match[self.survey.curves.shifted(candidates.rows[..., None], steps)]
        trees = self.tree[found]
        votes = (trees[..., None] == trees[..., None, :]).sum(-1) * np.where(found < 0, 0.6, 1)
        anchors = np.take_along_axis(found, votes.argmax(-1)[..., None], -1)[..., 0]
        if (is_soma := candidates.kinds == SOMA).any():
            somas, rows = self.survey.frame.somas, np.flatnonzero(self.truth.types == SOMA_TYPE)
            distance, cell = somas.nearest(self.truth.points[rows], 2 * _NEAR_VOX)
            order = best_rows(somas.owner[cell], distance)
            order = order[np.isfinite(distance[order])]
            true_soma = np.full(len(somas), -1)
            true_soma[somas.owner[cell[order]]] = rows[order]
            anchors[is_soma] = true_soma[candidates.soma[is_soma[:, 1]]]
        return anchors

    def _paths(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes along the tree between each pair, and the one of them nearest to the root."""
        ends, path, rows = anchors.copy(), np.zeros(len(anchors)), np.arange(len(anchors))
        rows = rows[(anchors >= 0).all(1) & (np.diff(self.tree[anchors])[:, 0] == 0)]
        for _ in range(_LONGEST_PATH_NODES):
            rows = rows[ends[rows, 0] != ends[rows, 1]]
            lower = self.level[ends[rows]].argmax(1)
            ends[rows, lower] = self.truth.parent[ends[rows, lower]]
            path[rows] += 1
        return path, ends[:, 0]

    def _inlets(self, candidates: Candidates, anchors: np.ndarray) -> np.ndarray:
        """The arm along which the true tree runs towards its root."""
        ways = candidates.ways[..., None] * [1, -1]
        far = self.match[self.survey.curves.shifted(candidates.rows[..., None], 12 * ways)]
        rise = self.level[anchors].min(1)[:, None, None] - self.level[far]
        is_arm = (candidates.kinds == FLANK)[..., None] | [True, False]
        rise = np.where(is_arm & (self.tree[far] == self.tree[anchors][..., None]), rise, 0)
        rise = rise.reshape(-1, 4)
        return np.where(rise.max(1) > 2, rise.argmax(1), UNKNOWN)
