"""Cutting the spines from a surface, by their height over the shaft."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gpurecon.graphs.basins import merge_summits
from gpurecon.graphs.traversal import adjacency, component_labels, rows_by_label
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.mesh import Mesh

_CUT_UM = 0.12  # fitted: the lowest cut over the shaft
_SKIRT_UM = 0.15  # fitted to the published cuts: along the surface, below ours
_LEAST_HEIGHT_UM = 0.3  # fitted: of a spine
_PARTING_UM = 0.25  # fitted: the dip that parts two summits
_DEPTH_WEIGHT = 0.5  # fitted: or this share of the lower one
# The heights above the lowest cut that are tried.
_CUT_STEPS_UM = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9, 1.2])
_RATIO_SHARE = 0.85  # fitted: of its best area over rim², that a cut must keep
_LEAST_RATIO = 0.06  # a little under a flat disc's 0.08
_AMPLE_RATIO = 0.25  # well over a hemisphere's 0.16


def find_protrusions(
    mesh: Mesh, height: np.ndarray, at_end: np.ndarray, settings: SpineSettings
) -> list[np.ndarray]:
    """The rows of each spine's vertices."""
    scale = settings.strictness
    edges = mesh.edges[(height[mesh.edges] > scale * _CUT_UM).all(1)]
    summit = _summits(height, edges, scale * _PARTING_UM)
    cut = _cut_levels(mesh, height, summit, scale * _CUT_UM)
    summit = np.where(height > cut[summit], summit, np.arange(len(height)))
    faces = mesh.faces[mesh.faces_within(summit)]
    # Of each summit's slopes, the sheet of faces that holds the summit itself.
    sheet = component_labels(len(height), np.concatenate([faces[:, :2], faces[:, 1:]]))
    used = np.unique(faces)
    used = used[
        (sheet[used] == sheet[summit[used]]) & (height[summit[used]] > scale * _LEAST_HEIGHT_UM)
    ]
    spines = (used[rows] for rows in rows_by_label(summit[used]))
    kept = [rows for rows in spines if len(rows) >= 6 and at_end[rows].mean() < 0.5]
    return _with_skirts(mesh, height, kept) if kept else []


def _with_skirts(mesh: Mesh, height: np.ndarray, spines: list[np.ndarray]) -> list[np.ndarray]:
    """A cut has to clear the shaft's own bumps. Each spine gets back the way down from there."""
    owner, inside = np.full(len(height), -1), np.concatenate(spines)
    owner[inside] = np.repeat(np.arange(len(spines)), [len(rows) for rows in spines])
    edges = mesh.edges[(height[mesh.edges] > 0).all(1)]
    graph = adjacency(len(height), edges, mesh.lengths(edges) + 1e-9)
    source = dijkstra(graph, False, inside, True, limit=_SKIRT_UM, min_only=True)[2]
    owner = np.where(source >= 0, owner[source.clip(0)], -1)
    used = np.unique(mesh.faces[mesh.faces_within(owner)])
    return [used[rows] for rows in rows_by_label(owner[used])]


def _cut_levels(mesh: Mesh, height: np.ndarray, summit: np.ndarray, lowest: float) -> np.ndarray:
    """For each summit, the height at which to cut; infinite if it is a swelling or a ridge.

    A spine has much area for its rim: 0.16 rim² for a hemisphere, and half that for a flat disc.
    The cut is the lowest at which it still has a good share of its best ratio.
    """
    levels, halves, count = lowest + _CUT_STEPS_UM, mesh.half_edges, len(height)
    sides = mesh.lengths(halves)
    back = np.empty(len(halves), np.int64)
    back[np.lexsort(halves.T)] = np.lexsort(halves.T[::-1])
    owner, base = summit[mesh.faces[:, 0]], height[mesh.faces].min(1)
    base[~mesh.faces_within(summit)] = -np.inf
    ratios = []
    for level in levels:
        inside = base > level
        on_rim = inside.repeat(3) & ~inside[back // 3]
        area = np.bincount(owner[inside], mesh.areas[inside], count)
        rim = np.bincount(owner.repeat(3)[on_rim], sides[on_rim], count)
        ratios.append(area / np.maximum(rim, 1e-9) ** 2 * (height > level + 1.5 * lowest))
    best = np.max(ratios, axis=0)
    lowest_good = (np.array(ratios) >= np.minimum(_RATIO_SHARE * best, _AMPLE_RATIO)).argmax(0)
    return np.where(best > _LEAST_RATIO, levels[lowest_good], np.inf)


def _summits(height: np.ndarray, edges: np.ndarray, parting: float) -> np.ndarray:
    """(n,) the summit that each vertex belongs to. One that barely rises over its pass is none."""

    def is_slight(top: float, level: float) -> bool:
        return top - level < max(parting, _DEPTH_WEIGHT * top)

    return merge_summits(height, edges, height[edges].min(1), is_slight)
