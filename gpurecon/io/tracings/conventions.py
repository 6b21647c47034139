"""Other programs' ways with SWC's types and roots, which would spoil measurements unnoticed."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gpurecon.graphs.traversal import child_counts, component_labels, parent_edges
from gpurecon.io.atomic import PathLike
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

logger = logging.getLogger(__name__)

_FORK_TYPE, _END_TYPE = 5, 6  # in Horcholle-Bossavit's table of types, which navis and others use
# The limits below are chosen, not fitted.
_LEAST_SHARE_IN_PLACE = 0.8  # of the marks; editing a tracing leaves a few out of place
_WIDEST_SOMA = 100  # in the file's units, which are mostly µm
_WIDEST_SOMA_RADII = 40


def with_usual_types(forest: Forest, path: PathLike) -> Forest:
    """Return the forest with types that say which neurite a node is in, and 1 only for somas."""
    return _without_fork_and_end_types(_without_arbors_typed_as_somas(forest, path))


def _without_fork_and_end_types(forest: Forest) -> Forest:
    """Give the nodes of types 5 and 6 their neurite's type, if those types mark forks and ends.

    Other files use the same codes for whole neurites, and keep them.
    """
    types = forest.types
    is_mark = (types == _FORK_TYPE) | (types == _END_TYPE)
    if not is_mark.any():
        return forest
    children = child_counts(forest.parent)
    is_end = (children == 0) | ((forest.parent < 0) & (children == 1))
    is_in_place = np.where(types == _FORK_TYPE, children > 1, is_end)
    if is_in_place[is_mark].mean() < _LEAST_SHARE_IN_PLACE:
        return forest

    # Connected marks take the type of the neurite above them or, failing that, of one below.
    edges = parent_edges(forest.parent)
    group = component_labels(len(forest), edges[is_mark[edges].all(1)])
    is_neurite = ~is_mark & (types != SOMA_TYPE)
    group_type = np.zeros(len(forest), np.int64)
    child, parent = edges.T
    for mark, neighbour in ((parent, child), (child, parent)):
        touches = is_mark[mark] & is_neurite[neighbour]
        group_type[group[mark[touches]]] = types[neighbour[touches]]
    return replace(forest, types=np.where(is_mark, group_type[group], types))


def _without_arbors_typed_as_somas(forest: Forest, path: PathLike) -> Forest:
    """Give type 0 to connected nodes of type 1 that fork, and are too wide and thin for a soma.

    The TREES toolbox writes the number of a region as the type, so its first region is type 1.
    """
    rows = np.flatnonzero(forest.is_soma)
    if len(rows) <= 3:
        return forest
    somas = forest.select(rows)
    body = somas.tree_labels()
    count = body.max() + 1
    low, high = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
    np.minimum.at(low, body, somas.points)
    np.maximum.at(high, body, somas.points)
    radius = np.zeros(count)
    np.fmax.at(radius, body, somas.radii)
    # An outline is a chain, which may leave its root in both directions.
    is_fork = child_counts(somas.parent) + (somas.parent >= 0) > 2
    is_wide = (high - low).max(1) > np.maximum(_WIDEST_SOMA, _WIDEST_SOMA_RADII * radius)
    arbor_rows = rows[(is_wide & (np.bincount(body, is_fork) > 0))[body]]
    if not len(arbor_rows):
        return forest
    logger.warning(
        "%s: %d nodes of type 1 form a thin arbor and no soma, so they are read as type 0",
        path,
        len(arbor_rows),
    )
    types = forest.types.copy()
    types[arbor_rows] = 0
    return replace(forest, types=types)


def warn_of_touching_roots(forest: Forest, path: PathLike) -> None:
    """Warn if branches seem to be listed as trees of their own."""
    if count := len(_touching_roots(forest)):
        logger.warning(
            "%s: %d of its roots lie on a node of another tree, so they may be branches that are "
            "listed as trees; `gpurecon extract --join` joins them",
            path,
            count,
        )


def warn_of_joined_somas(forest: Forest, path: PathLike) -> None:
    """Warn if neurites connect two somas, which measurements would take for one."""
    rows = np.flatnonzero(forest.is_soma)
    soma_roots = rows[forest.select(rows).roots]  # one for each group of connected soma nodes
    if (
        len(soma_roots) > 1
        and (most := int(np.bincount(forest.tree_labels()[soma_roots]).max())) > 1
    ):
        logger.warning(
            "%s: one tree has %d separate somas (type 1), so it may be several cells; split it, or "
            "give the false somas another type",
            path,
            most,
        )


def join_touching_roots(forest: Forest) -> Forest:
    """Merge each root that lies exactly on a node of another tree into that node."""
    roots, hosts = _touching_roots(forest).T
    merged_into = np.append(np.arange(len(forest)), -1)  # the spare entry sends -1 to -1
    merged_into[roots] = hosts
    is_kept = np.ones(len(forest), bool)
    is_kept[roots] = False
    return replace(forest, parent=merged_into[forest.parent]).select(is_kept)


def _touching_roots(forest: Forest) -> np.ndarray:
    """Return the (m, 2) rows of roots and of the nodes that they lie on. No pair closes a loop."""
    roots = forest.roots
    if len(roots) < 2:
        return np.zeros((0, 2), np.int64)
    candidates = np.flatnonzero(np.isin(forest.points[:, 2], forest.points[roots, 2]))
    # The first node at each place is its host: a soma if there is one, or else one with a parent.
    is_neurite, is_root = forest.types[candidates] != SOMA_TYPE, forest.parent[candidates] < 0
    candidates = candidates[np.lexsort((is_root, is_neurite))]
    _, first, place = np.unique(
        forest.points[candidates], axis=0, return_index=True, return_inverse=True
    )
    pairs = np.column_stack([candidates, candidates[first[place.ravel()]]])
    pairs = pairs[(forest.parent[candidates] < 0) & (pairs[:, 0] != pairs[:, 1])]
    return pairs[closes_no_loop(forest.tree_labels()[pairs])] if len(pairs) else pairs


def closes_no_loop(links: np.ndarray) -> np.ndarray:
    """Return which of (m, 2) links connect two things that no earlier links have connected."""
    connected = DisjointSet(links.ravel().tolist())
    return np.array([connected.merge(*link) for link in links.tolist()], bool)
