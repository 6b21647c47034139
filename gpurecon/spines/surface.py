"""From a stack to the closed surface of its dendrites."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import marching_cubes

from gpurecon.graphs.traversal import adjacency, best_rows
from gpurecon.imaging.binning import binned
from gpurecon.spines.settings import SpineSettings
from gpurecon.spines.threshold import threshold_stack
from gpurecon.structures.mesh import Mesh

_FINEST_UM = 0.06  # finer voxels only hold more noise
_SMALLEST_HEAD_UM3 = 0.02  # fitted: a smaller piece is noise
_SURFACE_BLUR_VOX = 0.8  # takes out the steps of voxels
_SMOOTHING_PASSES = 8  # fitted: takes out what is left of them


def dendrite_surface(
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
    (mask, is_tied), origin = (
        _with_heads_attached(mask, size, settings),
        (binning - 1) / 2 * voxel_size,
    )
    mesh = _surface(mask) if mask.any() else Mesh(np.zeros((0, 3)), np.zeros((0, 3), np.int64))
    tied = None
    if is_tied.any():  # a face lies between a voxel of the mask and one outside
        voxels = (
            mesh.vertices[mesh.faces]
            .mean(1)
            .round()
            .astype(int)
            .clip(0, np.subtract(mask.shape, 1))
        )
        tied = ndimage.maximum_filter(is_tied, 3)[*voxels.T]
    return Mesh(mesh.vertices * size + origin, mesh.faces, tied=tied), spots * size + origin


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
        for z, y, x in np.linspace(head, shaft, 3 * np.abs(head - shaft).sum()).astype(int):
            result[z : z + 1 + (head[0] != shaft[0]), y : y + 2, x : x + 2] = True
    return result, result & ~is_dendrite[labels]


def _surface(mask: np.ndarray) -> Mesh:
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
    links = adjacency(len(vertices), mesh.half_edges)
    points, degree = mesh.vertices, links.sum(1)[:, None]
    for step in (0.5, -0.53) * _SMOOTHING_PASSES:  # Taubin's pair of steps does not shrink it
        points = points + step * (links @ points / degree - points)
    return Mesh(points, mesh.faces if mesh.volume > 0 else mesh.faces[:, ::-1])
