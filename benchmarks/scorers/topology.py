"""What a tracing gets wrong that its F1 hides: length, forks, and the edits that would mend it.

    python -m benchmarks.scorers.topology GOLD.swc TEST.swc [--tolerance 3]

Cable that is missing counts as no fault, so read it with the F1. Coordinates are voxels, as for
yardstick.py. Needs numpy, scipy and tifffile.
"""

from __future__ import annotations

import argparse
import json

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from benchmarks.scorers.yardstick import Tracing, Trees, read_swc, tree_labels

SURE_RUN = 10  # nodes, about a voxel apart: a shorter run beside another tree only grazes it
NEAR_AN_EDIT = 10.0  # voxels within which a listed place counts as showing a fault


def cable_length(tracing: Trees) -> float:
    child = tracing.parent >= 0
    return float(
        np.linalg.norm(tracing.points[child] - tracing.points[tracing.parent[child]], axis=1).sum()
    )


def count_forks(tracing: Trees) -> int:
    """Count the branches beyond a plain line: each node adds its neighbours over two."""
    child = np.flatnonzero(tracing.parent >= 0)
    degree = np.bincount(np.r_[child, tracing.parent[child]], minlength=len(tracing.parent))
    return int((degree - 2).clip(0).sum())


def resampled(tracing: Trees) -> Tracing:
    """Return the same trees, with more nodes wherever an edge is over 1.5 voxels long."""
    points, parent = list(tracing.points), list(tracing.parent)
    for node in np.flatnonzero(tracing.parent >= 0):
        start, end = tracing.points[tracing.parent[node]], tracing.points[node]
        for share in np.linspace(0, 1, max(round(np.linalg.norm(end - start)), 1) + 1)[1:-1]:
            points.append(start + share * (end - start))
            parent.append(parent[node])
            parent[node] = len(points) - 1
    return Tracing(np.array(points).reshape(-1, 3), np.array(parent, int))


def tree_changes(tracing: Trees, other: Trees, tolerance: float) -> np.ndarray:
    """Return (n, 3) places where a tree of ``tracing`` leaves one of ``other`` for another."""
    tracing, other = resampled(tracing), resampled(other)
    child = np.flatnonzero(tracing.parent >= 0)
    if not len(child) or not len(other.points):
        return np.zeros((0, 3))
    above = tracing.parent[child]
    distance, nearest = KDTree(other.points).query(tracing.points)
    follows = np.where(distance <= tolerance, tree_labels(other)[nearest], -1)

    def graph(edges: np.ndarray) -> csr_matrix:
        return coo_matrix(
            (np.ones(edges.sum()), (child[edges], above[edges])), (len(follows),) * 2
        ).tocsr()

    # Nodes in long runs along one tree of `other` are anchors. Each other node takes the tree of
    # the nearest anchor along its own cable.
    run = connected_components(graph(follows[child] == follows[above]), directed=False)[1]
    anchors = np.flatnonzero((np.bincount(run)[run] >= SURE_RUN) & (follows >= 0))
    if not len(anchors):
        return np.zeros((0, 3))
    source = dijkstra(graph(child >= 0), False, anchors, return_predecessors=True, min_only=True)[2]
    follows = np.where(source >= 0, follows[source.clip(0)], -1)
    edges = np.flatnonzero(follows[child] != follows[above])
    # Two trees that run side by side swap many times, and one edit parts them.
    pairs = np.column_stack(
        [tree_labels(tracing)[child], np.sort([follows[child], follows[above]], 0).T]
    )
    return tracing.points[child[edges[np.unique(pairs[edges], axis=0, return_index=True)[1]]]]


def faults(gold: Trees, test: Trees, tolerance: float = 3.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 3) places of the wrong joins, and those of the breaks.

    A swapped crossing has two of each.
    """
    return tree_changes(test, gold, tolerance), tree_changes(gold, test, tolerance)


def share_listed(gold: Trees, test: Trees, places: np.ndarray, tolerance: float = 3.0) -> float:
    """Return the share of the wrong joins and breaks near one of the (n, 3) ``places``."""
    if not cable_length(test):
        return float("nan")
    wrong = np.vstack(faults(gold, test, tolerance))
    if not len(wrong) or not len(places):
        return float(not len(wrong))
    return float((KDTree(places).query(wrong)[0] <= NEAR_AN_EDIT).mean())


def score(gold: Trees, test: Trees, tolerance: float = 3.0) -> dict[str, float]:
    """Return the ratio of cable, the counts of forks and faults, and faults for 1,000 voxels."""
    joins, breaks = faults(gold, test, tolerance)
    return {
        "cable_ratio": round(cable_length(test) / cable_length(gold), 3),
        "gold_forks": count_forks(gold),
        "test_forks": count_forks(test),
        "wrong_joins": len(joins),
        "breaks": len(breaks),
        "faults_per_1000": round(1000 * (len(joins) + len(breaks)) / cable_length(gold), 3)
        if cable_length(test)
        else np.nan,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("gold")
    parser.add_argument("test")
    parser.add_argument("--tolerance", type=float, default=3.0)
    args = parser.parse_args()
    print(json.dumps(score(read_swc(args.gold), read_swc(args.test), args.tolerance)))
