"""One spine for each bright head, where a stack shows more than its surface does.

With coarse planes, neighbours melt into one bump of the surface, and out-of-focus light makes
bumps that are no spines.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import adjacency, rows_by_label
from gpurecon.structures.mesh import Mesh

_HEAD_RADIUS_UM = 0.35  # a typical head
_ANCHOR_UM = 0.6  # fitted: from a head's outer side to the surface
_LEAST_HEIGHT_UM = 0.25  # fitted: of the surface there
_OFF_AXIS_UM = 0.6  # fitted: a head's least distance from the shaft's axis
_IN_LINE_UM = 0.3  # fitted: a spot this near the way to a head is its neck
_PATCH_UM = 0.8  # fitted: the surface that a head on no protrusion takes
_HEADLESS_UM = 1.5  # fitted: a protrusion this long needs no head


def spines_of_heads(
    mesh: Mesh,
    height: np.ndarray,
    axis: np.ndarray,
    protrusions: list[np.ndarray],
    spots: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The vertex rows of each spine, and the depth of its head; NaN for a long one without.

    ``axis`` holds points along the shafts. A protrusion with several heads is shared between them,
    and a head on none takes the raised surface around it.
    """
    heads, anchors = _heads(mesh, height, axis, spots)
    owner = np.full(len(height), -1)
    for number, rows in enumerate(protrusions):
        owner[rows] = number
    spines = [
        rows
        for number, rows in enumerate(protrusions)
        if number not in owner[anchors] and height[rows].max() > _HEADLESS_UM
    ]
    depths = [np.nan] * len(spines)
    if len(anchors):
        is_raised = (owner >= 0) | (height > _LEAST_HEIGHT_UM / 2)
        edges = mesh.edges[is_raised[mesh.edges].all(1) & (np.ptp(owner[mesh.edges], axis=1) == 0)]
        lengths = mesh.lengths(edges) + 1e-9
        graph = adjacency(len(height), edges, lengths)
        distance, _, source = dijkstra(graph, False, anchors, True, min_only=True)
        source[(owner < 0) & (distance > _PATCH_UM)] = -1
        used = np.unique(mesh.faces[mesh.faces_within(source)])
        for rows in rows_by_label(source[used]):
            if len(rows) >= 6:
                spines.append(used[rows])
                depths.append(heads[anchors == source[used[rows[0]]], 0].mean())
    return spines, np.array(depths)


def _heads(
    mesh: Mesh, height: np.ndarray, axis: np.ndarray, spots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spots that stand out from a shaft, and the vertex just beyond each."""
    feet = axis[KDTree(axis).query(spots)[1]]
    reach = np.linalg.norm(spots - feet, axis=1)
    outward = (spots - feet) / np.maximum(reach, 1e-9)[:, None]
    gap, anchors = KDTree(mesh.vertices).query(spots + _HEAD_RADIUS_UM * outward)
    rows = np.flatnonzero(
        (gap < _ANCHOR_UM) & (height[anchors] > _LEAST_HEIGHT_UM) & (reach > _OFF_AXIS_UM)
    )
    # A spot on the way from a head to the shaft is its neck.
    pairs = KDTree(feet[rows]).query_pairs(2 * _ANCHOR_UM, output_type="ndarray")
    pairs = rows[pairs]
    inner, outer = np.take_along_axis(pairs, reach[pairs].argsort(1), 1).T
    offsets = spots[inner] - feet[outer]
    along = (offsets * outward[outer]).sum(1, keepdims=True).clip(0)
    is_neck = np.linalg.norm(offsets - along * outward[outer], axis=1) < _IN_LINE_UM
    rows = np.setdiff1d(rows, inner[is_neck])
    return spots[rows], anchors[rows]
