"""Where neurites leave their somas."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.special import expit, gammainc, logit

from gpurecon.assembly.candidates import Candidates
from gpurecon.assembly.frame import Frame, stretched
from gpurecon.assembly.scoring import Scores
from gpurecon.assembly.survey import TOUCH_VOX
from gpurecon.graphs.traversal import (
    best_rows,
    component_labels,
    parent_edges,
    rank_within,
    rows_by_label,
)
from gpurecon.structures.curves import Curves, dot, norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

_GRAZING_COSINE = 0.5  # a straight line that meets a ball at a lower one stays in its outer seventh
# An axon is plain if it is this much thinner than every other stem, or reaches this much further.
_THINNER, _FURTHER = 0.65, 3.0
_ALIKE_ENDS = 10  # fitted: so many ends around a soma err together
_POOLED_STEMS, _SUREST_POOLED = 3, 3.0
_LEAST_AXON_RADII = 4.0  # its reach, in radii of its soma


@dataclass(frozen=True)
class Stems:
    """The ends at ``rows`` that may hang from a ``soma``, with the log-odds that each does."""

    rows: np.ndarray
    soma: np.ndarray
    evidence: np.ndarray

    @classmethod
    def among(cls, candidates: Candidates, scores: Scores) -> Stems:
        is_stem = candidates.soma >= 0
        return cls(candidates.rows[is_stem, 0], candidates.soma[is_stem], scores.evidence[is_stem])

    def pooled(self) -> Stems:
        """With the odds that a soma has any stems at all given to its likeliest few.

        In glare each of many ends is doubtful, but they are hardly all false.
        """
        expected = np.bincount(self.soma, expit(self.evidence))[self.soma] / _ALIKE_ENDS
        rank = rank_within(self.soma, -self.evidence)
        odds = logit(gammainc(rank + 1, expected)).clip(max=_SUREST_POOLED)  # by Poisson's law
        return replace(
            self,
            evidence=np.where(rank < _POOLED_STEMS, np.maximum(odds, self.evidence), self.evidence),
        )


def outside_somas(curves: Curves, frame: Frame) -> Curves:
    """Without what lies inside a soma. A centreline that only grazes one is parted there.

    So the join model is asked whether that one passes by, or is two stems.
    """
    somas = frame.somas
    if not len(somas) or not len(curves):
        return curves
    distance, rows = somas.nearest(curves.points, TOUCH_VOX)
    inside = distance <= 0
    run = component_labels(len(inside), curves.edges[inside[curves.edges].all(1)])
    inward = stretched(somas.centres[somas.owner[rows]] - curves.points, frame.depth)
    aim = np.abs(dot(unit(inward), unit(stretched(curves.tangents(3), frame.depth))))
    doors = curves.edges[inside[curves.edges].sum(1) == 1]
    doors = doors[inside[doors]]
    grazes = np.bincount(run[doors], aim[doors] < _GRAZING_COSINE, len(run)) == 2
    is_kept, touches = ~inside | grazes[run], np.isfinite(distance)
    contact = component_labels(len(inside), curves.edges[touches[curves.edges].all(1)])
    nearest = best_rows(contact, np.where(is_kept, distance, -np.inf))
    is_kept[nearest[touches[nearest] & (curves.to_ends[nearest] > TOUCH_VOX)]] = False
    kept = curves.keep(is_kept)
    return kept.keep((np.bincount(kept.curve) > 1)[kept.curve])


def hung_from_somas(forest: Forest, rows: np.ndarray, soma: np.ndarray, frame: Frame) -> Forest:
    """With a node for each soma at the end, and each root in ``rows`` hung from its ``soma``."""
    somas, parent = frame.somas, forest.parent.copy()
    parent[rows] = len(forest) + soma
    count = len(somas)
    nodes = Forest(somas.centres, np.full(count, -1), somas.radii, np.full(count, SOMA_TYPE))
    whole = Forest.concatenate([forest, nodes])
    return replace(whole, parent=np.concatenate([parent, nodes.parent]))


def with_types(forest: Forest, depth: float = 1.0) -> Forest:
    """A soma's neurites become dendrites, unless one is plainly its axon. The rest are axons."""
    is_soma, tree = forest.types == SOMA_TYPE, forest.tree_labels()
    types = np.where(np.isin(tree, tree[is_soma]), DENDRITE_TYPE, AXON_TYPE)
    edges = parent_edges(forest.parent)
    neurite = component_labels(len(forest), edges[~is_soma[edges[:, 1]]])
    stems = edges[is_soma[edges[:, 1]]]
    if len(stems):
        root = forest.roots[np.argsort(tree[forest.roots])][tree]
        distance = norm(stretched(forest.points - forest.points[root], depth)) / forest.radii[root]
        own = neurite[stems[:, 0]]
        reach, calibre = (
            ndimage.maximum(distance, neurite, own),
            ndimage.median(forest.radii, neurite, own),
        )
        axons = [
            own[rows[axon]]
            for rows in rows_by_label(stems[:, 1])
            for axon in _plain_axon(reach[rows], calibre[rows])
        ]
        types[np.isin(neurite, axons)] = AXON_TYPE
    return replace(forest, types=np.where(is_soma, SOMA_TYPE, types))


def _plain_axon(reach: np.ndarray, calibre: np.ndarray) -> list[int]:
    """Which of a soma's neurites is its axon, if that is plain."""
    long = np.flatnonzero(reach >= _LEAST_AXON_RADII)
    if len(reach) < 3 or not len(long):
        return []
    furthest, second = np.argsort(-reach)[:2]
    if reach[furthest] >= _FURTHER * reach[second] and calibre[furthest] <= np.median(calibre):
        return [furthest]
    thinnest, *others = long[np.argsort(calibre[long])]
    return (
        [thinnest] if len(others) > 1 and calibre[thinnest] <= _THINNER * calibre[others[0]] else []
    )
