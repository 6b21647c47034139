"""Finding somas: the Directional Ratio gives their cores, and fast marching their outlines.

The Directional Ratio is near 1 where the mask extends alike in all directions, and low in a
neurite. A pixel's *depth* is its distance to the background.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.graph import MCP_Geometric

from gpurecon.cultures.planes import filter_in_tiles
from gpurecon.graphs.basins import split_at_necks
from gpurecon.graphs.groups import best_rows
from gpurecon.kernels.directional import directional_ratio
from gpurecon.structures.boxes import Tile

# Intensities are those of `normalise_plane`: about 0 on the background and 1 on neurons.
_SOLID_INTENSITY = 0.6  # fitted: the least intensity within a soma
_MIN_CORE_INTENSITY = 0.6  # fitted: the least mean intensity of its core
_MIN_INTENSITY_SHARE = 0.55  # a core's least share of the bright cores' intensity; glia are dimmer
_NUCLEUS_INTENSITY = 0.35  # fitted: a hole this bright is a nucleus
_LARGEST_NUCLEUS_VOX = 1500  # fitted: a nucleus's largest area
_THICKER_THAN_NEURITES = 3.2  # fitted: a soma's least radius over a typical neurite's
_MIN_RADIUS_RANGE_VOX = 4.0, 12.0  # that least radius is clipped to this range
_NECK_SHARE = 0.93  # fitted: cores are split at a waist under this share of the smaller's depth
_MIN_SPACING = 1.4  # fitted: between two centres, in the depths of the thicker core
# These four are in radii of a typical soma.
_FILTER_LENGTH = 0.5  # the length of the Directional Ratio's filters
_MIN_CORE_DEPTH = 0.55  # fitted: the least depth of a core
_MARCH_TIME = 1.2  # fitted: how far a front runs from a core, at full speed
_OPENING_RADIUS = 0.4  # fitted: the disc whose opening takes off the neurites' stumps


def find_somas(
    mask: np.ndarray, intensity: np.ndarray, radius: float, least_ratio: float, device: torch.device
) -> np.ndarray:
    """Return a (y, x) image of the somas' labels, counted from 1.

    ``radius`` is a typical soma's in pixels; with 0 it is estimated from the mask. A soma's core
    has a Directional Ratio above ``least_ratio``.
    """
    no_somas = np.zeros(mask.shape, np.uint32)
    smooth = ndimage.gaussian_filter(intensity, 2)
    solid = _fill_nuclei(mask & (smooth > _SOLID_INTENSITY), intensity)
    if solid.all() or not solid.any():
        return no_somas
    depth = ndimage.distance_transform_edt(np.pad(solid, 1))[1:-1, 1:-1]
    radius = radius or _typical_radius(depth)
    if not radius:
        return no_somas
    length = _FILTER_LENGTH * radius
    margin = int(3 * length) + 1
    ratio = filter_in_tiles(solid, lambda tile: directional_ratio(tile, length), margin, device)
    is_core = solid & (ratio > least_ratio)
    cores = _label_cores(ndimage.gaussian_filter(depth, 2), is_core, smooth, radius)
    return _grow_cores(cores, solid, ratio, radius)


def _grow_cores(
    cores: np.ndarray, solid: np.ndarray, ratio: np.ndarray, radius: float
) -> np.ndarray:
    """March a front from each core, with ``ratio`` as its speed. The first to a pixel labels it."""
    labels = np.zeros(cores.shape, np.uint32)
    first_arrival = np.full(cores.shape, _MARCH_TIME * radius)
    for label, core_box in enumerate(ndimage.find_objects(cores), 1):
        box = Tile.around(core_box, int(radius), cores.shape).outer
        slowness = np.where(solid[box], 1 / ratio[box].clip(0.01), np.inf)
        arrival = MCP_Geometric(slowness).find_costs(np.argwhere(cores[box] == label))[0]
        body = remove_stumps(arrival < _MARCH_TIME * radius, radius)
        body &= arrival < first_arrival[box]
        labels[box][body] = label
        first_arrival[box][body] = arrival[body]
    # A core may be left without pixels, so the labels are renumbered without gaps.
    return np.searchsorted(np.union1d(labels, [0]), labels).astype(np.uint32)


def _label_cores(
    depth: np.ndarray, is_core: np.ndarray, intensity: np.ndarray, radius: float
) -> np.ndarray:
    """Split the cores at their necks, and label those that are thick, bright and well apart."""
    cores = split_at_necks(depth, is_core, _NECK_SHARE)
    label = cores[is_core]
    centres = np.argwhere(is_core)[best_rows(label, -depth[is_core])]
    depths = depth[*centres.T]
    mean_intensity = np.bincount(label, intensity[is_core])[1:] / np.bincount(label)[1:]

    keep = (depths >= _MIN_CORE_DEPTH * radius) & (mean_intensity >= _MIN_CORE_INTENSITY)
    bright = np.quantile(mean_intensity[keep], 0.85) if keep.any() else 0
    keep &= mean_intensity >= _MIN_INTENSITY_SHARE * bright
    index = KDTree(centres)
    for row in np.argsort(-depths, kind="stable"):  # each core suppresses its thinner neighbours
        if keep[row]:
            keep[index.query_ball_point(centres[row], _MIN_SPACING * depths[row])] = False
            keep[row] = True
    new_label = np.r_[0, keep.cumsum() * keep]
    return new_label[cores]


def _fill_nuclei(mask: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """Fill the holes that are nuclei, which are dim, but brighter than the gaps among neurites."""
    holes = ndimage.label(~mask)[0]
    areas = np.bincount(holes.ravel())
    is_bright = np.bincount(holes.ravel(), intensity.ravel()) > _NUCLEUS_INTENSITY * areas
    return mask | (is_bright & (areas < _LARGEST_NUCLEUS_VOX))[holes]


def _typical_radius(depth: np.ndarray) -> float:
    """Estimate a soma's radius in pixels; 0 if nothing is much thicker than the neurites."""
    ridge_depths = depth[(depth == ndimage.maximum_filter(depth, 3)) & (depth > 0)]
    min_radius = np.clip(_THICKER_THAN_NEURITES * np.median(ridge_depths), *_MIN_RADIUS_RANGE_VOX)
    deepest_nearby = ndimage.maximum_filter(depth, 2 * int(depth.max()) + 1)
    radii = depth[(depth == deepest_nearby) & (depth >= min_radius)]
    if not len(radii):
        return 0.0
    # The median is weighted by volume, so that small swellings count for little.
    return float(np.quantile(radii, 0.5, weights=radii**3, method="inverted_cdf"))


def remove_stumps(body: np.ndarray, soma_radius: float) -> np.ndarray:
    """Remove the stumps of neurites from a soma's mask, by a morphological opening with a disc."""
    radius = _OPENING_RADIUS * soma_radius
    eroded = ndimage.distance_transform_edt(body) > radius
    return body & (ndimage.distance_transform_edt(~eroded) <= radius + 1) & eroded.any()
