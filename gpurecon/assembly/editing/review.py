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
    """Return one row for each place, with its most doubtful decision. See `uncertain_joins`."""
    is_made = joins.are_made(forest.parent)
    doubt = joins.doubts(forest.parent)
    is_child_first = forest.parent[joins.nodes[:, 0]] == joins.nodes[:, 1]
    nodes = np.where((is_made & ~is_child_first)[:, None], joins.nodes[:, ::-1], joins.nodes)
    lengths = forest.edge_lengths()
    step = np.median(lengths[lengths > 0]) if lengths.any() else 1.0

    tree = forest.tree_labels()
    is_open = include_open & (tree[nodes[:, 0]] != tree[nodes[:, 1]])
    has_cable = _cable_on_each_side(forest, nodes, is_made).min(1) >= _LEAST_STEPS * step
    matters = has_cable | forest.is_soma[nodes].any(1)
    candidates = np.flatnonzero((is_made | is_open) & matters & (doubt > 0))
    candidates = candidates[np.argsort(-doubt[candidates], kind="stable")]

    places = forest.points[nodes[:, 0]]
    rows = _one_for_each_place(candidates, places, _PLACE_STEPS * step)[:count]
    return pd.DataFrame(
        {
            "node": nodes[rows, 0],
            **dict(zip("zyx", places[rows].T, strict=True)),
            "doubt": doubt[rows],
            "kind": np.where(is_made[rows], "join", "open"),
            "other": nodes[rows, 1],
        }
    )


def _cable_on_each_side(forest: Trees, nodes: np.ndarray, is_made: np.ndarray) -> np.ndarray:
    """Return the (m, 2) lengths on both sides of each join. A made one has its child first."""
    lengths = forest.edge_lengths()
    cable = forest.tree_lengths()[forest.tree_labels()[nodes]]
    beyond_child = (sum_beyond(forest.parent, lengths) - lengths)[nodes[is_made, 0]]
    cable[is_made] = np.column_stack([beyond_child, cable[is_made, 0] - beyond_child])
    return cable


def _one_for_each_place(candidates: np.ndarray, places: np.ndarray, radius: float) -> list[int]:
    """Take the candidates in their order, and skip each that lies near one that was taken."""
    index = KDTree(places)
    is_covered = np.zeros(len(places), bool)
    taken = []
    for row in candidates.tolist():
        if not is_covered[row]:
            taken.append(row)
            is_covered[index.query_ball_point(places[row], radius)] = True
    return taken
