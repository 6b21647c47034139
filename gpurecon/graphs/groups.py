"""Working on the rows of a table group by group, where a group is the rows with one label."""

from __future__ import annotations

import numpy as np


def rows_by_label(labels: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each label that occurs, in rising order of label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def best_rows(labels: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the row with the least cost for each label that occurs. A tie goes to the first."""
    distinct, group = np.unique(labels, return_inverse=True)
    costs = costs.astype(np.float64)
    least = np.full(len(distinct), np.inf)
    np.minimum.at(least, group, costs)
    cheapest = np.flatnonzero(~(costs > least[group]))  # so a group with NaN still has a row
    first = np.full(len(distinct), len(labels))
    np.minimum.at(first, group[cheapest], cheapest)
    return first


def rank_within(labels: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return each row's rank by cost among the rows with its label, from 0 for the cheapest."""
    order = np.lexsort((costs, labels))
    group_starts = np.searchsorted(labels[order], labels[order])
    ranks = np.empty(len(labels), np.int64)
    ranks[order] = np.arange(len(labels)) - group_starts
    return ranks


def group_mean(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the mean of ``values`` for each label. The labels run from 0 without gaps."""
    return np.bincount(labels, values) / np.bincount(labels)


def positions_in_groups(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay out groups of these sizes, and return each row's group and its position in that group.

    >>> [part.tolist() for part in positions_in_groups(np.array([2, 3]))]
    [[0, 0, 1, 1, 1], [0, 1, 0, 1, 2]]
    """
    group = np.repeat(np.arange(len(sizes)), sizes)
    starts = sizes.cumsum() - sizes
    return group, np.arange(len(group)) - starts[group]
