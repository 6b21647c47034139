"""From the network's output to the shafts' centrelines, and to a solid label for each spine."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import adjacency, component_labels
from gpurecon.spines.detection.marks import SpineMaps
from gpurecon.spines.detection.shaft import longest_paths, nearest_sources, smooth_line
from gpurecon.spines.detection.surface import draw_neck
from gpurecon.spines.detection.surroundings import shaft_extent
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.voxels import Voxels

SHAFT = 1  # the label of all shafts; the spines' labels follow
_ON_AXIS = 0.4  # a centreline may end where the network's axis output is above this
_NEAR_AXIS = 0.1  # it may pass where the output is above this, even outside a shaft
_OFF_AXIS_COST = 8.0  # keeps a path in the middle of its shaft
_CENTRING_UM = 0.3  # how far the axis output extends from the axis
_SMOOTHING_UM = 0.3  # the deviation with which centrelines are smoothed
_SMOOTHING_PLANES = 1.5  # the same along z, where this is more
_MIN_HEAD_RADIUS_UM = 0.15  # given to a head that the network marks and does not outline
_NECK_REACH_UM = 3.5  # the longest path from a head through its spine: a long filopodium


def centrelines(
    marks: SpineMaps, voxel_um: np.ndarray, settings: SpineSettings
) -> list[np.ndarray]:
    """Return a smooth polyline in µm for each stretch of shaft between its forks and ends."""
    voxels = _voxels_of_mask(marks.shaft | (marks.axis > 255 * _NEAR_AXIS))
    if not len(voxels):
        return []
    points = voxels.points * voxel_um
    axis = marks.axis.ravel()[voxels.keys] / 255
    paths = _axis_paths(points, voxels.links, axis, voxel_um[0], settings.max_length_um / 2)

    # Split the paths at forks, move each node to the centroid of the axis output, and smooth.
    forks = [path[0] for path in paths]
    reach = np.maximum(_CENTRING_UM, 1.2 * voxel_um)
    index = KDTree(points / reach)
    sigmas = max(_SMOOTHING_UM, _SMOOTHING_PLANES * voxel_um[0]), _SMOOTHING_UM, _SMOOTHING_UM
    lines = []
    for path in paths:
        cuts = np.union1d(np.flatnonzero(np.isin(path, forks)), [0, len(path) - 1])
        for start, stop in itertools.pairwise(cuts):
            near = index.query_ball_point(points[path[start : stop + 1]] / reach, 1)
            line = np.array([np.average(points[rows], 0, axis[rows] ** 2 + 1e-6) for rows in near])
            if np.ptp(line, axis=0).any():
                lines.append(smooth_line(line, sigmas))
    return lines


def _axis_paths(
    points: np.ndarray, edges: np.ndarray, axis: np.ndarray, plane_um: float, min_length: float
) -> list[list[int]]:
    """Return the long paths through (n, 3) voxels that keep to high values of the (n,) ``axis``."""
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    off_axis = 1 - axis[edges].mean(1) / (axis.max() or 1)
    graph = adjacency(len(points), edges, lengths * (1 + _OFF_AXIS_COST * off_axis**4))
    # Off the axis a path costs more than its length, so a blob can pass for a long one, and the
    # extent is checked too.
    return [
        path
        for path, _ in longest_paths(graph, min_length, min_length, axis > _ON_AXIS)
        if shaft_extent(np.ptp(points[path], axis=0), plane_um) > min_length
    ]


def label_solids(
    marks: SpineMaps, voxel_um: np.ndarray, shafts: list[np.ndarray], settings: SpineSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Label the voxels of the shafts and of each spine.

    Each head takes the spine voxels that are nearest to it through the spine. One that does not
    reach a shaft is tied to it by a straight neck, or dropped if it is too far away.

    Returns the (z, y, x) labels; a mask of the spines that were tied on, with their necks; and the
    (n, 3) heads in voxels, one for each label after `SHAFT`.
    """
    labels = np.zeros(marks.shaft.shape, np.uint16 if len(marks.heads) < 60_000 else np.uint32)
    is_tied = np.zeros(labels.shape, bool)
    shaft = _pieces_with_centrelines(marks.shaft, voxel_um, shafts)
    labels[*shaft.T] = SHAFT
    if not len(shaft) or not len(marks.heads):
        return labels, is_tied, marks.heads[:0]
    shaft_index = KDTree(shaft * voxel_um)
    heads = []
    for head, points in _spine_voxels(marks, voxel_um):
        gaps, nearest = shaft_index.query(points * voxel_um)
        if gaps.min() > settings.max_neck_um:
            continue
        heads.append(head)
        label = SHAFT + len(heads)
        labels[*points.T] = label
        connectors = _face_connectors(points)
        labels[*connectors[labels[*connectors.T] == 0].T] = label

        steps_to_shaft = np.abs(points - shaft[nearest])
        if steps_to_shaft.sum(1).min() > 1:  # no voxel shares a face with the shaft
            closest = gaps.argmin()
            neck = draw_neck(points[closest], shaft[nearest[closest]], labels.shape)
            neck = neck[labels[*neck.T] == 0]
            labels[*neck.T] = label
            # A spine that touches the shaft by an edge or a corner does not count as tied on.
            is_tied[*np.vstack([points, neck]).T] = steps_to_shaft.max(1).min() > 1
    return labels, is_tied, np.array(heads).reshape(-1, 3)


