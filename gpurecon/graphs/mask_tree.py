"""The centreline tree of a solid shape."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import adjacency, child_counts, orient, sum_to_root

_COVER_SCALE = 1.4  # fitted: how many of its radii a path accounts for


def strongest_tree(strength: np.ndarray, edges: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Return the parents of the forest in which each node's path has the strongest weakest link.

    So a loop is cut at its weakest point, and two roots part where the way between them is weakest:
    a watershed. Nodes that no root reaches get -1, like the roots.
    """
    count, ends = len(strength), strength[edges]
    # Among the edges of one weak node, the one to its strongest neighbour wins.
    costs = 2 * strength.max(initial=1) - ends.min(1) - 1e-4 * ends.max(1)
    stems = np.column_stack([np.full(len(roots), count), roots])
    graph = adjacency(
        count + 1, np.concatenate([edges, stems]), np.r_[costs, np.full(len(roots), 1e-30)]
    )
    kept = np.column_stack(minimum_spanning_tree(graph).nonzero())
    return orient(count, kept[kept.max(1) < count], roots)[0]


def centreline_rows(
    points: np.ndarray, parent: np.ndarray, depths: np.ndarray, shortest: float
) -> np.ndarray:
    """Thin a forest through all voxels of a shape to a few paths that pass close to every voxel.

    The path to the farthest voxel not yet passed is added, again and again (Sato et al. 2000).
    Bumps that stand out by less than ``shortest`` get none. Each path stops short of its tip by
    the shape's radius there.
    """
    lengths = np.where(parent < 0, 0, np.linalg.norm(points - points[parent], axis=1))
    is_leaf = child_counts(parent) == 0
    leaves = np.flatnonzero(is_leaf)
    leaves = leaves[np.argsort(-sum_to_root(parent, lengths)[leaves], kind="stable")]
    index, passed, kept = KDTree(points[leaves]), np.zeros(len(leaves), bool), parent < 0

    def cover(rows: np.ndarray) -> None:
        near = index.query_ball_point(
            points[rows], _COVER_SCALE * depths[rows] + shortest, return_sorted=False
        )
        passed[np.fromiter(itertools.chain.from_iterable(near), np.int64)] = True

    cover(np.flatnonzero(kept))
    for turn in range(len(leaves)):
        if passed[turn]:
            continue
        nodes = [leaves[turn]]
        while not kept[nodes[-1]]:
            nodes.append(parent[nodes[-1]])
        path = np.array(nodes)
        within = (
            np.linalg.norm(points[path] - points[path[0]], axis=1) <= _COVER_SCALE * depths[path]
        )
        start = np.flatnonzero(within)[np.argmax(depths[path[within]])]
        kept[path[start:]] = True
        cover(path[start::2])
    return np.flatnonzero(kept)
