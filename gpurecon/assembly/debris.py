"""Telling neurites from chance rows of debris."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.traversal import child_counts, orient, parent_edges
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest

_BRIGHT_BAR = 0.53
_FAINT_BAR = 1.0
_THICK_VOX, _THICK_CONTRAST = 2.8, 0.8
_BODY_RADII, _INSIDE_SHARE = 1.5, 0.75
_HOPELESS = -0.1
_LEAST_TREE_WORTH = 4.0
_LEAST_TWIG_WORTH = 0.5


def node_worth(curves: Curves, settings: AssemblySettings) -> np.ndarray:
    """(n,) how far the field is above what a neurite of each node's brightness must reach."""
    share = settings.faint_share
    faintness = np.clip(1.5 - curves.contrast / share, 0, 1) if share else 0
    return curves.strength - _BRIGHT_BAR - (_FAINT_BAR - _BRIGHT_BAR) * faintness


def drop_debris(curves: Curves, settings: AssemblySettings | None = None) -> Curves:
    """Without the centrelines that are faint in the image and weak in the field, or are doubles.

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
    worth = np.bincount(curves.curve, node_worth(curves, settings or AssemblySettings()))
    is_kept = (worth > _HOPELESS * np.bincount(curves.curve)) & ~_are_doubles(curves)
    return curves.keep(is_kept[curves.curve])


def _are_doubles(curves: Curves) -> np.ndarray:
    """A thick, bright neurite can get two centrelines. The lesser runs within the other's body."""
    thick = np.flatnonzero((curves.radius >= _THICK_VOX) & (curves.contrast >= _THICK_CONTRAST))
    weight, index = np.bincount(curves.curve, curves.strength), KDTree(curves.points)
    is_inside = np.zeros(len(curves.curve), bool)
    near = index.query_ball_point(curves.points[thick], _BODY_RADII * curves.radius[thick])
    for host, rows in zip(curves.curve[thick], near, strict=True):
        is_inside[rows] |= weight[curves.curve[rows]] < weight[host]
    return np.bincount(curves.curve, is_inside) > _INSIDE_SHARE * np.bincount(curves.curve)


def worthy_nodes(forest: Forest, worth: np.ndarray) -> np.ndarray:
    """(n,) mask of the parts of each tree that are worth keeping.

    So a weak stretch stays where it links strong ones, and goes where it leads nowhere.
    """
    order = orient(len(forest), parent_edges(forest.parent), forest.roots)[1].tolist()
    parent, gain = forest.parent.tolist(), [*worth.tolist(), 0.0]  # row -1 is nobody
    toll = np.where(child_counts(forest.parent)[forest.parent] > 1, _LEAST_TWIG_WORTH, 0).tolist()
    for node in reversed(order):
        if gain[node] > 0:
            gain[parent[node]] += gain[node]
    keep = [False] * (len(forest) + 1)
    for node in order:
        keep[node] = gain[node] > (toll[node] if keep[parent[node]] else _LEAST_TREE_WORTH)
    return np.array(keep[:-1], bool)
