"""Correcting a tracing by hand. Each edit gives a new forest, so keeping the old one undoes it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import child_counts, orient, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import as_volume

_ARM_NODES = 4
_FORK_DOUBT = 0.2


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
    return replace(forest, parent=parent)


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
    return replace(forest, parent=orient(len(forest), edges, roots)[0])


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


def uncertain_joins(forest: Forest, image: Any = None, *, count: int = 50) -> pd.DataFrame:
    """The places most worth a look: ``node``, its ``z``, ``y``, ``x``, and a falling ``doubt``.

    Doubt adds up a sharp turn, a fork, and a gap in the one-channel ``image``. It ranks places,
    and is no probability. `cut_edge` at the node undoes the join.

    Parameters
    ----------
    forest
        A `Forest`.
    image
        A `Volume` or an array.
    count
        The most places to list.

    Returns
    -------
    A data frame.
    """
    above, ancestors = np.append(forest.parent, -1), [np.arange(len(forest))]
    for _ in range(2 * _ARM_NODES):
        ancestors.append(above[ancestors[-1]])
    paths = np.column_stack(ancestors)[ancestors[-1] >= 0]
    after, node, joint, before = paths[:, [0, _ARM_NODES - 1, _ARM_NODES, -1]].T
    points = forest.points
    leaving, coming = points[after] - points[joint], points[joint] - points[before]
    turn = np.arctan2(np.linalg.norm(np.cross(leaving, coming), axis=1), (leaving * coming).sum(1))
    doubt = turn / np.pi + _FORK_DOUBT * (child_counts(forest.parent)[joint] > 1)
    if image is not None and len(paths):
        volume = as_volume(image)
        if forest.units == "um":
            points = forest.in_units("voxel", forest.voxel_size or volume.full_voxel_size).points
        pixels = np.asarray(volume.channel())
        light = pixels[*points.round().astype(int).clip(0, np.subtract(pixels.shape, 1)).T]
        light = (light - np.nanmedian(pixels[::4, ::4, ::4])).clip(1e-9)
        doubt += np.nan_to_num(1 - light[joint] / np.minimum(light[after], light[before])).clip(0)
    rows, index = list[int](), KDTree(points[node])
    is_seen = np.zeros(len(node), bool)
    for row in np.argsort(-doubt, kind="stable"):
        if len(rows) < count and not is_seen[row]:
            rows.append(row)
            is_seen[index.query_ball_point(index.data[row], 2 * np.linalg.norm(coming[row]))] = True
    table = pd.DataFrame(forest.points[node[rows]], columns=["z", "y", "x"])
    return table.assign(node=node[rows], doubt=doubt[rows])[["node", "z", "y", "x", "doubt"]]
