"""The decisions behind a finished tracing, which its review list is made from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpurecon.graphs.groups import best_rows

LEAST_PROBABILITY = 0.02  # of an open join that is kept for review
# The weight of an open join between two trees that a user has kept apart at another place. It was
# chosen with a simulated reviewer. It is above 0, as the user may have meant only "not here".
_WEIGHT_AFTER_REJECTION = 0.02


@dataclass(frozen=True)
class Joins:
    """The joins that were made, and the likely ones that were not.

    A join is made if its nodes are parent and child, so an edit cannot leave this out of date.

    Attributes
    ----------
    nodes : (m, 2) int
        Rows of the forest.
    probability : (m,)
        That both nodes are of one neuron. It is 0 or 1 once a user has decided.
    """

    nodes: np.ndarray
    probability: np.ndarray

    @classmethod
    def none(cls) -> Joins:
        return cls(np.zeros((0, 2), np.int64), np.zeros(0))

    @classmethod
    def join(cls, parts: Sequence[Joins]) -> Joins:
        return cls(np.vstack([p.nodes for p in parts]), np.hstack([p.probability for p in parts]))

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: np.ndarray) -> Joins:
        return Joins(self.nodes[rows], self.probability[rows])

    def distinct(self) -> Joins:
        """Keep the likeliest join of each pair of nodes, which may have been proposed from both."""
        return self[np.sort(best_rows(_pair_keys(self.nodes), -self.probability))]

    def are_made(self, parent: np.ndarray) -> np.ndarray:
        """Return which joins are edges of a forest with these parents."""
        return np.asarray((parent[self.nodes] == self.nodes[:, ::-1]).any(1))

    def doubts(self, parent: np.ndarray) -> np.ndarray:
        """Return the probability that each join is decided wrongly, given these parents."""
        return np.where(self.are_made(parent), 1 - self.probability, self.probability)

    def made_or_likely(self, parent: np.ndarray) -> Joins:
        """Drop the open joins that are too unlikely to be worth a look."""
        return self[self.are_made(parent) | (self.probability > LEAST_PROBABILITY)]

    def discounted_between_trees(self, tree: np.ndarray) -> Joins:
        """Discount each open join by the likelier ones between the same two trees.

        One join is enough to make two trees one. So a join is needed only if it is right and all
        the likelier ones are wrong. Without this, two arbors that touch in thirty places would fill
        the top of the review list with thirty forms of one question. Once a user has rejected one
        of them, that question is all but answered.

        ``tree`` has each node's label. Joins within one tree stay as they are.
        """
        trees = tree[self.nodes]  # (m, 2)
        pair = _pair_keys(trees)
        order = np.lexsort((-self.probability, pair))  # pair by pair, the likeliest join first
        log_wrong = np.log((1 - self.probability[order]).clip(1e-9))
        # `before` sums over all earlier rows, also those of other pairs. Subtracting its value at
        # the pair's first row leaves the sum over the likelier joins of the same pair.
        before = log_wrong.cumsum() - log_wrong
        first_of_pair = np.searchsorted(pair[order], pair[order])
        likelier_are_wrong = np.empty(len(self))
        likelier_are_wrong[order] = np.exp(before - before[first_of_pair])

        is_kept_apart = np.isin(pair, pair[self.probability == 0])
        weight = likelier_are_wrong * np.where(is_kept_apart, _WEIGHT_AFTER_REJECTION, 1)
        is_within_tree = trees[:, 0] == trees[:, 1]
        return Joins(self.nodes, self.probability * np.where(is_within_tree, 1, weight))

    def renumbered(self, new_row: np.ndarray) -> Joins:
        """Give each node its new row, and drop the joins of nodes whose new row is -1."""
        nodes = new_row[self.nodes]
        return Joins(nodes, self.probability)[(nodes >= 0).all(1)]


def _pair_keys(pairs: np.ndarray) -> np.ndarray:
    """Return one integer for each of (m, 2) pairs of rows or labels, the same in either order."""
    low, high = np.sort(pairs, axis=1).astype(np.int64).T
    return np.asarray(low * (high.max(initial=0) + 1) + high)
