"""Parting a shape between the summits of a height map."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from gpurecon.graphs.traversal import Unions, best_rows


def split_at_necks(height: np.ndarray, mask: np.ndarray, neck: float) -> np.ndarray:
    """Labels in ``mask``. Summits stay apart if their pass is under ``neck`` of the lower."""
    height = np.where(mask, height, 0)
    cross = ndimage.generate_binary_structure(mask.ndim, 1)
    summits, count = ndimage.label(mask & (height == ndimage.maximum_filter(height, None, cross)))
    basins = watershed(-height, summits, mask=mask)
    tops = np.zeros(count + 1)
    tops[summits[summits > 0]] = height[summits > 0]
    pairs, passes = [], []
    for axis in range(mask.ndim):
        own, level = np.moveaxis(basins, axis, 0), np.moveaxis(height, axis, 0)
        meet = (own[1:] != own[:-1]) & (own[1:] > 0) & (own[:-1] > 0)
        pairs.append(np.sort([own[1:][meet], own[:-1][meet]], axis=0).T.astype(np.int64))
        passes.append(np.minimum(level[1:][meet], level[:-1][meet]))
    edges, levels = np.concatenate(pairs), np.concatenate(passes)
    rows = best_rows(edges @ (count + 1, 1), -levels)
    hills = merge_summits(tops, edges[rows], levels[rows], lambda top, level: level >= neck * top)
    return np.unique(hills, return_inverse=True)[1][basins]


def merge_summits(
    tops: np.ndarray, edges: np.ndarray, passes: np.ndarray, merges: Callable[[float, float], bool]
) -> np.ndarray:
    """(n,) the highest summit that each is merged into, taking the highest passes first.

    ``merges(top, level)`` says whether a summit gives way to a higher one across a pass.
    """
    order, hills, heights = np.argsort(-passes, kind="stable"), Unions(len(tops)), tops.tolist()
    for (first, second), level in zip(edges[order].tolist(), passes[order].tolist(), strict=True):
        low, high = sorted((hills.find(first), hills.find(second)), key=heights.__getitem__)
        if merges(heights[low], level):
            hills.unite(high, low)
    return np.array([hills.find(summit) for summit in range(len(tops))])
