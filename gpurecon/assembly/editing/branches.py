"""Edits within one tree: its types, its soma, its root and its branches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import adjacency, child_counts, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins
from gpurecon.structures.trees import AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

# SWC's codes for neurites.
NEURITE_TYPES = {"axon": AXON_TYPE, "dendrite": DENDRITE_TYPE, "apical dendrite": 4, "undefined": 0}


def set_type(forest: Forest, node: int, kind: int | str) -> Forest:
    """Give the row ``node`` and all that hangs from it one SWC type. Soma nodes keep theirs.

    Parameters
    ----------
    forest
        A `Forest`.
    node
        A row of the forest.
    kind
        An SWC code, or ``"axon"``, ``"dendrite"``, ``"apical dendrite"`` or ``"undefined"``.

    Returns
    -------
    A new `Forest`.

    Examples
    --------
    >>> line = Forest([[0, 0, x] for x in range(4)], [-1, 0, 1, 2], types=[1, 3, 3, 3])
    >>> set_type(line, 2, "axon").types.tolist()
    [1, 3, 2, 2]
    """
    code = NEURITE_TYPES.get(kind) if isinstance(kind, str) else kind
    if code is None or code < 0 or code == SOMA_TYPE:
        names = ", ".join(NEURITE_TYPES)
        raise InputError(f"{kind!r} is no type of neurite; give an SWC code, or one of {names}")
    is_changed = _subtree(forest, checked_row(forest, node)) & ~forest.is_soma
    return replace(forest, types=np.where(is_changed, code, forest.types))


def reroot(forest: Forest, node: int) -> Forest:
    """Make the row ``node`` the root of its tree.

    Parameters
    ----------
    forest
        A `Forest`.
    node
        A row of the forest.

    Returns
    -------
    A new `Forest`.
    """
    path = [checked_row(forest, node)]
    while (above := forest.parent[path[-1]]) >= 0:
        path.append(above)
    parent = forest.parent.copy()
    parent[path] = [-1, *path[:-1]]
    return replace(forest, parent=parent)


def set_soma(forest: Forest, node: int, *, radius: float | None = None) -> Forest:
    """Make the row ``node`` the soma and the root of its tree. An earlier soma becomes neurite.

    Parameters
    ----------
    forest
        A `Forest`.
    node
        A row of the forest.
    radius
        The soma's. By default that of the earlier soma, or else the node's own.

    Returns
    -------
    A new `Forest`.
    """
    if radius is not None and not 0 < radius < np.inf:
        raise InputError(f"a soma's radius must be above 0, not {radius}")
    forest = reroot(forest, node)
    in_tree = _subtree(forest, node)
    old_soma, neurites = in_tree & forest.is_soma, in_tree & ~forest.is_soma
    types, radii = forest.types.copy(), forest.radii.copy()
    if old_soma.any() and neurites.any():
        edges = parent_edges(forest.parent)
        beside = edges[old_soma[edges].any(1)].ravel()
        stem = beside[neurites[beside]][0]  # a neurite's first node, which the old soma now matches
        types[old_soma], radii[old_soma] = types[stem], radii[stem]
    if old_soma.any():
        radii[node] = forest.radii[old_soma].max()
    types[node], radii[node] = SOMA_TYPE, radius or radii[node]
    return replace(forest, types=types, radii=radii)


def move_soma(forest: Forest, node: int, position: Sequence[float]) -> Forest:
    """Shift the soma of the tree that holds the row ``node``. Its neurites stay attached.

    Parameters
    ----------
    forest
        A `Forest`.
    node
        Any row of the tree.
    position
        The soma's new centre, as z, y, x in the forest's units.

    Returns
    -------
    A new `Forest`.
    """
    if np.shape(position) != (3,) or not np.isfinite(position).all():
        raise InputError(f"a position is three finite numbers, z, y and x, not {position}")
    tree = forest.tree_labels()
    is_moved = forest.is_soma & (tree == tree[checked_row(forest, node)])
    if not is_moved.any():
        raise InputError("this tree has no soma to move; set one first")
    points = forest.points.copy()
    points[is_moved] += position - points[is_moved].mean(0)
    return replace(forest, points=points)


def delete_branch(forest: Forest, node: int) -> Forest:
    """Remove the branch that holds the row ``node``, from its fork on, with all that hangs from it.

    In a tree that is rooted at a tip, the branch from that tip ends at the first fork, and the rest
    of the tree stays.

    Parameters
    ----------
    forest
        A `Forest`.
    node
        A row of the forest.

    Returns
    -------
    A new `Forest`.
    """
    start, children = branch_start(forest, node), child_counts(forest.parent)
    is_root = forest.parent[start] < 0
    if forest.is_soma[start] or (is_root and children[start] > 1):
        raise InputError("this is the soma or the root, and no branch; choose a node further out")
    is_deleted = _subtree(forest, start)
    if is_root:
        rows = _rows_beyond(forest, start)
        forks = rows[(children[rows] > 1) | forest.is_soma[rows]]
        if len(forks):
            is_deleted &= ~_subtree(forest, forks[0])
    return forest.select(~is_deleted)


def branch_start(forest: Forest, node: int) -> int:
    """Return the first node of the unbranched stretch that holds the row ``node``."""
    node, parent, is_soma = checked_row(forest, node), forest.parent, forest.is_soma
    ends_branch = (child_counts(parent) > 1) | is_soma
    while parent[node] >= 0 and not ends_branch[parent[node]] and not is_soma[node]:
        node = int(parent[node])
    return node


def graft(forest: Forest, node: int, tree: Forest) -> Forest:
    """Append a ``tree`` whose first row is its root, and stands for the forest's row ``node``.

    The new nodes take the type of ``node``, or are dendrite if that is a soma. The tree's joins are
    added to the forest's.
    """
    kind = forest.types[checked_row(forest, node)]
    kind = DENDRITE_TYPE if kind == SOMA_TYPE else kind
    new_row = np.r_[node, len(forest) + np.arange(len(tree) - 1)]
    joins = forest.joins
    if joins is not None and tree.joins is not None:
        joins = Joins.join([joins, tree.joins.renumbered(new_row)])
    return replace(
        forest,
        points=np.vstack([forest.points, tree.points[1:]]),
        parent=np.r_[forest.parent, new_row[tree.parent[1:]]],
        radii=np.r_[forest.radii, tree.radii[1:]],
        types=np.r_[forest.types, np.full(len(tree) - 1, kind)],
        joins=joins,
    )


def checked_row(forest: Forest, node: int) -> int:
    """Return ``node`` if it is a row of the forest, and else raise `InputError`."""
    if not isinstance(node, int | np.integer) or not 0 <= node < len(forest):
        raise InputError(f"the tracing has {len(forest)} nodes, and no row {node}")
    return int(node)


def _rows_beyond(forest: Forest, node: int) -> np.ndarray:
    """Return ``node`` and all that hangs from it, with parents first."""
    downward = adjacency(len(forest), parent_edges(forest.parent)[:, ::-1])
    return np.asarray(breadth_first_order(downward, node, return_predecessors=False))


def _subtree(forest: Forest, node: int) -> np.ndarray:
    """Return the (n,) mask of ``node`` and all that hangs from it."""
    mask = np.zeros(len(forest), bool)
    mask[_rows_beyond(forest, node)] = True
    return mask
