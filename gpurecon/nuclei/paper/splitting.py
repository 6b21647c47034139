"""Splitting clumps of nuclei at their necks, in 3D or plane by plane."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from gpurecon.graphs.basins import split_at_necks
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels

_LEAST_OVERLAP = 0.2  # fitted: of the larger of two linked sections
_FRAGMENT_SHARE = 0.3  # fitted: a section this much smaller is a fragment
_BLUR_VOX = 0.7  # takes the steps of voxels out of the distances


def _thickness(mask: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return each voxel's smoothed distance to the background, in radii of a typical nucleus."""
    if mask.all():
        return np.ones(mask.shape, np.float32)
    distance = ndimage.distance_transform_edt(mask, sampling=1 / radii).astype(np.float32)
    return ndimage.gaussian_filter(distance, _BLUR_VOX, mode="nearest")


def split_volume(mask: np.ndarray, blob: np.ndarray, radii: np.ndarray, neck: float) -> np.ndarray:
    """Label a mask, split where it is thin or where the ``blob`` response dips."""
    return split_at_necks(np.sqrt(_thickness(mask, radii) * blob.clip(1e-6)), mask, neck)


def split_planes(mask: np.ndarray, blob: np.ndarray, radii: np.ndarray, neck: float) -> np.ndarray:
    """Label a mask by splitting it into sections in each plane, and linking those along z."""
    sections, count = np.zeros(mask.shape, np.int64), 0
    for z in np.flatnonzero(mask.any((1, 2))):
        found = split_volume(mask[z], blob[z], radii[1:], neck)
        sections[z], count = np.where(mask[z], found + count, 0), count + found.max()
    areas = np.bincount(sections.ravel())
    # A link is a pair of sections in neighbouring planes that overlap.
    both = mask[:-1] & mask[1:]
    keys, shared = np.unique(
        sections[:-1][both] * len(areas) + sections[1:][both], return_counts=True
    )
    links = np.column_stack(np.divmod(keys, len(areas)))
    small, large = np.sort(areas[links], axis=1).T
    # Whether a link is the largest overlap of its first section, and of its second.
    best_of_first, best_of_second = (
        np.isin(np.arange(len(links)), best_rows(side, -shared)) for side in links.T
    )
    # A fragment beside a main section joins it, in place of starting a nucleus of its own.
    best_of_smaller = np.where(areas[links[:, 0]] == small, best_of_first, best_of_second)
    is_fragment = (small < _FRAGMENT_SHARE * large) & best_of_smaller
    is_main = best_of_first & best_of_second & (shared > _LEAST_OVERLAP * large)
    has_main = np.isin(links, links[is_main]).all(1)
    strength = np.bincount(sections.ravel(), (blob.clip(0) * mask).ravel())
    chain = _cut_at_waists(links[is_main], np.sqrt(strength), neck)
    kept = np.concatenate([chain, links[is_fragment & ~has_main]])
    return component_labels(len(areas), kept)[sections]


def _cut_at_waists(links: np.ndarray, widths: np.ndarray, neck: float) -> np.ndarray:
    """Drop the (m, 2) links at which a chain of sections narrows between two nuclei."""
    widest_before, widest_after = widths.copy(), widths.copy()
    for lower, upper in links:  # in rising order of plane
        widest_before[upper] = max(widest_before[upper], widest_before[lower])
    for lower, upper in links[::-1]:
        widest_after[lower] = max(widest_after[lower], widest_after[upper])
    is_waist = widths < neck * np.minimum(widest_before, widest_after)
    is_waist[links[widths[links[:, 1]] > widths[links[:, 0]], 1]] = False
    return links[~(is_waist[links[:, 0]] & (widths[links[:, 1]] > widths[links[:, 0]]))]
