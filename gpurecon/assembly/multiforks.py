"""Telling a fork of three or more branches, or a soma, from a crossing of two neurons."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.branches import Branches
from gpurecon.assembly.encounters import CORNER_NODES, find_encounters
from gpurecon.assembly.ends import Ends
from gpurecon.assembly.frame import Frame, stretched
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import find_stems
from gpurecon.graphs.traversal import best_rows, component_labels
from gpurecon.structures.curves import Curves, dot, unit

_MEETING_VOX = 1.2
_ARM_NODES = 9
_HUB_VOX = 3.5
_HUB_CURVES = 4
_SURROUNDINGS_VOX = 60.0
# Evidence for a fork, in radians of turn.
_NEEDED = 2.0
_USUAL_SHARE = 0.7
_ODDS_WEIGHT = 0.25
_ADRIFT = 0.4
_LARGE_ADRIFT, _LARGE_TREE_VOX = 1.0, 2000.0
_THIRD_CURVE = 0.2
_COST_A_VOXEL = 1.6


def open_multiforks(curves: Curves, branches: Branches, shape: Sequence[int] | Frame) -> Curves:
    """Cut centrelines that only seem to cross another, and lay the new ends on that other one.

    Neurites that cross run straight on. So two that meet and bend there more than elsewhere are
    branches of one fork. That is likelier where plain ``branches`` are common and chance encounters
    rare, and if either would otherwise reach no face of the volume. Four that meet are a soma.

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
    frame = Frame.of(shape)
    pairs, gap = find_encounters(curves)
    turns = _turns(curves, pairs, frame.depth)
    sites = curves.points[pairs].mean(1)
    around = KDTree(curves.points).query_ball_point(sites, _HUB_VOX)
    crowd = np.array([len(set(curves.curve[rows].tolist())) for rows in around], int)
    nearby = curves.shifted(pairs[:, :, None], np.array([-36, -27, -18, -11, 11, 18, 27, 36]))
    usual = np.median(_turns(curves, nearby, frame.depth), axis=2)
    evidence = (turns - _USUAL_SHARE * usual).sum(1) - _NEEDED
    evidence += _ODDS_WEIGHT * _fork_odds(curves.points[branches.host], sites, gap)
    evidence += _adrift(curves, branches, frame, curves.curve[pairs])
    evidence += _THIRD_CURVE * (crowd > 2) - _COST_A_VOXEL * np.maximum(
        gap - 0.75 * _MEETING_VOX, 0
    )
    is_fork = (evidence > 0) | ((crowd >= _HUB_CURVES) & (gap < 1 + turns.max(1)))
    pairs, turns = pairs[is_fork], turns[is_fork]

    # Where several meet, the straightest stays whole and the others end on it.
    rows, turns = pairs.ravel(), turns.ravel()
    close = KDTree(curves.points[rows]).query_pairs(_HUB_VOX, output_type="ndarray")
    links = np.concatenate([close, np.arange(len(rows)).reshape(-1, 2)])
    meeting = component_labels(len(rows), links)
    host = rows[best_rows(meeting, turns)][meeting]
    cuts = best_rows(meeting * len(curves) + curves.curve[rows], -turns)
    cuts = cuts[curves.curve[rows[cuts]] != curves.curve[host[cuts]]]
    cut, host = rows[cuts], host[cuts]
    points, whole = curves.points.copy(), np.ones(len(curves.curve), bool)
    points[cut - 1] = points[cut + 1] = points[host]
    whole[cut] = False
    return Curves(points, curves.curve, curves.values).keep(whole).resampled()


def _turns(curves: Curves, rows: np.ndarray, depth: float) -> np.ndarray:
    """The angle, in radians, by which the centreline turns at each row."""
    first, last = np.moveaxis(curves.ends[curves.curve[rows]], -1, 0)
    rows = np.clip(rows, first + CORNER_NODES, last - CORNER_NODES)
    points = stretched(curves.points, depth)
    ahead, behind = (
        unit(points[curves.shifted(rows, side * _ARM_NODES)] - points[rows + side])
        for side in (1, -1)
    )
    return np.arccos(np.clip(-dot(ahead, behind), -1, 1))


def _fork_odds(forks: np.ndarray, sites: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Around each site, the log ratio of plain forks to near misses, which only chance makes."""
    fork_count, miss_count = (
        KDTree(places).query_ball_point(sites, _SURROUNDINGS_VOX, return_length=True)
        for places in (forks, sites[gap > _MEETING_VOX])
    )
    return np.log((fork_count + 2) / (miss_count + 2))


def _adrift(curves: Curves, branches: Branches, frame: Frame, pairs: np.ndarray) -> np.ndarray:
    """Evidence for (m, 2) centrelines, if either's tree reaches neither a face nor a soma.

    The larger such a tree is, the less likely it is to start from nowhere.
    """
    tree = branches.trees(curves)
    stems = find_stems(curves, frame, AssemblySettings())
    is_origin = Ends.of(curves).leaving(frame.shape) | stems.touches
    is_adrift = (np.bincount(tree.repeat(2), is_origin) == 0)[tree[pairs]]
    size = np.minimum(np.bincount(tree, curves.lengths)[tree[pairs]] / _LARGE_TREE_VOX, 1)
    are_apart = tree[pairs[:, 0]] != tree[pairs[:, 1]]
    return _ADRIFT * is_adrift.any(1) + _LARGE_ADRIFT * (size * is_adrift).min(1) * are_apart
