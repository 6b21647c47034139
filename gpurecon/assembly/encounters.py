"""Where centrelines pass one another."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import best_rows, component_labels
from gpurecon.structures.curves import Curves, norm

CORNER_NODES = 4
_NEAR_VOX = 4.0


def find_encounters(curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) nodes where two centrelines pass closest, away from their ends, and the (m,) gap."""
    rows = np.arange(len(curves.curve))
    rows = rows[np.abs(curves.ends[curves.curve] - rows[:, None]).min(1) >= CORNER_NODES]
    points = curves.points[rows]
    # Smoothing rounds a sharp turn off; its corner lies further out.
    chord = (curves.points[rows - CORNER_NODES] + curves.points[rows + CORNER_NODES]) / 2
    corners = points + 0.6 * (points - chord)
    pairs = KDTree(corners).query_pairs(_NEAR_VOX, output_type="ndarray")
    pairs = pairs[curves.curve[rows[pairs[:, 0]]] != curves.curve[rows[pairs[:, 1]]]]
    pairs = pairs[np.lexsort(pairs.T)]
    gap = np.minimum(*(norm(p[pairs[:, 0]] - p[pairs[:, 1]]) for p in (points, corners)))
    same = KDTree(rows[pairs]).query_pairs(2.9, output_type="ndarray")
    closest = best_rows(component_labels(len(pairs), same), gap)
    return rows[pairs[closest]], gap[closest]
