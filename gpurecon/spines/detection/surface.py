"""From a stack to the closed surface of its dendrites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import marching_cubes

from gpurecon.graphs.traversal import adjacency, best_rows
from gpurecon.imaging.binning import binned
from gpurecon.spines.detection.threshold import threshold_stack
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.mesh import Mesh

_FINEST_UM = 0.06  # finer voxels only hold more noise
_SMALLEST_HEAD_UM3 = 0.02  # fitted: a smaller piece is noise
_SURFACE_BLUR_VOX = 0.8  # takes out the steps of voxels
_SMOOTHING_PASSES = 8  # fitted: takes out what is left of them


def thresholded_surface(
    image: Any,
    voxel_size: Sequence[float],
    settings: SpineSettings,
    device: torch.device,
    progress: bool = False,
) -> tuple[Mesh, np.ndarray]:
    """The surface of the dendrites in a (z, y, x) array, and (n, 3) bright spots; both in µm."""
    binning = np.maximum(_FINEST_UM // np.array(voxel_size), 1).astype(int)
    pixels, size = np.asarray(binned(image, binning)), binning * voxel_size
    mask, spots = threshold_stack(pixels, size, settings, device, progress)
    mask, is_tied = _with_heads_attached(mask, size, settings)
    mesh, origin = labelled_surface(mask, is_tied, size)[0], (binning - 1) / 2 * voxel_size
    return replace(mesh, vertices=mesh.vertices + origin), spots * size + origin


def labelled_surface(
    labels: np.ndarray, is_tied: np.ndarray, size: np.ndarray
) -> tuple[Mesh, np.ndarray]:
    """The surface in µm around all that is labelled, and the label under each vertex."""
    if not labels.any():
        return Mesh(np.zeros((0, 3)), np.zeros((0, 3), np.int64)), np.zeros(0, np.int64)
    rough = _contour(labels > 0)
    # A vertex lies between a voxel inside and one outside.
    sides = [way(rough.vertices.round(4)).astype(int) for way in (np.floor, np.ceil)]
    sides = [tuple(side.clip(0, np.subtract(labels.shape, 1)).T) for side in sides]
    tied = (is_tied[sides[0]] | is_tied[sides[1]])[rough.faces].any(1)
    mesh = Mesh(_smoothed(rough) * size, rough.faces, tied=tied if tied.any() else None)
    return mesh, np.maximum(labels[sides[0]], labels[sides[1]]).astype(np.int64)


def draw_neck(head: np.ndarray, shaft: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """(k, 3) the voxels of a straight line between two voxels, which share faces all along."""
    line = np.linspace(head, shaft, 3 * np.abs(head - shaft).sum()).astype(int)
    width = np.argwhere(np.ones((1 + (head[0] != shaft[0]), 2, 2)))
    return np.minimum(line[:, None] + width, np.subtract(shape, 1)).reshape(-1, 3)


def _with_heads_attached(
    mask: np.ndarray, size: np.ndarray, settings: SpineSettings
) -> tuple[np.ndarray, np.ndarray]:
    """The long pieces with the small ones near them tied on by straight necks; and what is tied."""
    labels, count = ndimage.label(mask)
    points, piece = np.argwhere(mask), labels[mask]
    boxes = ndimage.find_objects(labels)
    extents = np.array([[0] * 3] + [[s.stop - s.start for s in box] for box in boxes]) * size
    is_dendrite = np.linalg.norm(extents[:, 1:], axis=1) > settings.max_length_um
    result = is_dendrite[labels]
    if not is_dendrite.any():
        return result, result
    is_head = ~is_dendrite & (
        np.bincount(piece, minlength=count + 1) * size.prod() > _SMALLEST_HEAD_UM3
    )
    loose, fixed = np.flatnonzero(is_head[piece]), points[is_dendrite[piece]]
    gap, nearest = KDTree(fixed * size).query(
        points[loose] * size, distance_upper_bound=settings.max_neck_um
    )
    best = best_rows(piece[loose], gap)
    best = best[np.isfinite(gap[best])]
    result[tuple(points[np.isin(piece, piece[loose[best]])].T)] = True
    for head, shaft in zip(points[loose[best]], fixed[nearest[best]], strict=True):
        result[*draw_neck(head, shaft, mask.shape).T] = True
    return result, result & ~is_dendrite[labels]


def _contour(mask: np.ndarray) -> Mesh:
    """Poisson reconstruction, in voxels.

    With normals from the mask's own smoothed gradient, Poisson's equation has the smoothed mask as
    its solution, so that is contoured directly. It is held just above the contour inside the mask,
    or thin necks would part.
    """
    box = ndimage.find_objects(mask.astype(np.uint8))[0]
    solid = np.pad(mask[box], 1)
    indicator = ndimage.gaussian_filter(solid.astype(np.float32), _SURFACE_BLUR_VOX, truncate=2.5)
    indicator = np.where(solid, np.maximum(indicator, 0.6), np.minimum(indicator, 0.45))
    vertices, faces, _, _ = marching_cubes(indicator, 0.5)
    mesh = Mesh(vertices.astype(float) + [part.start - 1 for part in box], faces.astype(np.int64))
    return mesh if mesh.volume > 0 else Mesh(mesh.vertices, mesh.faces[:, ::-1])


def _smoothed(mesh: Mesh) -> np.ndarray:
    links = adjacency(len(mesh.vertices), mesh.half_edges)
    points, degree = mesh.vertices, links.sum(1)[:, None]
    for step in (0.5, -0.53) * _SMOOTHING_PASSES:  # Taubin's pair of steps does not shrink it
        points = points + step * (links @ points / degree - points)
    return points
