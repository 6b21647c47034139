"""Parting a shape between the summits of a height map."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet
from skimage.segmentation import watershed

from gpurecon.graphs.groups import best_rows


def split_at_necks(height: np.ndarray, mask: np.ndarray, neck: float) -> np.ndarray:
    """Label the parts of ``mask`` by a watershed of ``height``.

    Two summits stay apart if the pass between them is lower than ``neck`` times the lower summit.
    """
    height = np.where(mask, height, 0)
    cross = ndimage.generate_binary_structure(mask.ndim, 1)
    summits, count = ndimage.label(mask & (height == ndimage.maximum_filter(height, None, cross)))
    basins = watershed(-height, summits, mask=mask)
    tops = np.zeros(count + 1)
    tops[summits[summits > 0]] = height[summits > 0]
    pairs, passes = [], []
    for axis in range(mask.ndim):
        labels, level = np.moveaxis(basins, axis, 0), np.moveaxis(height, axis, 0)
        meet = (labels[1:] != labels[:-1]) & (labels[1:] > 0) & (labels[:-1] > 0)
        pairs.append(np.sort([labels[1:][meet], labels[:-1][meet]], axis=0).T.astype(np.int64))
        passes.append(np.minimum(level[1:][meet], level[:-1][meet]))
    edges, levels = np.concatenate(pairs), np.concatenate(passes)
    rows = best_rows(edges @ (count + 1, 1), -levels)
    hills = merge_summits(tops, edges[rows], levels[rows], lambda top, level: level >= neck * top)
    return np.unique(hills, return_inverse=True)[1][basins]


def merge_summits(
    tops: np.ndarray, edges: np.ndarray, passes: np.ndarray, merges: Callable[[float, float], bool]
) -> np.ndarray:
    """Return the highest summit that each is merged into, taking the highest passes first.

    ``merges(top, level)`` says whether a summit gives way to a higher one across a pass.
    """
    heights = tops.tolist()
    hills = DisjointSet(range(len(tops)))
    highest = list(range(len(tops)))  # the top summit of each hill, by the hill's representative
    order = np.argsort(-passes, kind="stable")
    for (first, second), level in zip(edges[order].tolist(), passes[order].tolist(), strict=True):
        low, high = sorted((highest[hills[first]], highest[hills[second]]), key=heights.__getitem__)
        if merges(heights[low], level) and hills.merge(low, high):
            highest[hills[high]] = high
    return np.array([highest[hills[summit]] for summit in range(len(tops))])
