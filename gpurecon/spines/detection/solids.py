"""From the network's marks to centrelines, and to one solid for each spine."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import adjacency, component_labels, rows_by_label
from gpurecon.spines.detection.marks import Marks
from gpurecon.spines.detection.shaft import longest_paths, smoothed
from gpurecon.spines.detection.surface import draw_neck
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.voxels import Voxels

SHAFT = 1  # its label; the spines' follow
_ON_AXIS, _NEAR_AXIS = 0.4, 0.1  # marks at which a centreline may end, and may pass
_OFF_AXIS_COST = 8.0  # keeps a path in the middle of its shaft
_CENTRING_UM = 0.3  # the reach of the axis's mark
_SMOOTHING_UM, _SMOOTHING_PLANES = 0.3, 1.5  # in the plane; and along z, where that is more
_SHARP_PLANES_UM = 0.35  # a confocal stack's
_LEAST_HEAD_UM = 0.15  # the radius of a head that the network marks and does not outline
_NECK_REACH_UM = 3.5  # from a head through its spine: a long filopodium


def centrelines(marks: Marks, size: np.ndarray, settings: SpineSettings) -> list[np.ndarray]:
    """A smooth polyline in µm for each stretch of shaft between its forks and ends."""
    voxels = _voxels(marks.shaft | (marks.axis > 255 * _NEAR_AXIS))
    if not len(voxels):
        return []
    points, axis, edges = voxels.points * size, marks.axis.ravel()[voxels.keys] / 255, voxels.links
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    costs = lengths * (1 + _OFF_AXIS_COST * (1 - axis[edges].mean(1) / (axis.max() or 1)) ** 4)
    least, reach = settings.max_length_um / 2, np.maximum(_CENTRING_UM, 1.2 * size)
    graph = adjacency(len(points), edges, costs)
    paths = [path for path, _ in longest_paths(graph, least, least, axis > _ON_AXIS)]
    # Off the axis a path costs more than its length, so a blob can pass for a long one. With coarse
    # planes, the blur alone draws a blob out along z.
    weights = min(_SHARP_PLANES_UM / size[0], 1), 1, 1
    paths = [p for p in paths if np.linalg.norm(np.ptp(points[p], axis=0) * weights) > least]
    sigmas = max(_SMOOTHING_UM, _SMOOTHING_PLANES * size[0]), _SMOOTHING_UM, _SMOOTHING_UM
    index, forks, lines = KDTree(points / reach), [path[0] for path in paths], []
    for path in paths:
        cuts = np.union1d(np.flatnonzero(np.isin(path, forks)), [0, len(path) - 1])
        for start, stop in itertools.pairwise(cuts):
            near = index.query_ball_point(points[path[start : stop + 1]] / reach, 1)
            line = np.array([np.average(points[rows], 0, axis[rows] ** 2 + 1e-6) for rows in near])
            if np.ptp(line, axis=0).any():
                lines.append(smoothed(line, sigmas))
    return lines


def label_solids(
    marks: Marks, size: np.ndarray, shafts: list[np.ndarray], settings: SpineSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(z, y, x) labels; booleans for what was tied on; and the head of each label after `SHAFT`.

    Each head takes the spine voxels that are nearest to it through the spine. One that does not
    reach a shaft is tied to it, or dropped if it is too far away.
    """
    labels = np.zeros(marks.shaft.shape, np.uint16 if len(marks.heads) < 60_000 else np.uint32)
    shaft, is_tied = _with_centrelines(marks.shaft, size, shafts), np.zeros(labels.shape, bool)
    labels[*shaft.T] = SHAFT
    if not len(shaft) or not len(marks.heads):
        return labels, is_tied, marks.heads[:0]
    index, heads = KDTree(shaft * size), []
    for head, points in _spine_voxels(marks, size):
        gaps, nearest = index.query(points * size)
        if gaps.min() > settings.max_neck_um:
            continue
        heads.append(head)
        label, closest = SHAFT + len(heads), gaps.argmin()
        labels[*points.T] = label
        fillers = _fillers(points)
        labels[*fillers[labels[*fillers.T] == 0].T] = label
        steps = np.abs(points - shaft[nearest])
        if steps.sum(1).min() > 1:
            neck = draw_neck(points[closest], shaft[nearest[closest]], labels.shape)
            neck = neck[labels[*neck.T] == 0]
            labels[*neck.T] = label
            is_tied[*np.vstack([points, neck]).T] = steps.max(1).min() > 1
    return labels, is_tied, np.array(heads).reshape(-1, 3)


def _voxels(mask: np.ndarray) -> Voxels:
    return Voxels(mask.shape, np.flatnonzero(mask))


def _fillers(points: np.ndarray) -> np.ndarray:
    """Voxels that join pieces which only share edges or corners, so that one surface holds them."""
    pairs = KDTree(points).query_pairs(1, p=np.inf, output_type="ndarray")
    is_face = np.abs(points[pairs[:, 0]] - points[pairs[:, 1]]).sum(1) == 1
    piece = component_labels(len(points), pairs[is_face])
    first, second = points[pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]].T]
    return np.vstack([np.where(axes, second, first) for axes in ((1, 0, 0), (1, 1, 0))])


def _with_centrelines(mask: np.ndarray, size: np.ndarray, shafts: list[np.ndarray]) -> np.ndarray:
    """(n, 3) the voxels of those pieces of a mask that a centreline runs through."""
    voxels = _voxels(mask)
    if not shafts or not len(voxels):
        return voxels.points[:0]
    piece = component_labels(len(voxels), voxels.edges)
    crossed = KDTree(voxels.points * size).query(np.concatenate(shafts))[1]
    return voxels.points[np.isin(piece, piece[crossed])]


def _spine_voxels(marks: Marks, size: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each head with its (k, 3) voxels."""
    seeds = marks.heads.round().astype(int).clip(0, np.subtract(marks.spine.shape, 1))
    steps = np.argwhere(np.ones((3, 3, 3))) - 1
    steps = steps[np.linalg.norm(steps * size, axis=1) <= max(_LEAST_HEAD_UM, 1.5 * size[1])]
    mask = marks.spine.copy()
    mask[*(seeds[:, None] + steps).reshape(-1, 3).clip(0, np.subtract(mask.shape, 1)).T] = True
    voxels = _voxels(mask)
    edges, sources = (
        voxels.links,
        np.searchsorted(voxels.keys, np.ravel_multi_index(seeds.T, mask.shape)),
    )
    lengths = np.linalg.norm(
        (voxels.points[edges[:, 0]] - voxels.points[edges[:, 1]]) * size, axis=1
    )
    graph = adjacency(len(voxels), edges, lengths)
    source = dijkstra(graph, False, sources, True, limit=_NECK_REACH_UM, min_only=True)[2]
    head_of = dict(zip(sources.tolist(), marks.heads, strict=True))
    parts = (rows for rows in rows_by_label(source) if source[rows[0]] >= 0)
    return [(head_of[source[rows[0]]], voxels.points[rows]) for rows in parts]
