"""A forest with few nodes, and with its loose pieces hung where they may have broken off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from gpurecon.assembly.frame import isotropic
from gpurecon.graphs.groups import best_rows, group_mean
from gpurecon.graphs.traversal import (
    adjacency,
    child_counts,
    component_labels,
    orient,
    parent_edges,
    sum_to_root,
)
from gpurecon.structures.curves import dot, norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

# The model was trained with these values.
STEP_VOX = 8.0  # between the nodes of an outline
_WIDEST_GAP_VOX = 30.0  # straight ahead of an end; a third of that sideways
_NEIGHBOURS, _NEAR_ENDS = 8, 3  # nodes, and other ends, that are tried for each end


def outline_of(forest: Forest, anisotropy: float) -> tuple[Forest, np.ndarray]:
    """Keep the somas, roots, forks and tips, and a node about every `STEP_VOX` between them.

    Returns the outline, with z scaled by ``anisotropy``, and for each node of ``forest`` the row of
    the outline that stands for it: itself if it is kept, or else the next kept node towards the
    tips. A kept node has the mean radius of the nodes that it stands for.
    """
    parent, is_soma = forest.parent, forest.types == SOMA_TYPE
    lengths = replace(forest, points=isotropic(forest.points, anisotropy)).edge_lengths()
    steps = sum_to_root(parent, lengths) // STEP_VOX
    is_kept = (steps != steps[parent]) | (child_counts(parent) != 1) | (parent < 0) | is_soma
    del lengths, steps  # a whole brain has 10⁸ nodes

    # A stretch is the nodes after one kept node, up to and including the next.
    kept, edges = np.flatnonzero(is_kept), parent_edges(parent)
    starts_stretch = is_kept[edges[:, 1]]
    stretch = component_labels(len(forest), edges[~starts_stretch])
    # Each stretch holds one kept node, so sorting those by stretch gives each stretch's row.
    row = np.argsort(stretch[kept])[stretch]
    kept_parent = np.full(len(kept), -1)
    kept_parent[row[edges[starts_stretch, 0]]] = row[edges[starts_stretch, 1]]
    points = isotropic(forest.points[kept], anisotropy)
    radii = group_mean(forest.radii, row)
    types = np.where(np.isnan(radii), 0, forest.types[kept])  # a seed without a body is no soma
    return Forest(points, kept_parent, np.nan_to_num(radii, nan=1), types), row


def bridged(outline: Forest) -> tuple[Forest, np.ndarray]:
    """Hang each loose tree from a soma's tree, if a chain of short gaps leads there.

    Returns the same nodes with new parents, and the (n,) mask of those whose edge is a bridge. A
    tree that stays loose is rooted at its end nearest to a soma, or else at its thickest end.
    """
    count, tree = len(outline), outline.tree_labels()
    somas = np.flatnonzero(outline.types == SOMA_TYPE)
    edges = parent_edges(outline.parent)
    is_loose = ~np.isin(tree, tree[somas])
    ends = np.flatnonzero(_are_ends(outline) & is_loose)

    bridges, root_costs = np.zeros((0, 2), np.int64), -outline.radii[ends]
    if len(somas) and len(ends):
        bridges = _bridges_towards_somas(*_gaps(outline, tree, ends, somas), tree, somas)
        root_costs = KDTree(outline.points[somas]).query(outline.points[ends])[0]
    loose_roots = ends[best_rows(tree[ends], root_costs)]
    loose_roots = loose_roots[~np.isin(tree[loose_roots], tree[bridges[:, 0]])]
    roots = np.append(outline.roots[~is_loose[outline.roots]], loose_roots)
    parent = orient(count, np.vstack([edges, bridges]), roots)[0]
    return replace(outline, parent=parent), np.isin(np.arange(count), bridges[:, 0])


def _gaps(
    outline: Forest, tree: np.ndarray, ends: np.ndarray, somas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (m, 2) pairs of an end and a node of another tree near it, and the gaps' (m,) costs.

    A cost is the width of the gap, times 1 if it lies straight ahead of the end and up to 3 if not.
    A broken neurite has two ends that face one another, even where the gap runs along another
    neurite. So the cost is multiplied by as little as a half if the other node is such an end. If
    it is neither that nor a soma, up to `STEP_VOX` is added, after too costly gaps are dropped.
    """
    points, edges = outline.points, parent_edges(outline.parent)
    neighbour = np.arange(len(outline))  # an end has only one
    neighbour[edges] = edges[:, ::-1]
    is_end = _are_ends(outline)
    all_headings = unit(points - points[neighbour]) * is_end[:, None]
    headings = all_headings[ends]
    ahead = points[ends] + 1.5 * STEP_VOX * headings
    near = KDTree(points).query(ahead, _NEIGHBOURS, distance_upper_bound=_WIDEST_GAP_VOX)[1]
    # A large soma's centre is far from its surface, so the nearest soma is always tried.
    nearest_soma = somas[KDTree(points[somas]).query(ahead)[1]]
    near_ends = KDTree(points[is_end]).query(ahead, _NEAR_ENDS)[1]
    near_ends = np.append(np.flatnonzero(is_end), len(outline))[near_ends]
    near = np.column_stack([near, nearest_soma, near_ends])
    end, column = np.nonzero(near < len(outline))  # the search gives n where it finds none
    pairs = np.column_stack([ends[end], near[end, column]])

    offsets = points[pairs[:, 1]] - points[pairs[:, 0]]
    widths = np.maximum(norm(offsets) - outline.radii[pairs[:, 1]], 1)
    costs = widths * (3 - 2 * dot(unit(offsets), headings[end]).clip(0))
    facing = (-dot(all_headings[pairs[:, 1]], headings[end])).clip(0)  # 0 unless it is an end
    costs *= 1 - facing / 2
    is_gap = (costs < _WIDEST_GAP_VOX) & (tree[pairs[:, 0]] != tree[pairs[:, 1]])
    costs += STEP_VOX * (1 - facing) * (outline.types[pairs[:, 1]] != SOMA_TYPE)
    return pairs[is_gap], costs[is_gap]


def _are_ends(outline: Forest) -> np.ndarray:
    """Return the (n,) mask of the nodes that have at most one neighbour."""
    return np.bincount(parent_edges(outline.parent).ravel(), minlength=len(outline)) <= 1


def _bridges_towards_somas(
    gaps: np.ndarray, costs: np.ndarray, tree: np.ndarray, somas: np.ndarray
) -> np.ndarray:
    """Return for each loose tree the one of its (m, 2) gaps on its cheapest way to a soma."""
    tree_count = tree.max() + 1
    # The product gives each ordered pair of trees a number, and each pair keeps its cheapest gap.
    cheapest = best_rows(tree[gaps] @ (tree_count, 1), costs)
    gaps, costs = gaps[cheapest], costs[cheapest]
    loose, host = tree[gaps].T
    # Squared, so that several narrow gaps cost less than one wide one.
    graph = adjacency(tree_count, np.column_stack([host, loose]), costs**2)
    best_host = dijkstra(graph, indices=tree[somas], return_predecessors=True, min_only=True)[1]
    return gaps[best_host[loose] == host]
