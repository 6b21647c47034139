"""Cutting the spines from a surface, by their height over the shaft.

Each vertex belongs to a *summit*, a local maximum of the height. Each summit is then cut at a
height of its own, chosen by its *area ratio*: the area above the cut over the rim's squared length.
"""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.basins import merge_summits
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import adjacency, component_labels
from gpurecon.spines.detection.shaft import nearest_sources
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.mesh import Mesh

_LOWEST_CUT_UM = 0.12  # fitted: the lowest cut over the shaft
_EXTENSION_UM = 0.15  # fitted to the published cuts: a spine is extended this far below its cut
_MIN_HEIGHT_UM = 0.3  # fitted: a spine's least height
_MIN_DIP_UM = 0.25  # fitted: two summits stay apart if the dip between them is this deep,
_MIN_DIP_SHARE = 0.5  # and also this share of the lower one's height
# The heights above the lowest cut that are tried.
_CUT_STEPS_UM = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9, 1.2])
_RATIO_SHARE = 0.85  # fitted: a cut must keep this share of the summit's best area ratio
_MIN_RATIO = 0.06  # a spine's least area ratio, a little under a flat disc's 0.08
_AMPLE_RATIO = 0.25  # a ratio that is always enough, well over a hemisphere's 0.16


def find_protrusions(
    mesh: Mesh, height: np.ndarray, at_end: np.ndarray, settings: SpineSettings
) -> list[np.ndarray]:
    """Return the rows of each spine's vertices, given what `heights_over_shafts` returns."""
    lowest_cut = settings.strictness * _LOWEST_CUT_UM
    raised_edges = mesh.edges[(height[mesh.edges] > lowest_cut).all(1)]
    summit = _summits(height, raised_edges, settings.strictness * _MIN_DIP_UM)
    cut = _cut_heights(mesh, height, summit, lowest_cut)
    # A vertex below its summit's cut becomes its own summit, and so drops out of the faces.
    summit = np.where(height > cut[summit], summit, np.arange(len(height)))
    faces = mesh.faces[mesh.faces_within(summit)]

    # Keep the connected patch of faces that holds the summit itself, if that is high enough.
    patch = component_labels(len(height), np.concatenate([faces[:, :2], faces[:, 1:]]))
    vertices = np.unique(faces)
    reaches_summit = patch[vertices] == patch[summit[vertices]]
    is_high = height[summit[vertices]] > settings.strictness * _MIN_HEIGHT_UM
    vertices = vertices[reaches_summit & is_high]

    # Drop tiny patches, and those that are mostly the end of a shaft.
    candidates = (vertices[rows] for rows in rows_by_label(summit[vertices]))
    spines = [rows for rows in candidates if len(rows) >= 6 and at_end[rows].mean() < 0.5]
    return _extend_towards_shaft(mesh, height, spines) if spines else []


def _extend_towards_shaft(
    mesh: Mesh, height: np.ndarray, spines: list[np.ndarray]
) -> list[np.ndarray]:
    """Grow each spine a little along the surface, since its cut had to clear the shaft's bumps."""
    inside = np.concatenate(spines)
    vertex_spine = np.full(len(height), -1)
    vertex_spine[inside] = np.repeat(np.arange(len(spines)), [len(rows) for rows in spines])
    edges = mesh.edges[(height[mesh.edges] > 0).all(1)]
    graph = adjacency(len(height), edges, mesh.lengths(edges) + 1e-9)
    _, source = nearest_sources(graph, inside, _EXTENSION_UM)
    vertex_spine = np.where(source >= 0, vertex_spine[source.clip(0)], -1)
    vertices = np.unique(mesh.faces[mesh.faces_within(vertex_spine)])
    return [vertices[rows] for rows in rows_by_label(vertex_spine[vertices])]


def _cut_heights(mesh: Mesh, height: np.ndarray, summit: np.ndarray, lowest: float) -> np.ndarray:
    """Return the height at which to cut each summit, in the row of its vertex.

    A spine has much area for its rim. The cut is the lowest at which it keeps a good share of its
    best area ratio. A swelling or a ridge has a low ratio at all heights, and gets infinity.
    """
    half_edges = mesh.half_edges  # three for each face
    side_lengths = mesh.lengths(half_edges)
    # Sorting by (end, start) and by (start, end) lines each half edge up with its reverse.
    reverse = np.empty(len(half_edges), np.int64)
    reverse[np.lexsort(half_edges.T)] = np.lexsort(half_edges.T[::-1])
    face_summit = summit[mesh.faces[:, 0]]
    face_height = height[mesh.faces].min(1)
    face_height[~mesh.faces_within(summit)] = -np.inf

    levels = lowest + _CUT_STEPS_UM
    ratios = np.zeros((len(levels), len(height)))
    for row, level in enumerate(levels):
        is_above = face_height > level
        on_rim = is_above.repeat(3) & ~is_above[reverse // 3]
        area = np.bincount(face_summit[is_above], mesh.areas[is_above], len(height))
        rim = np.bincount(face_summit.repeat(3)[on_rim], side_lengths[on_rim], len(height))
        is_clear_of_cut = height > level + 1.5 * lowest
        ratios[row] = area / np.maximum(rim, 1e-9) ** 2 * is_clear_of_cut
    best = ratios.max(0)
    lowest_good = (ratios >= np.minimum(_RATIO_SHARE * best, _AMPLE_RATIO)).argmax(0)
    return np.where(best > _MIN_RATIO, levels[lowest_good], np.inf)


def _summits(height: np.ndarray, edges: np.ndarray, min_dip: float) -> np.ndarray:
    """Return the row of each vertex's summit. A low summit merges into a higher one beside it."""

    def is_shallow(top: float, saddle: float) -> bool:
        return top - saddle < max(min_dip, _MIN_DIP_SHARE * top)

    return merge_summits(height, edges, height[edges].min(1), is_shallow)
