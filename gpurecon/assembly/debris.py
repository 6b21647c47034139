"""Telling neurites from chance rows of debris, by each node's probability of being a neurite.

That is done twice. A lenient prefilter drops whole centrelines before any are joined. Once the
trees stand, `worth_keeping` decides on the rest, and can see what each stretch leads to.
"""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.groups import group_mean
from gpurecon.graphs.traversal import child_counts, orient, parent_edges
from gpurecon.runtime.compiled import compiled
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest

_LOWEST_THRESHOLD = 0.03  # at a `faint_share` of 0
_MIDDLE_SHARE = 0.26  # derived: the default `faint_share` then gives a threshold of about 0.5
_PREFILTER_SHARE = 0.3  # of the threshold; a likelier centreline may still connect others
# Sums of keep scores, fitted. They keep chance runs of a few likely nodes out.
_LEAST_TREE_SUM = 3.0
_LEAST_TWIG_SUM = 0.5


def debris_threshold(settings: AssemblySettings) -> float:
    """Return the probability of being a neurite from which a node is worth keeping."""
    share = settings.faint_share
    return _LOWEST_THRESHOLD + (1 - _LOWEST_THRESHOLD) * share / (share + _MIDDLE_SHARE)


def keep_scores(probability: np.ndarray, settings: AssemblySettings) -> np.ndarray:
    """Return how far each node's probability of being a neurite lies above the threshold."""
    return probability - debris_threshold(settings)


def passes_prefilter(
    curves: Curves, probability: np.ndarray, settings: AssemblySettings
) -> np.ndarray:
    """Return the (n,) mask of the nodes of those centrelines that may be neurites."""
    mean = group_mean(probability, curves.curve)
    return (mean > _PREFILTER_SHARE * debris_threshold(settings))[curves.curve]


def worth_keeping(forest: Forest, scores: np.ndarray) -> np.ndarray:
    """Return the (n,) mask of the parts of each tree whose `keep_scores` add up to enough.

    So a weak stretch stays where it connects strong ones, and goes where it leads nowhere.
    """
    parents_first = orient(len(forest), parent_edges(forest.parent), forest.roots)[1]
    starts_a_branch = child_counts(forest.parent)[forest.parent] > 1
    least_to_go_on = np.where(starts_a_branch, _LEAST_TWIG_SUM, 0)
    parent = np.array(forest.parent, np.int64)
    return _kept_nodes(parent, parents_first, scores.astype(np.float64), least_to_go_on)


@compiled
def _kept_nodes(
    parent: np.ndarray, parents_first: np.ndarray, best_sum: np.ndarray, least_to_go_on: np.ndarray
) -> np.ndarray:
    """Return the mask of `worth_keeping`. ``best_sum`` starts as the scores, and is used up."""
    # From the tips inward: the best sum of a subtree that starts at each node.
    for node in parents_first[::-1]:
        if parent[node] >= 0 and best_sum[node] > 0:
            best_sum[parent[node]] += best_sum[node]

    # From the roots outward: a node whose parent is dropped must be worth a tree of its own.
    is_kept = np.zeros(len(parent), np.bool_)
    for node in parents_first:
        has_parent = parent[node] >= 0 and is_kept[parent[node]]
        is_kept[node] = best_sum[node] > (least_to_go_on[node] if has_parent else _LEAST_TREE_SUM)
    return is_kept