def _voxels_of_mask(mask: np.ndarray) -> Voxels:
    return Voxels(mask.shape, np.flatnonzero(mask))


def _face_connectors(points: np.ndarray) -> np.ndarray:
    """Return (k, 3) voxels that join, by faces, the pieces that only share edges or corners.

    One surface then holds all of a spine.
    """
    pairs = KDTree(points).query_pairs(1, p=np.inf, output_type="ndarray")
    is_face = np.abs(points[pairs[:, 0]] - points[pairs[:, 1]]).sum(1) == 1
    piece = component_labels(len(points), pairs[is_face])
    first, second = points[pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]].T]
    # From the first voxel of each pair to the second, step along z and then along y.
    return np.vstack([np.where(axes, second, first) for axes in ((1, 0, 0), (1, 1, 0))])


def _pieces_with_centrelines(
    mask: np.ndarray, voxel_um: np.ndarray, shafts: list[np.ndarray]
) -> np.ndarray:
    """Return the (n, 3) voxels of those pieces of a mask that a centreline runs through."""
    voxels = _voxels_of_mask(mask)
    if not shafts or not len(voxels):
        return voxels.points[:0]
    piece = component_labels(len(voxels), voxels.edges)
    crossed = KDTree(voxels.points * voxel_um).query(np.concatenate(shafts))[1]
    return voxels.points[np.isin(piece, piece[crossed])]


def _spine_voxels(marks: SpineMaps, voxel_um: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each head with the (k, 3) voxels that are nearest to it through the spine mask."""
    # Add a small ball around each head, in case the network did not outline it.
    last_voxel = np.subtract(marks.spine.shape, 1)
    seeds = marks.heads.round().astype(int).clip(0, last_voxel)
    steps = np.argwhere(np.ones((3, 3, 3))) - 1
    radius = max(_MIN_HEAD_RADIUS_UM, 1.5 * voxel_um[1])
    ball = steps[np.linalg.norm(steps * voxel_um, axis=1) <= radius]
    mask = marks.spine.copy()
    mask[*(seeds[:, None] + ball).reshape(-1, 3).clip(0, last_voxel).T] = True

    voxels = _voxels_of_mask(mask)
    edges = voxels.links
    edge_steps = voxels.points[edges[:, 0]] - voxels.points[edges[:, 1]]
    graph = adjacency(len(voxels), edges, np.linalg.norm(edge_steps * voxel_um, axis=1))
    seed_rows = np.searchsorted(voxels.keys, np.ravel_multi_index(seeds.T, mask.shape))
    _, source = nearest_sources(graph, seed_rows, _NECK_REACH_UM)
    head_at = dict(zip(seed_rows.tolist(), marks.heads, strict=True))
    return [
        (head_at[source[rows[0]]], voxels.points[rows])
        for rows in rows_by_label(source)
        if source[rows[0]] >= 0
    ]
