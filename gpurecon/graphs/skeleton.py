"""The graph of a skeleton that is one pixel wide."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import chain_order, component_labels


def pixel_edges(points: np.ndarray) -> np.ndarray:
    """Return the (m, 2) pairs of touching pixels, without the diagonals that only cut a corner."""
    edges = KDTree(points).query_pairs(1.5, output_type="ndarray")
    edges = edges[np.lexsort(edges.T)]
    first, second, weights = points[edges[:, 0]], points[edges[:, 1]], (1 << 32, 1)
    corners = (np.column_stack([a[:, 0], b[:, 1]]) for a, b in ((first, second), (second, first)))
    is_cut = np.any([np.isin(corner @ weights, points @ weights) for corner in corners], axis=0)
    return edges[~((first != second).all(1) & is_cut)]


def stretches(count: int, edges: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Cut a skeleton of ``count`` pixels into the stretches between its tips and junctions.

    Returns each stretch's pixels in order, the (n, 2) end pixels, and each pixel's junction or -1.
    """
    degree = np.bincount(edges.ravel(), minlength=count)
    is_fork = degree > 2
    junction = np.where(is_fork, component_labels(count, edges[is_fork[edges].all(1)]), -1)
    edges = edges[~is_fork[edges].all(1)]
    # Edges are pieces that are linked end to end at each pixel with two of them.
    ends = np.flatnonzero(degree[edges.ravel()] == 2)
    links = ends[np.argsort(edges.ravel()[ends], kind="stable")].reshape(-1, 2)
    entries, chains = chain_order(len(edges), links)
    pixels = edges.ravel()
    paths = [pixels[np.append(entries[r], entries[r[-1]] ^ 1)] for r in rows_by_label(chains)]
    return paths, np.array([path[[0, -1]] for path in paths], int).reshape(-1, 2), junction
