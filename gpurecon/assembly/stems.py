"""Where neurites leave their somas."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gpurecon.assembly.ends import Ends
from gpurecon.assembly.frame import Frame, stretched
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.traversal import component_labels, parent_edges, rows_by_label
from gpurecon.structures.curves import Curves, dot, norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

# Evidence is in the units of `Branches`. The values were fitted on generated cells.
_TOUCH_VOX = 2.5
_GRAZING_COSINE = 0.5  # a straight line that meets a ball at a lower one stays in its outer seventh
_AIMED_EVIDENCE = 6.0  # for an end that points at the centre
_LEAST_AIM = 0.4  # the cosine at which aiming is no evidence
_TOUCH_EVIDENCE = 3.5
_COST_A_VOXEL = 0.35
# An axon is plain if it is this much thinner than every other stem, or reaches this much further.
_THINNER, _FURTHER = 0.65, 3.0
_LEAST_AXON_RADII = 4.0  # its reach, in radii of its soma


@dataclass(frozen=True)
class Stems:
    """For each centreline end: its nearest ``soma``, and the ``evidence`` that it is a stem.

    The evidence is 0 for an end that is none. ``touches`` marks the stems on a soma's surface.
    """

    soma: np.ndarray
    evidence: np.ndarray
    touches: np.ndarray


def outside_somas(curves: Curves, frame: Frame) -> Curves:
    """Without what lies inside a soma. A centreline that only grazes one stays whole."""
    somas = frame.somas
    if not len(somas) or not len(curves):
        return curves
    distance, rows = somas.nearest(curves.points, 0)
    inside = distance <= 0
    run = component_labels(len(inside), curves.edges[inside[curves.edges].all(1)])
    inward = stretched(somas.centres[somas.owner[rows]] - curves.points, frame.depth)
    aim = np.abs(dot(unit(inward), unit(stretched(curves.tangents(3), frame.depth))))
    doors = curves.edges[inside[curves.edges].sum(1) == 1]
    doors = doors[inside[doors]]
    grazes = np.bincount(run[doors], aim[doors] < _GRAZING_COSINE, len(run)) == 2
    kept = curves.keep(~inside | grazes[run])
    return kept.keep((np.bincount(kept.curve) > 1)[kept.curve])


def find_stems(curves: Curves, frame: Frame, settings: AssemblySettings) -> Stems:
    """The ends that touch a soma, or point at one across at most ``gap_vox``."""
    somas, ends = frame.somas, Ends.of(curves, depth=frame.depth)
    distance, rows = somas.nearest(ends.points, max(settings.gap_vox, _TOUCH_VOX))
    near = np.flatnonzero(np.isfinite(distance))
    soma, evidence = np.zeros(len(rows), np.int64), np.zeros(len(rows))
    soma[near] = somas.owner[rows[near]]
    to_centre, to_surface = (
        stretched(target - ends.points[near], frame.depth)
        for target in (somas.centres[soma[near]], somas.filling[rows[near]])
    )
    heading = unit(stretched(ends.headings[near], frame.depth))
    aim = np.maximum(dot(heading, unit(to_centre)), dot(heading, unit(to_surface)))
    touches = distance <= _TOUCH_VOX
    evidence[near] = _AIMED_EVIDENCE * (aim - _LEAST_AIM) / (1 - _LEAST_AIM)
    evidence[near] += np.where(touches[near], _TOUCH_EVIDENCE, -_COST_A_VOXEL * norm(to_surface))
    return Stems(soma, evidence.clip(0), touches & (evidence > 0))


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
