"""From a stack to the closed surface of its dendrites."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import marching_cubes

from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import adjacency
from gpurecon.imaging.binning import binned
from gpurecon.spines.detection.threshold import threshold_stack
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.boxes import Tile
from gpurecon.structures.mesh import Mesh

_FINEST_UM = 0.06  # finer voxels only hold more noise
_SMALLEST_HEAD_UM3 = 0.02  # fitted: a smaller piece is noise
_SURFACE_BLUR_VOX = 0.8  # takes out the steps of voxels
_BLUR_REACH_VOX = 2  # 2.5 deviations
_TILE_VOX = 24  # a mask is contoured in tiles, most of which are empty
_TICKS_PER_VOXEL = 256  # vertices that round to the same such step are one
_SMOOTHING_PASSES = 8  # fitted: smoothing the mesh takes out the rest of those steps


def thresholded_surface(
    image: Any,
    voxel_size: Sequence[float],
    settings: SpineSettings,
    device: torch.device,
    progress: bool = False,
) -> tuple[Mesh, np.ndarray]:
    """Threshold a (z, y, x) image; return its dendrites' surface and (n, 3) bright spots, in µm."""
    binning = np.maximum(_FINEST_UM // np.array(voxel_size), 1).astype(int)
    pixels = np.asarray(binned(image, binning))
    voxel_um = binning * voxel_size
    origin = (binning - 1) / 2 * voxel_size  # the centre of the first binned voxel
    mask, spots = threshold_stack(pixels, voxel_um, settings, device, progress)
    mask, is_tied = _attach_heads(mask, voxel_um, settings)
    mesh, _ = labelled_surface(mask, is_tied, voxel_um)
    return replace(mesh, vertices=mesh.vertices + origin), spots * voxel_um + origin


def labelled_surface(
    labels: np.ndarray, is_tied: np.ndarray, voxel_um: np.ndarray
) -> tuple[Mesh, np.ndarray]:
    """Return the surface in µm around all labelled voxels, and the label under each vertex.

    Faces at a voxel in the mask ``is_tied`` are marked as tied.
    """
    if not labels.any():
        return Mesh(np.zeros((0, 3)), np.zeros((0, 3), np.int64)), np.zeros(0, np.int64)
    rough = _contour(labels > 0)
    # A vertex lies between a voxel inside and one outside.
    positions = rough.vertices.round(4)
    last_voxel = np.subtract(labels.shape, 1)
    before = tuple(np.floor(positions).astype(int).clip(0, last_voxel).T)
    after = tuple(np.ceil(positions).astype(int).clip(0, last_voxel).T)
    tied = (is_tied[before] | is_tied[after])[rough.faces].any(1)
    mesh = Mesh(_smooth_vertices(rough) * voxel_um, rough.faces, tied=tied if tied.any() else None)
    return mesh, np.maximum(labels[before], labels[after]).astype(np.int64)


def draw_neck(head: np.ndarray, shaft: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the (k, 3) voxels of a line between two voxels, thick enough to join by faces."""
    line = np.linspace(head, shaft, 3 * np.abs(head - shaft).sum()).astype(int)
    brush = np.argwhere(np.ones((1 + (head[0] != shaft[0]), 2, 2)))
    return np.minimum(line[:, None] + brush, np.subtract(shape, 1)).reshape(-1, 3)


def _attach_heads(
    mask: np.ndarray, voxel_um: np.ndarray, settings: SpineSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Keep a mask's long pieces, and tie the small pieces near them on by straight necks.

    Returns the new mask, and the part of it that was tied on.
    """
    labels, count = ndimage.label(mask)
    points = np.argwhere(mask)
    piece = labels[mask]
    box_sides = [[span.stop - span.start for span in box] for box in ndimage.find_objects(labels)]
    extents = np.array([[0, 0, 0], *box_sides]) * voxel_um  # row 0 is the background
    is_dendrite = np.linalg.norm(extents[:, 1:], axis=1) > settings.max_length_um
    kept = is_dendrite[labels]
    if not is_dendrite.any():
        return kept, kept

    # Find the narrowest gap from each head to a dendrite.
    volumes = np.bincount(piece, minlength=count + 1) * voxel_um.prod()
    is_head = ~is_dendrite & (volumes > _SMALLEST_HEAD_UM3)
    head_rows = np.flatnonzero(is_head[piece])
    dendrite_points = points[is_dendrite[piece]]
    gap, nearest = KDTree(dendrite_points * voxel_um).query(
        points[head_rows] * voxel_um, distance_upper_bound=settings.max_neck_um
    )
    narrowest = best_rows(piece[head_rows], gap)
    narrowest = narrowest[np.isfinite(gap[narrowest])]

    neck_rows = head_rows[narrowest]
    kept[tuple(points[np.isin(piece, piece[neck_rows])].T)] = True
    for head, shaft in zip(points[neck_rows], dendrite_points[nearest[narrowest]], strict=True):
        kept[*draw_neck(head, shaft, mask.shape).T] = True
    return kept, kept & ~is_dendrite[labels]


def _contour(mask: np.ndarray) -> Mesh:
    """Return the surface of a mask by Poisson reconstruction, in voxels.

    With normals from the mask's own smoothed gradient, Poisson's equation has the smoothed mask as
    its solution, so that is contoured directly. It is held just above the contour inside the mask,
    or thin necks would part.
    """
    sigmas = [_SURFACE_BLUR_VOX * (side > 1) for side in mask.shape]  # a plane becomes a slab
    solid = np.pad(mask, 1)
    vertices, faces, count = [], [], 0
    for corner in itertools.product(*(range(0, side - 1, _TILE_VOX) for side in solid.shape)):
        # Neighbouring tiles share one layer of voxels, and so the vertices in it.
        stops = np.minimum(np.add(corner, _TILE_VOX + 1), solid.shape)
        tile = Tile.around(tuple(map(slice, corner, stops)), _BLUR_REACH_VOX, solid.shape)
        is_inside = solid[tile.core]
        if not is_inside.any() or is_inside.all():
            continue
        blurred = ndimage.gaussian_filter(
            solid[tile.outer].astype(np.float32), sigmas, radius=_BLUR_REACH_VOX
        )[tile.inner]
        indicator = np.where(is_inside, np.maximum(blurred, 0.6), np.minimum(blurred, 0.45))
        tile_vertices, tile_faces, _, _ = marching_cubes(indicator, 0.5)
        vertices.append(tile_vertices.astype(float) + corner)
        faces.append(tile_faces.astype(np.int64) + count)
        count += len(tile_vertices)

    points = np.concatenate(vertices)
    ticks = (points * _TICKS_PER_VOXEL).round().astype(np.int64)
    keys = np.ravel_multi_index(ticks.T, np.multiply(solid.shape, _TICKS_PER_VOXEL))
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    mesh = Mesh(points[first] - 1, merged[np.concatenate(faces)])
    return mesh if mesh.volume > 0 else Mesh(mesh.vertices, mesh.faces[:, ::-1])


def _smooth_vertices(mesh: Mesh) -> np.ndarray:
    """Return the (n, 3) vertices after Taubin smoothing, which does not shrink the surface."""
    links = adjacency(len(mesh.vertices), mesh.half_edges)
    degree = links.sum(1)[:, None]
    points = mesh.vertices
    for step in (0.5, -0.53) * _SMOOTHING_PASSES:  # towards the neighbours' mean, and back
        points = points + step * (links @ points / degree - points)
    return points
