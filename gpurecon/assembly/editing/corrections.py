"""Correcting a tracing by hand. Each edit gives a new forest, so keeping the old one undoes it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpurecon.assembly.editing.decisions import Decisions, anchors
from gpurecon.assembly.editing.rescoring import with_joins
from gpurecon.assembly.editing.review import review_table
from gpurecon.errors import InputError
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins


def cut_edge(forest: Forest, node: int) -> Forest:
    """Cut the row ``node`` from its parent, so that it is the root of a new tree.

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
    parent = forest.parent.copy()
    parent[node] = -1
    edge = np.array([node, forest.parent[node]])
    return _mark_decided(replace(forest, parent=parent), edge, sides=2)


def join_nodes(forest: Forest, first: int, second: int) -> Forest:
    """Hang the tree of ``second`` from ``first``.

    Parameters
    ----------
    forest
        A `Forest`.
    first, second
        Rows of the forest, on two trees.

    Returns
    -------
    A new `Forest`.
    """
    tree = forest.tree_labels()
    if tree[first] == tree[second]:
        raise InputError("both nodes are on one tree, so a join would make a loop; cut it first")
    edges = np.vstack([parent_edges(forest.parent), [first, second]])
    roots = forest.roots[tree[forest.roots] != tree[second]]
    joined = replace(forest, parent=orient(len(forest), edges, roots)[0])
    return _mark_decided(joined, np.array([first, second]), sides=2)


def delete_tree(forest: Forest, node: int) -> Forest:
    """Remove the tree that holds the row ``node``.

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
    tree = forest.tree_labels()
    return forest.select(tree != tree[node])


def uncertain_joins(
    forest: Forest,
    image: Any = None,
    *,
    count: int = 50,
    include_open: bool = False,
    polarity: str = "auto",
) -> pd.DataFrame:
    """List the places most worth a look, from the likeliest to be wrong.

    A tracing from `gpurecon.trace` knows how sure each join was. One from a file is judged afresh,
    and less well, by its shape and by the ``image``.

    Parameters
    ----------
    forest
        A `Forest`.
    image
        A `Volume` or an array of one channel.
    count
        The most places to list.
    include_open
        Whether to list likely joins that were not made, too.
    polarity
        The image's: ``"bright"``, ``"dark"``, or ``"auto"`` to tell it from along the tracing.

    Returns
    -------
    A data frame with the row ``node``, its ``z``, ``y`` and ``x``, ``doubt`` (the probability that
    the decision is wrong), ``kind`` (``"join"`` or ``"open"``), the row ``other`` at the far side,
    the ``neuron`` (the node's tree, counted from 1 as in the SWC file), and the ``cable`` that
    `flip_join` would move to another neuron. A neuron stays with its soma or seed, or else with
    most of its cable. Decisions on under ten voxels of cable are left out.
    """
    joins = with_joins(forest, image, polarity).joins
    assert joins is not None
    return review_table(forest, joins, max(count, 0), include_open)


def accept_join(forest: Forest, node: int, other: int) -> Forest:
    """Confirm the decision at a place of `uncertain_joins`, so that it is listed no more.

    Parameters
    ----------
    forest
        A `Forest`.
    node, other
        As listed.

    Returns
    -------
    A new `Forest`.
    """
    forest = with_joins(forest)
    return confirm_joins(forest, np.vstack(alternative(forest, node, other)))


def flip_join(forest: Forest, node: int, other: int) -> Forest:
    """Reverse the decision at a place of `uncertain_joins`.

    A join is undone, and an open one made. Where the model wavered between two ways, as through a
    crossing, the other way is taken.

    Parameters
    ----------
    forest
        A `Forest`.
    node, other
        As listed.

    Returns
    -------
    A new `Forest`.
    """
    forest = with_joins(forest)
    return swap_joins(forest, *alternative(forest, node, other))


def confirm_joins(forest: Forest, pairs: ArrayLike) -> Forest:
    """Leave no doubt on the decisions at the nodes of these (m, 2) joins."""
    return _mark_decided(forest, np.asarray(pairs), sides=1)


def swap_joins(forest: Forest, undone: ArrayLike, made: ArrayLike) -> Forest:
    """Cut some (m, 2) joins and make others, and leave no doubt at their nodes."""
    undone, made = (np.array(pairs, np.int64).reshape(-1, 2) for pairs in (undone, made))
    for first, second in undone.tolist():
        child = second if forest.parent[second] == first else first
        forest = cut_edge(forest, child)
    for pair in made:
        tree, size = forest.tree_labels(), forest.tree_lengths()
        size[tree[anchors(forest)]] = np.inf
        if tree[pair[0]] != tree[pair[1]]:
            # The tree with a soma or a seed keeps its root, or else the longer one.
            larger, smaller = pair[np.argsort(-size[tree[pair]], kind="stable")]
            forest = join_nodes(forest, larger, smaller)
    return confirm_joins(forest, np.vstack([undone, made]))


def alternative(forest: Forest, node: int, other: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (m, 2) joins that `flip_join` would undo, and those that it would make."""
    decisions = Decisions(forest, forest.joins or Joins.none())
    undone, made = decisions.alternative(int(node), int(other))
    return np.array(undone, np.int64).reshape(-1, 2), np.array(made, np.int64).reshape(-1, 2)


def _mark_decided(forest: Forest, nodes: np.ndarray, sides: int) -> Forest:
    """Count a correction, and leave no doubt on joins with so many ``sides`` at ``nodes``.

    A soma alone does not count as a side: an answer about one stem says nothing of the others.
    """
    corrections = forest.provenance.get("corrections", 0) + 1  # training learns only from these
    forest = replace(forest, provenance={**forest.provenance, "corrections": corrections})
    if (joins := forest.joins) is None:
        return forest
    is_at_nodes = np.isin(joins.nodes, nodes)
    is_decided = is_at_nodes.all(1) | ((is_at_nodes & ~forest.is_soma[joins.nodes]).sum(1) >= sides)
    probability = np.where(is_decided, joins.are_made(forest.parent), joins.probability)
    return replace(forest, joins=replace(joins, probability=probability))
