"""Giving each node of a finished tree its SWC type: soma, dendrite or axon."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpurecon.assembly.frame import isotropic
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import component_labels, parent_edges
from gpurecon.structures.curves import norm
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

# A soma's neurite is plainly its axon if it stands out from all the others in one of two ways.
_CALIBRE_RATIO = 0.65  # it is this much thinner
_REACH_RATIO = 3.0  # or it reaches this much further
_LEAST_AXON_REACH = 4.0  # in radii of its soma


def with_types(forest: Forest, anisotropy: float = 1.0) -> Forest:
    """Type a soma's neurites as dendrites, except a plain axon, and all other trees as axons."""
    is_soma = forest.types == SOMA_TYPE
    tree = forest.tree_labels()
    types = np.where(np.isin(tree, tree[is_soma]), DENDRITE_TYPE, AXON_TYPE)

    edges = parent_edges(forest.parent)
    is_stem = is_soma[edges[:, 1]]
    if is_stem.any():
        neurite = component_labels(len(forest), edges[~is_stem])
        first_nodes, somas = edges[is_stem].T
        stems = neurite[first_nodes]
        root = forest.roots[np.argsort(tree[forest.roots])][tree]
        from_root = norm(isotropic(forest.points - forest.points[root], anisotropy))
        reach = ndimage.maximum(from_root / forest.radii[root], neurite, stems)
        calibre = ndimage.median(forest.radii, neurite, stems)
        axons = []
        for rows in rows_by_label(somas):
            if (axon := _plain_axon(reach[rows], calibre[rows])) is not None:
                axons.append(stems[rows[axon]])
        types[np.isin(neurite, axons)] = AXON_TYPE
    return replace(forest, types=np.where(is_soma, SOMA_TYPE, types))


def _plain_axon(reach: np.ndarray, calibre: np.ndarray) -> int | None:
    """Return which of one soma's neurites is its axon, or None if that is not plain."""
    long_ones = np.flatnonzero(reach >= _LEAST_AXON_REACH)
    if len(reach) < 3 or not len(long_ones):
        return None
    furthest, second = np.argsort(-reach)[:2]
    if reach[furthest] >= _REACH_RATIO * reach[second] and calibre[furthest] <= np.median(calibre):
        return int(furthest)
    thinnest, *others = long_ones[np.argsort(calibre[long_ones])]
    if len(others) > 1 and calibre[thinnest] <= _CALIBRE_RATIO * calibre[others[0]]:
        return int(thinnest)
    return None
