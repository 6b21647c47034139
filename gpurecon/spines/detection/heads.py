"""One spine for each bright head, where a stack shows more than its surface does.

With coarse planes, neighbours melt into one bump of the surface, and out-of-focus light makes
bumps that are no spines.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import adjacency
from gpurecon.spines.detection.shaft import nearest_sources
from gpurecon.structures.mesh import Mesh

_HEAD_RADIUS_UM = 0.35  # a typical head's radius
_ANCHOR_UM = 0.6  # fitted: the greatest distance from a head's outer side to the surface
_MIN_HEIGHT_UM = 0.25  # fitted: the least height of the surface there
_OFF_AXIS_UM = 0.6  # fitted: a head's least distance from the shaft's axis
_IN_LINE_UM = 0.3  # fitted: a spot this near the line from a shaft to a head is its neck
_PATCH_UM = 0.8  # fitted: the radius of the surface that a head on no protrusion takes
_HEADLESS_UM = 1.5  # fitted: a protrusion this high is a spine even without a head


def spines_of_heads(
    mesh: Mesh,
    height: np.ndarray,
    shaft_nodes: np.ndarray,
    protrusions: list[np.ndarray],
    spots: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the rows of each spine's vertices, and the z of its head.

    The heads are chosen among the (n, 3) bright ``spots``. A protrusion with several heads is
    shared between them, and a head on none takes the raised surface around it. A protrusion
    without a head is dropped, unless it is long; its z is then NaN.
    """
    heads, anchors = _select_heads(mesh, height, shaft_nodes, spots)
    protrusion = np.full(len(height), -1)  # of each vertex
    for number, rows in enumerate(protrusions):
        protrusion[rows] = number
    spines = [
        rows
        for number, rows in enumerate(protrusions)
        if number not in protrusion[anchors] and height[rows].max() > _HEADLESS_UM
    ]
    depths = [np.nan] * len(spines)
    if not len(anchors):
        return spines, np.array(depths)

    # Each raised vertex goes to the nearest anchor along the surface, never across a cut.
    is_raised = (protrusion >= 0) | (height > _MIN_HEIGHT_UM / 2)
    crosses_cut = np.ptp(protrusion[mesh.edges], axis=1) > 0
    edges = mesh.edges[is_raised[mesh.edges].all(1) & ~crosses_cut]
    graph = adjacency(len(height), edges, mesh.lengths(edges) + 1e-9)
    distance, anchor = nearest_sources(graph, anchors)
    anchor[(protrusion < 0) & (distance > _PATCH_UM)] = -1
    vertices = np.unique(mesh.faces[mesh.faces_within(anchor)])
    for rows in rows_by_label(anchor[vertices]):
        if len(rows) >= 6:
            spines.append(vertices[rows])
            depths.append(heads[anchors == anchor[vertices[rows[0]]], 0].mean())
    return spines, np.array(depths)


def _select_heads(
    mesh: Mesh, height: np.ndarray, shaft_nodes: np.ndarray, spots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spots that stand out from a shaft, and each one's anchor: the vertex beyond it."""
    on_axis = shaft_nodes[KDTree(shaft_nodes).query(spots)[1]]
    distance = np.linalg.norm(spots - on_axis, axis=1)
    outward = (spots - on_axis) / np.maximum(distance, 1e-9)[:, None]
    gap, anchors = KDTree(mesh.vertices).query(spots + _HEAD_RADIUS_UM * outward)
    stands_out = (gap < _ANCHOR_UM) & (height[anchors] > _MIN_HEIGHT_UM) & (distance > _OFF_AXIS_UM)
    rows = np.flatnonzero(stands_out)

    # Of two spots at one stretch of shaft, the inner is a neck if it is in line with the outer.
    pairs = rows[KDTree(on_axis[rows]).query_pairs(2 * _ANCHOR_UM, output_type="ndarray")]
    inner, outer = np.take_along_axis(pairs, distance[pairs].argsort(1), 1).T
    offsets = spots[inner] - on_axis[outer]
    along = (offsets * outward[outer]).sum(1, keepdims=True).clip(0)
    is_neck = np.linalg.norm(offsets - along * outward[outer], axis=1) < _IN_LINE_UM
    rows = np.setdiff1d(rows, inner[is_neck])
    return spots[rows], anchors[rows]
