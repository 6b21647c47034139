"""Where a user should look: the decisions of a tracing, from the likeliest to be wrong."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.assembly.editing.decisions import Decisions
from gpurecon.structures.joins import Joins
from gpurecon.structures.trees import Trees

# In steps from node to node, which are working voxels.
_PLACE_STEPS = 7  # what lies this near is seen at the same glance
_LEAST_STEPS = 10  # of cable on each side; a decision on less is not worth a look


def review_table(
    forest: Trees, joins: Joins, count: int | None, include_open: bool
) -> pd.DataFrame:
    """Return one row for each place, with its most doubtful decision. See `uncertain_joins`."""
    decisions = Decisions(forest, joins)
    doubt = decisions.joins.discounted_between_trees(decisions.tree).doubts(forest.parent)
    rows = np.array(doubtful_places(decisions, decisions.is_made | include_open), np.int64)
    rows = rows[np.argsort(-doubt[rows], kind="stable")][:count]
    node, other = decisions.nodes[rows].T
    flips = map(decisions.alternative, node.tolist(), other.tolist())
    return pd.DataFrame(
        {
            "node": node,
            **dict(zip("zyx", forest.points[node].T, strict=True)),
            "doubt": doubt[rows],
            "kind": np.where(decisions.is_made[rows], "join", "open"),
            "other": other,
            "neuron": decisions.tree[node] + 1,
            "cable": np.array([decisions.moved_cable(*flip) for flip in flips], float),
        }
    )


def doubtful_places(decisions: Decisions, is_wanted: np.ndarray) -> list[int]:
    """Return the most doubtful join at each place, of those in an (m,) mask, by falling doubt."""
    forest, doubt = decisions.forest, decisions.doubt
    has_cable = decisions.cable_on_each_side().min(1) >= _LEAST_STEPS * decisions.step
    matters = has_cable | forest.is_soma[decisions.nodes].any(1)
    can_flip = decisions.is_made | decisions.is_open
    candidates = np.flatnonzero(is_wanted & can_flip & matters & (doubt > 0))
    candidates = candidates[np.argsort(-doubt[candidates], kind="stable")]
    places = forest.points[decisions.nodes[candidates, 0]]
    return candidates[_one_for_each_place(places, _PLACE_STEPS * decisions.step)].tolist()


def _one_for_each_place(places: np.ndarray, radius: float) -> np.ndarray:
    """Go through (k, 3) points in order, and return a mask of those near none taken before."""
    near = KDTree(places).query_pairs(radius, output_type="ndarray")  # the earlier of two is first
    is_taken = np.ones(len(places), bool)
    for earlier, later in near[np.argsort(near[:, 0])]:
        if is_taken[earlier]:
            is_taken[later] = False
    return is_taken
