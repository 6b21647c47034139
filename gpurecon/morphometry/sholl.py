"""Sholl profiles: how often neurites cross spheres around a centre."""

from __future__ import annotations

import numpy as np

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import parent_edges
from gpurecon.structures.forest import Forest

_MOST_SPHERES = 10_000_000  # more means a step in the wrong unit


def sholl_centre(forest: Forest) -> tuple[np.ndarray, str]:
    """The soma of the longest tree that has one, or else the longest tree's root; and which."""
    if not len(forest):
        return np.full(3, np.nan), ""
    tree, has_soma = forest.tree_labels(), forest.is_soma.any()
    rows = np.flatnonzero(forest.is_soma) if has_soma else forest.roots
    longest = tree[rows[np.bincount(tree, forest.edge_lengths())[tree[rows]].argmax()]]
    return forest.points[rows[tree[rows] == longest]].mean(0), "soma" if has_soma else "root"


def sholl_profile(
    neurites: Forest, centre: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Radii ``step`` apart, out to the farthest node, and the exact count of crossings at each.

    An edge that dips into a sphere and leaves it again crosses twice. A node on a sphere counts as
    outside it, so a neurite that passes through the node crosses once.
    """
    ends = neurites.points[parent_edges(neurites.parent)] - centre
    reach = np.linalg.norm(ends, axis=2)
    count = int(reach.max(initial=0) / step)
    if count > _MOST_SPHERES:
        raise InputError(f"a Sholl step of {step:g} gives {count} spheres; raise `sholl_step`")
    radii, span = step * np.arange(1, count + 1), ends[:, 1] - ends[:, 0]
    along = -(ends[:, 0] * span).sum(1) / np.maximum((span**2).sum(1), 1e-300)
    dip = np.linalg.norm(ends[:, 0] + along.clip(0, 1)[:, None] * span, axis=1)
    nearest = np.where((along > 0) & (along < 1), np.minimum(dip, reach.min(1)), reach.min(1))

    def spheres_within(distances: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(radii, distances, "right"), minlength=count + 1)

    # From its nearest point, an edge runs outward to each of its two ends.
    return radii, (2 * spheres_within(nearest) - spheres_within(reach.ravel())).cumsum()[:-1]
