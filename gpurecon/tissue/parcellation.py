"""Giving each voxel of the mask to one neuron."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.mask_tree import strongest_tree
from gpurecon.graphs.regions import merge_regions
from gpurecon.graphs.traversal import component_labels, sum_to_root
from gpurecon.kernels.neighbours import query_tree

_DIP_POWER = 4  # fitted: how much a dim border weakens a contact
_GAP_SHARES = (0.125, 0.25, 0.5, 1.0)  # of the widest gap; short gaps are bridged first


def bridge_pieces(
    points: np.ndarray, piece: np.ndarray, marked: np.ndarray, reach: float
) -> np.ndarray:
    """Return (m, 2) edges that connect unmarked pieces of the mask to the marked ones.

    ``piece`` is the connected component of each of the (n, 3) ``points``, and ``marked`` holds the
    rows of the markers. The shortest gaps are bridged first, and a piece may be reached by way of
    another. No gap is longer than ``reach``.
    """
    is_connected = np.isin(piece, piece[marked])
    loose = np.flatnonzero(~is_connected)
    just_connected = np.flatnonzero(is_connected)
    # For each loose voxel: the distance to the nearest connected voxel so far, and its row.
    gap = np.full(len(loose), np.inf)
    partner = np.zeros(len(loose), np.int64)
    bridges = [np.zeros((0, 2), np.int64)]
    while len(loose) and len(just_connected):
        index = KDTree(points[just_connected], balanced_tree=False)
        distance, nearest = query_tree(index, points[loose], reach=reach)
        is_closer = distance < gap
        gap[is_closer] = distance[is_closer]
        partner[is_closer] = just_connected[nearest[is_closer]]

        # Bridge each piece within the smallest limit that admits any, at its narrowest gap.
        limit = next((reach * share for share in _GAP_SHARES if gap.min() <= reach * share), 0)
        near = np.flatnonzero(gap <= limit)
        best = near[best_rows(piece[loose[near]], gap[near])]
        bridges.append(np.column_stack([loose[best], partner[best]]))

        is_bridged = np.isin(piece[loose], piece[loose[best]])
        just_connected = loose[is_bridged]
        loose, gap, partner = loose[~is_bridged], gap[~is_bridged], partner[~is_bridged]
    return np.concatenate(bridges)


def watershed(
    edges: np.ndarray, strength: np.ndarray, sources: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Return the (n,) neuron of each voxel, by a watershed from the ``sources``; 0 for none.

    ``sources`` are rows of voxels, and ``numbers`` their neurons. A voxel goes to the source from
    which the weakest point on the path is strongest. This is the paper's morphological
    reconstruction and watershed, within the mask.
    """
    number_at_source = np.zeros(len(strength), np.int64)
    number_at_source[sources] = numbers
    return sum_to_root(strongest_tree(strength, edges, sources), number_at_source)


def merge_basins(
    edges: np.ndarray, strength: np.ndarray, sources: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Return the (n,) neuron of each voxel, by merging watershed basins; 0 for none.

    The arguments are those of `watershed`. Each local maximum of ``strength`` has a basin. Basins
    merge in falling order of their contact relative to their sizes, and never across neurons. In a
    plain watershed, one bright contact can give a whole arbor to the wrong neuron; here an arbor
    has grown together before that contact is weighed.
    """
    basin = _ascent_basins(edges, strength, sources)
    peak = np.zeros(basin.max() + 1)
    np.maximum.at(peak, basin, strength)
    neuron_of_basin = np.zeros(basin.max() + 1, np.int64)
    neuron_of_basin[basin[sources]] = numbers
    border = edges[np.diff(basin[edges], axis=1)[:, 0] != 0]
    # A border edge counts 1 if it is as strong as the lower of the two peaks, and less in a dip.
    contact = (strength[border].min(1) / peak[basin[border]].min(1)) ** _DIP_POWER
    return merge_regions(np.bincount(basin), basin[border], contact, neuron_of_basin)[basin]


def _ascent_basins(edges: np.ndarray, strength: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Label the (n,) voxels by the local maximum or source at which their steepest ascent ends."""
    rank = np.argsort(np.argsort(strength, kind="stable"))  # the strengths, without ties
    uphill = np.where(np.diff(rank[edges], axis=1) > 0, edges, edges[:, ::-1])  # (m, 2): low, high
    uphill = uphill[~np.isin(uphill[:, 0], sources)]
    steepest = uphill[best_rows(uphill[:, 0], -rank[uphill[:, 1]])]
    return component_labels(len(rank), steepest)
