"""The outlines of the network's somas, which keep their signal out of the neurites' profiles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpurecon.cultures.paper.somas import remove_stumps
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import sum_to_root
from gpurecon.imaging.scale import Resampling
from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.structures.boxes import Tile
from gpurecon.structures.forest import Forest
from gpurecon.structures.somas import SUPERVOXEL_VOX, Somas

_MAX_GROWTH = 0.4  # how far an outline may lie beyond the network's, in the soma's radii
_BLUR_REACH_VOX = 4  # of SciPy's Gaussian of 1 voxel
_SELF_AND_NEIGHBOURS = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])


def soma_outlines(somas: Somas, grid: Resampling, image: np.ndarray) -> np.ndarray:
    """Return the somas' labels, counted from 1, on the pixels of the (y, x) ``image``.

    ``somas`` are on the working ``grid``. Each covers its supervoxels, and a little more where the
    image is brighter than halfway from the background to the soma.
    """
    labels = _smooth_labels(somas, grid)
    radii = somas.radii * grid.factors[2]
    for row, soma_box in enumerate(ndimage.find_objects(labels)):
        reach = _MAX_GROWTH * radii[row]
        box = Tile.around(soma_box, int(2 * reach) + 1, labels.shape).outer
        core = labels[box] == row + 1
        intensity = ndimage.gaussian_filter(image[box], 0.7, output="f4")
        half_maximum = (np.median(intensity[core]) + np.quantile(intensity, 0.1)) / 2
        is_near = ndimage.distance_transform_edt(~core) <= reach
        body = remove_stumps(core | (is_near & (intensity > half_maximum)), radii[row])
        labels[box][body & (labels[box] == 0)] = row + 1
    return labels


def start_stems_at_outlines(forest: Forest, labels: np.ndarray) -> Forest:
    """Drop the nodes between each soma's centre and its outline in the (y, x) ``labels``.

    Each stem then starts at its first node that is a pixel clear of all somas.
    """
    last = np.subtract(labels.shape, 1)
    pixels = forest.points[:, 1:].round().astype(int).clip(0, last)
    around = (pixels[:, None] + _SELF_AND_NEIGHBOURS).clip(0, last)  # (nodes, 5, 2)
    is_clear = ~labels[*around.T].any(0) & ~forest.is_soma
    is_root = forest.parent < 0
    root = sum_to_root(forest.parent, np.arange(len(forest)) * is_root).astype(np.int64)
    has_left_soma = sum_to_root(forest.parent, 1.0 * is_clear) > 0
    is_inner = ~has_left_soma & forest.is_soma[root] & ~is_root
    parent = np.where(is_inner[forest.parent] & ~is_root, root, forest.parent)
    return replace(forest, parent=parent).select(~is_inner)


def _smooth_labels(somas: Somas, grid: Resampling) -> np.ndarray:
    """Paint the somas' labels on the (y, x) image, with the steps of the supervoxels smoothed."""
    inside = np.zeros(grid.shape, np.float32)
    for offset in np.argwhere(np.ones((1, SUPERVOXEL_VOX, SUPERVOXEL_VOX))):
        voxels = (somas.filling.astype(int) + offset).clip(0, np.subtract(grid.shape, 1))
        inside[*voxels.T] = 1
    smooth = np.zeros_like(inside)
    for rows in rows_by_label(somas.owner):  # the blur is 0 away from the somas
        low, high = somas.filling[rows].min(0).astype(int), somas.filling[rows].max(0).astype(int)
        box = tuple(map(slice, low, high + SUPERVOXEL_VOX))
        reached = Tile.around(box, _BLUR_REACH_VOX, grid.shape).outer
        tile = Tile.around(reached, _BLUR_REACH_VOX, grid.shape)
        smooth[tile.core] = ndimage.gaussian_filter(inside[tile.outer], (0, 1, 1))[tile.inner]
    is_inside = np.asarray(grid.back(smooth)) > 0.4
    pixels = np.column_stack(np.unravel_index(np.flatnonzero(is_inside), is_inside.shape))
    labels = np.zeros(grid.source, np.uint32)
    if len(pixels):
        nearest = PointIndex(somas.filling).nearest(grid.to_working(pixels))[1]
        labels[*pixels.T] = 1 + somas.owner[nearest]
    return labels[0]
