"""Giving each voxel of the mask to one neuron."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.mask_tree import strongest_tree
from gpurecon.graphs.regions import merge_regions
from gpurecon.graphs.traversal import best_rows, component_labels, sum_to_root
from gpurecon.kernels.neighbours import nearest_in

_DIP_POWER = 4  # fitted: how much a dim border weakens a contact
_GAP_SHARES = (0.125, 0.25, 0.5, 1.0)  # of the widest gap; short gaps are bridged first


def bridge_pieces(
    points: np.ndarray, piece: np.ndarray, marked: np.ndarray, reach: float
) -> np.ndarray:
    """(m, 2) rows that tie each unmarked piece, across the shortest gaps first, to a marked one."""
    tied = np.isin(piece, piece[marked])
    loose, fresh = np.flatnonzero(~tied), np.flatnonzero(tied)
    gap, partner = np.full(len(loose), np.inf), np.zeros(len(loose), np.int64)
    bridges = [np.zeros((0, 2), np.int64)]
    while len(loose) and len(fresh):
        index = KDTree(points[fresh], balanced_tree=False)
        distance, nearest = nearest_in(index, points[loose], reach=reach)
        closer = distance < gap
        gap[closer], partner[closer] = distance[closer], fresh[nearest[closer]]
        limit = next((reach * share for share in _GAP_SHARES if gap.min() <= reach * share), 0)
        near = np.flatnonzero(gap <= limit)
        best = near[best_rows(piece[loose[near]], gap[near])]
        bridges.append(np.column_stack([loose[best], partner[best]]))
        joined = np.isin(piece[loose], piece[loose[best]])
        fresh, loose, gap, partner = loose[joined], loose[~joined], gap[~joined], partner[~joined]
    return np.concatenate(bridges)


def watershed(
    edges: np.ndarray, strength: np.ndarray, sources: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """(n,) the number of the source whose way to each voxel has the strongest weakest point.

    This is the paper's morphological reconstruction and watershed, within the mask.
    """
    marks = np.zeros(len(strength), np.int64)
    marks[sources] = numbers
    return sum_to_root(strongest_tree(strength, edges, sources), marks)


def merge_basins(
    edges: np.ndarray, strength: np.ndarray, sources: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """(n,) the number of the source that each voxel's basin merges with; 0 for none.

    The basins of all summits merge in the order of their contact for their size, and never across
    neurons. A watershed lets one bright contact hand over a whole arbor; here an arbor has grown
    together before that contact is weighed.
    """
    rank = np.argsort(np.argsort(strength, kind="stable"))
    rising = np.where(np.diff(rank[edges], axis=1) > 0, edges, edges[:, ::-1])
    rising = rising[~np.isin(rising[:, 0], sources)]
    basin = component_labels(len(rank), rising[best_rows(rising[:, 0], -rank[rising[:, 1]])])
    summit, owner = np.zeros(basin.max() + 1), np.zeros(basin.max() + 1, np.int64)
    np.maximum.at(summit, basin, strength)
    owner[basin[sources]] = numbers
    border = edges[np.diff(basin[edges], axis=1)[:, 0] != 0]
    contact = (strength[border].min(1) / summit[basin[border]].min(1)) ** _DIP_POWER
    return merge_regions(np.bincount(basin), basin[border], contact, owner)[basin]
