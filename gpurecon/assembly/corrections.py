"""Correcting a tracing by hand. Each edit gives a new forest, so keeping the old one undoes it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.assembly.hindsight import with_joins
from gpurecon.assembly.review import review_table
from gpurecon.errors import InputError
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins

_RIVAL_SHARE = 0.5  # two decisions at one node whose doubts are this alike are one choice


def cut_edge(forest: Forest, node: int) -> Forest:
    """With the row ``node`` parted from its parent, as the root of a new tree.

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
    return _settled(
        replace(forest, parent=parent), np.array([node, forest.parent[node]]), both=True
    )


def join_nodes(forest: Forest, first: int, second: int) -> Forest:
    """With the tree of ``second`` hung from ``first``.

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
    return _settled(joined, np.array([first, second]), both=True)


def delete_tree(forest: Forest, node: int) -> Forest:
    """Without the tree that holds the row ``node``.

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
    forest: Forest, image: Any = None, *, count: int = 50, include_open: bool = False
) -> pd.DataFrame:
    """The places most worth a look, from the likeliest to be wrong.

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

    Returns
    -------
    A data frame with the row ``node``, its ``z``, ``y`` and ``x``, ``doubt`` (the probability that
    the decision is wrong), ``kind`` (``"join"`` or ``"open"``), and the row ``other`` at the far
    side. `cut_edge` at the node undoes a join. Decisions on under ten voxels of cable are left out.
    """
    joins = with_joins(forest, image).joins
    assert joins is not None
    return review_table(forest, joins, max(count, 0), include_open)


def accept_join(forest: Forest, node: int, other: int) -> Forest:
    """With the decision at a place of `uncertain_joins` confirmed, so that it is listed no more.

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
    return _settled(forest, np.vstack(alternative(forest, node, other)))


def flip_join(forest: Forest, node: int, other: int) -> Forest:
    """With the decision at a place of `uncertain_joins` reversed.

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
    undone, made = alternative(forest, node, other)
    for pair in undone.tolist():
        forest = cut_edge(forest, pair[int(forest.parent[pair[1]] == pair[0])])
    for pair in made:
        tree, cable = forest.tree_labels(), forest.tree_lengths()
        cable[tree[forest.is_soma]] = np.inf  # the greater keeps its root
        if tree[pair[0]] != tree[pair[1]]:
            forest = join_nodes(forest, *pair[np.argsort(-cable[tree[pair]], kind="stable")])
    return _settled(forest, np.vstack([undone, made]))


def alternative(forest: Forest, node: int, other: int) -> tuple[np.ndarray, np.ndarray]:
    """The (m, 2) joins that `flip_join` would undo, and those that it would make."""
    joins, tree, pair = (
        forest.joins or Joins.none(),
        forest.tree_labels(),
        np.array([[node, other]]),
    )
    is_made = joins.are_made(forest.parent)
    doubt = np.where(is_made, 1 - joins.probability, joins.probability)
    is_open = tree[joins.nodes[:, 0]] != tree[joins.nodes[:, 1]]

    def sharing(nodes: np.ndarray, count: int) -> np.ndarray:
        return np.isin(joins.nodes, nodes).sum(1) == count

    is_rival = doubt > _RIVAL_SHARE * doubt[sharing(pair, 2)].max(initial=0)
    if Joins(pair, np.ones(1)).are_made(forest.parent)[0]:
        rivals = np.flatnonzero(is_open & is_rival & sharing(pair, 1))
        if not len(rivals):
            return pair, pair[:0]
        pair = joins.nodes[rivals[[doubt[rivals].argmax()]]]
    undone = joins.nodes[is_made & is_rival & sharing(pair, 1)]
    freed = np.setdiff1d(undone, pair)
    return undone, np.vstack([pair, joins.nodes[is_open & sharing(freed, 2)][:1]])


def _settled(forest: Forest, nodes: np.ndarray, both: bool = False) -> Forest:
    """With no doubt left about the joins that have one side, or ``both``, at ``nodes``."""
    edits = forest.provenance.get("corrections", 0) + 1  # which tells training to learn from it
    forest = replace(forest, provenance={**forest.provenance, "corrections": edits})
    if (joins := forest.joins) is None:
        return forest
    is_settled = np.isin(joins.nodes, nodes).sum(1) > both
    probability = np.where(is_settled, joins.are_made(forest.parent), joins.probability)
    return replace(forest, joins=replace(joins, probability=probability))
