"""Sholl profiles: how often neurites cross spheres around a centre."""

from __future__ import annotations

import numpy as np

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import parent_edges
from gpurecon.structures.forest import Forest

_MAX_SPHERES = 200_000  # a mouse brain at steps of 0.1 µm; more means a stray node or a wrong unit


def sholl_centre(forest: Forest) -> tuple[np.ndarray, str]:
    """Return the (3,) centre of the spheres, and whether it is a "soma" or a "root".

    It is the soma of the longest tree that has one, or else the root of the longest tree. Of
    several somas that neurites connect, it is the one with the widest node.
    """
    if not len(forest):
        return np.full(3, np.nan), ""
    tree = forest.tree_labels()
    has_soma = forest.is_soma.any()
    candidates = np.flatnonzero(forest.is_soma) if has_soma else forest.roots
    candidate_tree = tree[candidates]
    tree_lengths = np.bincount(tree, forest.edge_lengths())
    longest = candidate_tree[tree_lengths[candidate_tree].argmax()]
    bodies = forest.select(candidates[candidate_tree == longest])
    body = bodies.tree_labels()
    widest = body[np.nan_to_num(bodies.radii).argmax()]
    return bodies.points[body == widest].mean(0), "soma" if has_soma else "root"


def sholl_profile(
    neurites: Forest, centre: np.ndarray, step: float, *, in_plane: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return radii ``step`` apart, out to the farthest node, and the exact crossings at each.

    An edge that dips into a sphere and leaves it again crosses twice. A node on a sphere counts as
    outside it, so a neurite that passes through the node crosses once. With ``in_plane``, z is
    left out, so that the spheres are circles about the projection.
    """
    ends = neurites.points[parent_edges(neurites.parent)] - centre  # (edges, 2, 3)
    if in_plane:
        ends = ends[:, :, 1:]
    end_distances = np.linalg.norm(ends, axis=2)
    farthest = end_distances.max(initial=0)
    if not farthest <= _MAX_SPHERES * step:
        raise InputError(
            f"a node lies {farthest:.3g} from the centre, beyond {_MAX_SPHERES:,} Sholl spheres "
            f"{step:g} apart; check the coordinates, or raise `sholl_step`"
        )
    count = int(farthest / step)
    radii = step * np.arange(1, count + 1)

    # An edge is nearest to the centre at one of its ends, or at the foot of the perpendicular.
    span = ends[:, 1] - ends[:, 0]
    along = -(ends[:, 0] * span).sum(1) / np.maximum((span**2).sum(1), 1e-300)
    foot_distance = np.linalg.norm(ends[:, 0] + along.clip(0, 1)[:, None] * span, axis=1)
    nearer_end = end_distances.min(1)
    nearest = np.where((along > 0) & (along < 1), np.minimum(foot_distance, nearer_end), nearer_end)

    def count_by_shell(distances: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(radii, distances, "right"), minlength=count + 1)

    # From its nearest point, an edge runs outward to each of its two ends. A sphere is crossed by
    # the runs that have begun inside it and have not ended there.
    begun = 2 * count_by_shell(nearest)
    ended = count_by_shell(end_distances.ravel())
    return radii, (begun - ended).cumsum()[:-1]
