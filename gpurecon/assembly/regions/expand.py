"""From the solved trees of key nodes back to trees with every node, a few trees at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.prune import prune
from gpurecon.assembly.regions.driver import REGION_NODES
from gpurecon.assembly.regions.merge import MergedRegions
from gpurecon.assembly.regions.summary import NEURITE_PROBABILITY, POINT, RADIUS
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins


def expanded_trees(
    merged: MergedRegions, key_trees: Forest, frame: Frame, settings: AssemblySettings
) -> Forest:
    """Return the pruned trees, given the solver's ``key_trees`` for ``merged.graph``."""
    assert key_trees.joins is not None
    between = _nodes_between(merged, key_trees)
    final_row = np.full(len(key_trees), -1)  # of each key node
    batches, rows_so_far = [], 0
    for keys in _batches_of_trees(key_trees, between):
        forest, probability, key_rows = _insert_nodes(merged, key_trees, keys, between[keys])
        forest, kept_keys, kept_rows = _prune_and_follow(
            forest, probability, key_rows, frame, settings
        )
        final_row[keys[kept_keys]] = rows_so_far + kept_rows
        batches.append(forest)
        rows_so_far += len(forest)
    joins = key_trees.joins.renumbered(final_row)
    joins = joins[joins.nodes[:, 0] != joins.nodes[:, 1]]
    return replace(Forest.concatenate(batches), units="voxel", joins=joins)


def _nodes_between(merged: MergedRegions, key_trees: Forest) -> np.ndarray:
    """Count the nodes that lie between each key node and its parent.

    The count is negative if the parent has the higher row in the node table. It is 0 across a join
    or a region's boundary, and for the somas, which come last in ``key_trees``.
    """
    somas = len(key_trees) - len(merged.key_rows)
    piece = np.r_[merged.key_pieces, -1 - np.arange(somas)]
    row = np.pad(merged.key_rows, (0, somas))
    parent = key_trees.parent
    on_one_piece = (parent >= 0) & (piece == piece[parent])
    steps = (row - row[parent]) * on_one_piece
    return steps - np.sign(steps)


def _batches_of_trees(key_trees: Forest, between: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the key nodes of whole trees, parents first, about `REGION_NODES` nodes' worth."""
    order = orient(len(key_trees), parent_edges(key_trees.parent), key_trees.roots)[1]
    tree = key_trees.tree_labels()
    order = order[np.argsort(tree[order], kind="stable")]
    batch_of_tree = np.bincount(tree, 1 + np.abs(between)).cumsum() // REGION_NODES
    return (order[rows] for rows in rows_by_label(batch_of_tree[tree[order]]))


def _insert_nodes(
    merged: MergedRegions, key_trees: Forest, keys: np.ndarray, between: np.ndarray
) -> tuple[Forest, np.ndarray, np.ndarray]:
    """Return the full trees of some key nodes, their probabilities, and the key nodes' new rows.

    Each key node becomes a run of rows: the nodes from its parent on, and last the key node itself.
    """
    batch = replace(key_trees, joins=None).select(keys)
    run_lengths = 1 + np.abs(between)
    key_rows = run_lengths.cumsum() - 1
    run = np.repeat(np.arange(len(keys)), run_lengths)  # for each new row
    steps_to_key = key_rows[run] - np.arange(len(run))

    # A soma is in no region's table, so it keeps these values.
    table = np.column_stack([batch.points, batch.radii, np.full(len(keys), np.nan)])[run]
    is_cable = keys[run] < len(merged.key_rows)
    table_offsets = steps_to_key * np.sign(between)[run]
    table_rows = merged.key_rows[keys[run[is_cable]]] - table_offsets[is_cable]
    table[is_cable] = merged.node_table[table_rows]

    parent = np.arange(len(run)) - 1
    first_rows = key_rows - run_lengths + 1
    parent[first_rows] = np.append(key_rows, -1)[batch.parent]  # -1 stays -1
    points, radii = table[:, POINT].copy(), table[:, RADIUS].copy()
    neuron = None if batch.neuron is None else batch.neuron[run]  # a soma's run is one row
    forest = Forest(points, parent, radii, batch.types[run], "voxel", neuron=neuron)
    return forest, table[:, NEURITE_PROBABILITY], key_rows


def _prune_and_follow(
    forest: Forest,
    probability: np.ndarray,
    rows: np.ndarray,
    frame: Frame,
    settings: AssemblySettings,
) -> tuple[Forest, np.ndarray, np.ndarray]:
    """Prune, and also return which of ``rows`` are left or have a stand-in, and their new rows.

    Pruning moves and renumbers a forest's joins. So each row is passed through it as a join to
    itself, with its number in place of the probability.
    """
    markers = Joins(rows[:, None].repeat(2, 1), np.arange(len(rows), dtype=np.float64))
    forest = prune(replace(forest, joins=markers), probability, frame, settings)
    assert forest.joins is not None
    numbers, new_rows = forest.joins.probability.astype(np.int64), forest.joins.nodes[:, 0]
    return replace(forest, joins=None), numbers, new_rows
