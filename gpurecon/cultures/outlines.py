"""Where each soma ends in the image, so that its light stays out of the neurites' profiles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gpurecon.cultures.paper.somas import without_stumps
from gpurecon.graphs.traversal import sum_to_root
from gpurecon.imaging.scale import Resampling
from gpurecon.structures.boxes import Tile
from gpurecon.structures.forest import Forest
from gpurecon.structures.somas import SUPERVOXEL_VOX, Somas

_GROWTH = 0.4  # of a soma's radius, at most


def soma_outlines(somas: Somas, grid: Resampling, image: np.ndarray) -> np.ndarray:
    """(y, x) each soma's number: on its cells, and a little further while ``image`` is bright."""
    labels, radii = _without_steps(somas, grid), somas.radii * grid.factors[2]
    for row, box in enumerate(ndimage.find_objects(labels)):
        reach = _GROWTH * radii[row]
        box = Tile.around(box, int(2 * reach) + 1, labels.shape).outer
        core, light = labels[box] == row + 1, ndimage.gaussian_filter(image[box], 0.7, output="f4")
        half = (np.median(light[core]) + np.quantile(light, 0.1)) / 2
        body = core | ((ndimage.distance_transform_edt(~core) <= reach) & (light > half))
        body = without_stumps(body, radii[row])
        labels[box][body & (labels[box] == 0)] = row + 1
    return labels


def from_the_rims(forest: Forest, labels: np.ndarray) -> Forest:
    """With each stem starting a pixel clear of the somas' ``labels``."""
    pixels = forest.points[:, 1:].round().astype(int).clip(0, np.subtract(labels.shape, 1))
    is_clear = ~ndimage.binary_dilation(labels > 0)[*pixels.T] & ~forest.is_soma
    is_root = forest.parent < 0
    root = sum_to_root(forest.parent, np.arange(len(forest)) * is_root).astype(np.int64)
    is_inner = (sum_to_root(forest.parent, 1.0 * is_clear) == 0) & forest.is_soma[root] & ~is_root
    parent = np.where(is_inner[forest.parent] & ~is_root, root, forest.parent)
    return replace(forest, parent=parent).select(~is_inner)


def _without_steps(somas: Somas, grid: Resampling) -> np.ndarray:
    inside = np.zeros(grid.shape, np.float32)
    for corner in np.argwhere(np.ones((1, SUPERVOXEL_VOX, SUPERVOXEL_VOX))):
        inside[*(somas.filling.astype(int) + corner).clip(0, np.subtract(grid.shape, 1)).T] = 1
    places = np.argwhere(np.asarray(grid.back(ndimage.gaussian_filter(inside, 1))) > 0.4)
    labels = np.zeros(grid.source, np.uint32)
    if len(places):
        labels[*places.T] = 1 + somas.owner[KDTree(somas.filling).query(grid.to_working(places))[1]]
    return labels[0]
