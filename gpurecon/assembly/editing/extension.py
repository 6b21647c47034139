"""Extending a tree by hand, along the brightest path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.graph import MCP_Geometric

from gpurecon.assembly.editing.branches import graft
from gpurecon.errors import InputError
from gpurecon.io.arrays import volume_of_array
from gpurecon.structures.curves import Curves, norm
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE
from gpurecon.structures.volume import Volume

_MARGIN_VOX = 8  # how far the path may leave the box around its ends
_MARGIN_SHARE = 0.3  # and further by this share of their distance
_MOST_VOXELS = 200**3  # which take some ten seconds
_BACKGROUND_SHARE = 0.1  # of the ends' intensity; a step in the dark then costs 100 times as much


def extend_tree(forest: Forest, image: Any, start: Sequence[float], end: Sequence[float]) -> Forest:
    """Add a neurite along the brightest path from the node nearest to ``start`` to ``end``.

    Parameters
    ----------
    forest
        A `Forest`.
    image
        A `Volume` or an array of one channel. Only the part around the two points is read.
    start, end
        As z, y, x, in the forest's units.

    Returns
    -------
    A new `Forest`, whose further nodes come last.
    """
    volume, node = volume_of_array(image), nearest_node(forest, start)
    size, origin = np.ones(3), np.zeros(3)
    if forest.units == "um":
        size = np.array(forest.voxel_size or volume.full_voxel_size or np.nan)
        origin = np.array(forest.origin or origin)
    if np.isnan(size).any():
        raise InputError("the tracing is in µm, but the image has no voxel size; give `voxel_size`")
    ends = (np.array([forest.points[node], end]) - origin) / size
    return with_path(forest, node, brightest_path(volume, ends, is_dark(forest)) * size + origin)


def nearest_node(forest: Forest, point: Sequence[float]) -> int:
    """Return the row of the node nearest to a point in the forest's units."""
    if not len(forest):
        raise InputError("the tracing is empty")
    return int(norm(forest.points - point).argmin())


def is_dark(forest: Forest) -> bool:
    """Return whether the image that was traced is dark on bright."""
    return bool(forest.provenance.get("field", {}).get("polarity") == "dark")


def brightest_path(volume: Volume, ends: np.ndarray, is_dark: bool = False) -> np.ndarray:
    """Return (n, 3) points a voxel apart along the way between two ``ends``, in voxels."""
    voxels, shape = ends.round().astype(int), np.array(volume.shape)
    if ((voxels < 0) | (voxels >= shape)).any():
        raise InputError(f"{volume.name}: a point lies outside the image; click within it")
    margin = int(_MARGIN_VOX + _MARGIN_SHARE * norm(ends[1] - ends[0]))
    low, high = np.maximum(voxels.min(0) - margin, 0), np.minimum(voxels.max(0) + margin + 1, shape)
    if np.prod(high - low) > _MOST_VOXELS:
        raise InputError("the two points are too far apart; extend in several steps")
    pixels = np.asarray(volume.channel()[tuple(map(slice, low, high))], np.float32)
    pixels = np.nan_to_num(pixels - np.nanmedian(pixels)) * (-1 if is_dark else 1)
    height = gaussian_filter(pixels, 0.8).clip(0)  # against noise
    first, last = map(tuple, voxels - low)
    level = (height[first] + height[last]) / 2 or 1.0
    # Capped, or the path would go round by a brighter neighbour.
    costs = (np.minimum(height / level, 1.5) + _BACKGROUND_SHARE) ** -2.0
    search = MCP_Geometric(costs, sampling=(1 / volume.flatness, 1, 1))
    search.find_costs([first], [last])
    points = np.vstack([ends[0], (low + search.traceback(last))[1:-1], ends[1]])
    return Curves.from_runs(points, np.zeros(len(points))).smoothed(3).resampled().points


def with_path(forest: Forest, node: int, path: np.ndarray) -> Forest:
    """Append a ``path`` that begins at ``node``, with its radius and type unless it is a soma."""
    return graft(forest, node, path_from(forest, node, path))


def path_from(forest: Forest, node: int, path: np.ndarray) -> Forest:
    """Return (n, 3) points as an unbranched tree, as thick as the neurite at ``node``."""
    is_soma = forest.types[node] == SOMA_TYPE
    radius = np.nanmedian(forest.radii) if is_soma else forest.radii[node]
    return Forest(path, np.arange(len(path)) - 1, np.full(len(path), radius))
