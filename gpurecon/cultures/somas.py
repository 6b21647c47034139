"""Somas: cores by the Directional Ratio, from which fronts march out to the rim."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from skimage.graph import MCP_Geometric

from gpurecon.cultures.planes import filtered
from gpurecon.graphs.basins import split_at_necks
from gpurecon.kernels.directional import directional_ratio
from gpurecon.tiling import Tile

_THICKER_THAN_NEURITES = 3.2
_LEAST_RADIUS_VOX = 4.0, 12.0  # whatever the neurites are like
_NUCLEUS_LIGHT = 0.35
_FILTER_LENGTH = 0.5  # this and the next three are in soma radii
_LEAST_RADIUS = 0.55
_MARCH = 1.2
_ROUNDING = 0.4
_NECK = 0.9
_LEAST_LIGHT = 0.6


def find_somas(
    mask: np.ndarray, light: np.ndarray, radius: float, least_ratio: float, device: torch.device
) -> np.ndarray:
    """Labels from 1. A ``radius`` of 0 is estimated from the mask's thickest places."""
    solid, labels = _with_nuclei(mask, light), np.zeros(mask.shape, np.uint32)
    if solid.all() or not solid.any():
        return labels
    depth = ndimage.distance_transform_edt(solid)
    radius = radius or _typical_radius(depth)
    if not radius:
        return labels
    length = _FILTER_LENGTH * radius
    ratio = filtered(solid, lambda t: directional_ratio(t, length), int(3 * length) + 1, device)
    cores = split_at_necks(ndimage.gaussian_filter(depth, 1.5), solid & (ratio > least_ratio), _NECK)
    first, count = np.full(mask.shape, _MARCH * radius), 0
    for label, box in enumerate(ndimage.find_objects(cores), 1):
        box = Tile.around(box, int(radius), mask.shape).outer
        core = cores[box] == label
        if depth[box][core].max() < _LEAST_RADIUS * radius or light[box][core].mean() < _LEAST_LIGHT:
            continue
        slowness = np.where(solid[box], 1 / ratio[box].clip(0.01), np.inf)
        time = MCP_Geometric(slowness).find_costs(np.argwhere(core))[0]
        body = _rounded(time < _MARCH * radius, _ROUNDING * radius) & (time < first[box])
        count += bool(body.any())
        labels[box][body], first[box][body] = count, time[body]
    return labels


def _with_nuclei(mask: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Nuclei are dim, but brighter than the ground between neurites."""
    holes = ndimage.label(~mask)[0]
    sizes = np.bincount(holes.ravel())
    is_filled = np.bincount(holes.ravel(), light.ravel()) > _NUCLEUS_LIGHT * sizes
    return mask | (is_filled & (sizes > 0))[holes]


def _typical_radius(depth: np.ndarray) -> float:
    """0 if nothing is much thicker than the neurites."""
    crests = depth[(depth == ndimage.maximum_filter(depth, 3)) & (depth > 0)]
    least = np.clip(_THICKER_THAN_NEURITES * np.median(crests), *_LEAST_RADIUS_VOX)
    widest = ndimage.maximum_filter(depth, 2 * int(depth.max()) + 1)
    peaks = depth[(depth == widest) & (depth >= least)]
    return float(np.quantile(peaks, 0.7)) if len(peaks) else 0.0


def _rounded(body: np.ndarray, radius: float) -> np.ndarray:
    """Without the stumps of neurites: an opening by a disc."""
    inner = ndimage.distance_transform_edt(body) > radius
    return body & (ndimage.distance_transform_edt(~inner) <= radius + 1) & inner.any()
