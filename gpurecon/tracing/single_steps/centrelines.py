"""Single steps that take centrelines and give centrelines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.costs.scores import node_probabilities
from gpurecon.assembly.debris import passes_prefilter
from gpurecon.assembly.features.nodes import BEND, TOUCH_VOX, NodeFeatures
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import FLANK
from gpurecon.assembly.link import link_arms
from gpurecon.assembly.scoring import score_branches
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.zones import find_zones
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels
from gpurecon.structures.curves import Curves
from gpurecon.tracing.single_steps.trees import Branches


def drop_debris(curves: Curves, settings: AssemblySettings | None = None) -> Curves:
    """Drop the centrelines that the join model takes for debris, spines or doubles.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    settings = settings or AssemblySettings()
    frame, origin = Frame.around(curves.points)
    nodes = node_probabilities(NodeFeatures(curves.moved(-origin), frame), settings)
    return curves.keep(passes_prefilter(curves, nodes.neurite, settings))


def untangle_crossings(curves: Curves, *, depth: float = 1.0) -> Curves:
    """Relink centrelines so that they run straight through crossings, and end at forks.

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
    if not len(curves):
        return curves
    settings = AssemblySettings()
    frame, origin = Frame.around(curves.points, depth)
    features = NodeFeatures(curves.moved(-origin), frame)
    in_zone = find_zones(features, node_probabilities(features, settings).shared > 0.5)
    untangled, _ = link_arms(features, in_zone, gap_vox=0, settings=settings)
    return untangled.resampled().moved(origin)


def bridge_gaps(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Curves:
    """Join ends that point at one another across at most ``gap_vox``.

    The join model scores each pair, and the assignment chooses among them.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    shape
        The volume's (z, y, x) shape, or a `Frame`.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    settings = settings or AssemblySettings()
    features = NodeFeatures(curves, Frame.of(shape))
    no_zones = np.zeros(len(curves.curve), bool)
    bridged, _ = link_arms(features, no_zones, settings.gap_vox, settings)
    return bridged.resampled()


def open_multiforks(curves: Curves, branches: Branches, shape: Sequence[int] | Frame) -> Curves:
    """Cut centrelines that only seem to cross another, and lay the new ends on that other one.

    The join model tells a fork of three or more branches, or a soma, from a crossing of two
    neurons. `assemble_trees` joins such centrelines flank to flank. `find_branches` gives only
    joins of a tip, so this makes tips for it. Centrelines that ``branches`` already make one tree
    are left as they are.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    branches
        From `find_branches`.
    shape
        The volume's (z, y, x) shape, or a `Frame`.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    features = NodeFeatures(curves, Frame.of(shape))
    joins = score_branches(features, AssemblySettings())
    trees = branches.trees(curves)[curves.curve[joins.nodes]]
    is_multifork = (joins.kinds[:, 0] == FLANK) & (joins.score > 0) & (trees[:, 0] != trees[:, 1])
    return _end_on_straightest(features, joins.nodes[is_multifork]).resampled()


def _end_on_straightest(features: NodeFeatures, pairs: np.ndarray) -> Curves:
    """Where (m, 2) pairs of nodes meet, keep the straightest centreline, and end others on it."""
    curves, nodes = features.curves, pairs.ravel()
    bends = features.channels[nodes, BEND]
    close = KDTree(curves.points[nodes]).query_pairs(TOUCH_VOX, output_type="ndarray")
    paired = np.arange(len(nodes)).reshape(-1, 2)
    meeting = component_labels(len(nodes), np.vstack([close, paired]))
    hosts = nodes[best_rows(meeting, bends)][meeting]

    # Each other centreline of a meeting loses its most bent node, and ends on the host twice.
    rows = best_rows(meeting * len(curves) + curves.curve[nodes], -bends)
    rows = rows[curves.curve[nodes[rows]] != curves.curve[hosts[rows]]]
    cut = nodes[rows]
    points = curves.points.copy()
    points[cut - 1] = points[cut + 1] = points[hosts[rows]]
    is_kept = np.ones(len(points), bool)
    is_kept[cut] = False
    return Curves(points, curves.curve, curves.values).keep(is_kept)
