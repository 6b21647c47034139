"""The centrelines of a single plane's field, by thinning its ridges."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from gpurecon.fields.sampling import onto_ridge, sample
from gpurecon.graphs.skeleton import pixel_edges, stretches
from gpurecon.structures.curves import Curves

_RIDGE_BLUR_VOX = 1.2  # a ridge stands above the field so blurred, and a valley lies below it
_FLAT_TOP = 0.02  # but for this much, or where neurites meet there would be holes
_PINHOLE_VOX = 4  # a smaller hole lies between no two neurites
_SPUR_NODES = 4  # thinning leaves shorter twigs at any bump


def thinned_ridges(field: np.ndarray, threshold: float) -> Curves:
    """The stretches of a (1, y, x) field between its tips and junctions."""
    plane = field[0]
    is_ridge = plane > np.maximum(
        ndimage.gaussian_filter(plane, _RIDGE_BLUR_VOX) - _FLAT_TOP, threshold
    )
    holes = ndimage.label(~is_ridge)[0]
    is_ridge |= (np.bincount(holes.ravel()) < _PINHOLE_VOX)[holes] & (holes > 0)
    # Carried on past the edges, where thinning would shorten a neurite and turn it aside.
    beyond = 2 * _SPUR_NODES
    pixels = np.argwhere(
        skeletonize(np.pad(is_ridge, beyond, "edge"))[(slice(beyond, -beyond),) * 2]
    )
    edges = _without_spurs(len(pixels), pixel_edges(pixels))
    paths = stretches(len(pixels), edges)[0]
    if not paths:
        return Curves.join([])
    points = np.pad(pixels[np.concatenate(paths)], ((0, 0), (1, 0))).astype(np.float64)
    curves = Curves.from_runs(points, np.repeat(np.arange(len(paths)), list(map(len, paths))))
    for _ in range(3):
        curves = curves.smoothed()
        curves = Curves(
            onto_ridge(field, curves.points, curves.tangents()), curves.curve, curves.values
        )
    curves = curves.smoothed().resampled()
    curves.values[:, 0] = sample(field, curves.points)
    return curves


def _without_spurs(count: int, edges: np.ndarray) -> np.ndarray:
    paths, ends, junction = stretches(count, edges)
    is_gone = np.zeros(count, bool)
    for path, has_tip in zip(paths, (junction[ends] < 0).any(1), strict=True):
        is_gone[path] = has_tip and len(path) < _SPUR_NODES
    is_gone &= junction < 0
    return edges[~is_gone[edges].any(1)]
