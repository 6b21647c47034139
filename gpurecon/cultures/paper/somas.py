"""Somas: cores by the Directional Ratio, from which fronts march out to the rim."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.graph import MCP_Geometric

from gpurecon.cultures.planes import filtered
from gpurecon.graphs.basins import split_at_necks
from gpurecon.graphs.traversal import best_rows
from gpurecon.kernels.directional import directional_ratio
from gpurecon.structures.boxes import Tile

_THICKER_THAN_NEURITES = 3.2  # fitted: a soma's least radius
_LEAST_RADIUS_VOX = 4.0, 12.0  # whatever the neurites are like
_NUCLEUS_LIGHT = 0.35  # fitted: a hole this bright is a nucleus
_LARGEST_NUCLEUS_VOX = 1500  # fitted: its area
_FILTER_LENGTH = 0.5  # this and the next three are in soma radii
_LEAST_RADIUS = 0.55  # fitted: of a typical soma's
_MARCH = 1.2  # fitted: how many radii a front runs
_ROUNDING = 0.4  # fitted: the opening that takes off the stems, in radii
_NECK = 0.93  # fitted: cores part at a waist narrower than this
_SOLID_LIGHT = 0.6  # fitted: the intensity within a soma; neurons have 1
_LEAST_LIGHT = 0.6  # fitted: the same, at its centre
_LIGHT_SHARE = 0.55  # of the bright somas; glia are dimmer
_APART = 1.4  # fitted: radii between two centres


def find_somas(
    mask: np.ndarray, light: np.ndarray, radius: float, least_ratio: float, device: torch.device
) -> np.ndarray:
    """Labels from 1. A ``radius`` of 0 is estimated from the mask's thickest places."""
    smooth, labels = ndimage.gaussian_filter(light, 2), np.zeros(mask.shape, np.uint32)
    solid = _with_nuclei(mask & (smooth > _SOLID_LIGHT), light)
    if solid.all() or not solid.any():
        return labels
    depth = ndimage.distance_transform_edt(np.pad(solid, 1))[1:-1, 1:-1]
    radius = radius or _typical_radius(depth)
    if not radius:
        return labels
    length = _FILTER_LENGTH * radius
    ratio = filtered(solid, lambda t: directional_ratio(t, length), int(3 * length) + 1, device)
    cores = _cores(ndimage.gaussian_filter(depth, 2), solid & (ratio > least_ratio), smooth, radius)
    first = np.full(mask.shape, _MARCH * radius)
    for label, box in enumerate(ndimage.find_objects(cores), 1):
        box = Tile.around(box, int(radius), mask.shape).outer
        slowness = np.where(solid[box], 1 / ratio[box].clip(0.01), np.inf)
        time = MCP_Geometric(slowness).find_costs(np.argwhere(cores[box] == label))[0]
        body = without_stumps(time < _MARCH * radius, radius) & (time < first[box])
        labels[box][body], first[box][body] = label, time[body]
    return np.searchsorted(np.union1d(labels, [0]), labels).astype(np.uint32)


def _cores(depth: np.ndarray, is_core: np.ndarray, light: np.ndarray, radius: float) -> np.ndarray:
    """Cores parted at their necks, without thin or dim ones and those within a thicker one."""
    cores = split_at_necks(depth, is_core, _NECK)
    points, own = np.argwhere(is_core), cores[is_core]
    peaks = points[best_rows(own, -depth[is_core])]
    depths, lights = depth[*peaks.T], np.bincount(own, light[is_core])[1:] / np.bincount(own)[1:]
    keep = (depths >= _LEAST_RADIUS * radius) & (lights >= _LEAST_LIGHT)
    keep &= lights >= _LIGHT_SHARE * (np.quantile(lights[keep], 0.85) if keep.any() else 0)
    index = KDTree(peaks)
    for row in np.argsort(-depths, kind="stable"):
        if keep[row]:
            keep[index.query_ball_point(peaks[row], _APART * depths[row])] = False
            keep[row] = True
    return np.r_[0, keep.cumsum() * keep][cores]


def _with_nuclei(mask: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Nuclei are dim, but brighter than the ground between neurites."""
    holes = ndimage.label(~mask)[0]
    sizes = np.bincount(holes.ravel())
    is_filled = np.bincount(holes.ravel(), light.ravel()) > _NUCLEUS_LIGHT * sizes
    return mask | (is_filled & (sizes < _LARGEST_NUCLEUS_VOX))[holes]


def _typical_radius(depth: np.ndarray) -> float:
    """0 if nothing is much thicker than the neurites."""
    ridges = depth[(depth == ndimage.maximum_filter(depth, 3)) & (depth > 0)]
    least = np.clip(_THICKER_THAN_NEURITES * np.median(ridges), *_LEAST_RADIUS_VOX)
    widest = ndimage.maximum_filter(depth, 2 * int(depth.max()) + 1)
    peaks = depth[(depth == widest) & (depth >= least)]
    if not len(peaks):
        return 0.0
    return float(np.quantile(peaks, 0.5, weights=peaks**3, method="inverted_cdf"))


def without_stumps(body: np.ndarray, soma_radius: float) -> np.ndarray:
    """Without those of its neurites: an opening by a disc."""
    radius = _ROUNDING * soma_radius
    inner = ndimage.distance_transform_edt(body) > radius
    return body & (ndimage.distance_transform_edt(~inner) <= radius + 1) & inner.any()
