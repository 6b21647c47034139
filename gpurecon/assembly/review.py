"""Where a user should look: the decisions of a tracing, from the likeliest to be wrong."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import sum_beyond
from gpurecon.structures.joins import Joins
from gpurecon.structures.trees import Trees

# In steps from node to node, which are working voxels.
_PLACE_STEPS = 7  # what lies this near is seen at the same glance
_LEAST_STEPS = 10  # of cable on each side; a decision on less is not worth a look


def review_table(
    forest: Trees, joins: Joins, count: int | None, include_open: bool
) -> pd.DataFrame:
    """One row for each place, by its most doubtful decision. See `uncertain_joins`."""
    is_made, tree = joins.are_made(forest.parent), forest.tree_labels()
    is_child_first = forest.parent[joins.nodes[:, 0]] == joins.nodes[:, 1]
    nodes = np.where((is_made & ~is_child_first)[:, None], joins.nodes[:, ::-1], joins.nodes)
    doubt = np.where(is_made, 1 - joins.probability, joins.probability)
    lengths = forest.edge_lengths()
    step = np.median(lengths[lengths > 0]) if lengths.any() else 1.0

    sides = forest.tree_lengths()[tree[nodes]]
    beyond = (sum_beyond(forest.parent, lengths) - lengths)[nodes[is_made, 0]]
    sides[is_made] = np.column_stack([beyond, sides[is_made, 0] - beyond])
    is_open = include_open & (tree[nodes[:, 0]] != tree[nodes[:, 1]])
    matters = (sides.min(1) >= _LEAST_STEPS * step) | forest.is_soma[nodes].any(1)
    listed = np.flatnonzero((is_made | is_open) & matters & (doubt > 0))

    places = forest.points[nodes[:, 0]]
    index, is_seen, rows = KDTree(places), np.zeros(len(places), bool), list[int]()
    for row in listed[np.argsort(-doubt[listed], kind="stable")].tolist():
        if len(rows) != count and not is_seen[row]:
            rows.append(row)
            is_seen[index.query_ball_point(places[row], _PLACE_STEPS * step)] = True
    return pd.DataFrame(
        {
            "node": nodes[rows, 0],
            **dict(zip("zyx", places[rows].T, strict=True)),
            "doubt": doubt[rows],
            "kind": np.where(is_made[rows], "join", "open"),
            "other": nodes[rows, 1],
        }
    )
