"""Walking graphs and trees of any depth, without recursion."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components


def adjacency(count: int, edges: np.ndarray, weights: np.ndarray | None = None) -> csr_array:
    """The sparse matrix of (m, 2) edges, each in the one direction given."""
    values = np.ones(len(edges)) if weights is None else weights
    return coo_array((values, (edges[:, 0], edges[:, 1])), (count, count)).tocsr()


def component_labels(count: int, edges: np.ndarray) -> np.ndarray:
    """(count,) the connected component of each node."""
    return connected_components(adjacency(count, edges), directed=False)[1].astype(np.int64)


def rows_by_label(labels: np.ndarray) -> list[np.ndarray]:
    """The rows that hold each label that occurs, in rising order of label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def best_rows(labels: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """For each label that occurs, the row with the least cost."""
    kinds, kind = np.unique(labels, return_inverse=True)
    least, best = np.full(len(kinds), np.inf), np.full(len(kinds), len(labels))
    np.minimum.at(least, kind, costs := costs.astype(np.float64))
    rows = np.flatnonzero(~(costs > least[kind]))
    np.minimum.at(best, kind[rows], rows)
    return best


def rank_within(labels: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """For each row, how many of its label's rows come before it in rising order of cost."""
    order, ranks = np.lexsort((costs, labels)), np.empty(len(labels), np.int64)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


def parent_edges(parent: np.ndarray) -> np.ndarray:
    """(m, 2) rows of each child and its parent."""
    child = np.flatnonzero(parent >= 0)
    return np.column_stack([child, parent[child]])


def child_counts(parent: np.ndarray) -> np.ndarray:
    """(n,) how many children each node has."""
    return np.bincount(parent[parent >= 0], minlength=len(parent))


def orient(count: int, edges: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hang undirected edges from ``roots``.

    Returns the (count,) parents, -1 at roots and at nodes that no root reaches, and the nodes
    reached, with parents before children.
    """
    stems = np.column_stack([np.full(len(roots), count), roots])
    graph = adjacency(count + 1, np.concatenate([edges, stems]))
    order, parent = breadth_first_order(graph, count, directed=False)
    parent = parent[:count].astype(np.int64)
    return np.where((parent < 0) | (parent == count), -1, parent), order[1:].astype(np.int64)


def sum_to_root(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each node, the sum of ``values`` over it and all its ancestors."""
    sums, above = np.append(values, 0), np.append(parent, -1)  # row -1 is nobody
    while (above >= 0).any():  # each turn doubles the distance covered
        sums = sums + sums[above]
        above = above[above]
    return sums[:-1]


def sum_beyond(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each node, the sum of ``values`` over it and all its descendants."""
    sums, above = (
        np.append(values, 0.0),
        np.append(np.where(parent < 0, len(parent), parent), len(parent)),
    )
    while (above < len(parent)).any():  # each turn doubles the distance covered
        sums += np.bincount(above, sums)
        sums[-1], above = 0, above[above]
    return sums[:-1]


def trunk_order(parent: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The nodes depth first, going on at each fork with the child that reaches furthest."""
    order = orient(len(parent), parent_edges(parent), np.flatnonzero(parent < 0))[1].tolist()
    above, steps, reach = parent.tolist(), lengths.tolist(), [0.0] * (len(parent) + 1)
    for node in reversed(order):
        reach[node] += steps[node]
        reach[above[node]] = max(reach[above[node]], reach[node])
    # A node comes after its parent, and after the whole subtrees of the siblings that go first.
    nodes = np.array(order[::-1], np.int64)
    nodes = nodes[np.lexsort((-np.array(reach)[nodes], parent[nodes]))]
    sizes = sum_beyond(parent, np.ones(len(parent))).astype(np.int64)[nodes]
    before, offsets = sizes.cumsum() - sizes, np.zeros(len(parent), np.int64)
    offsets[nodes] = 1 + before - before[np.searchsorted(parent[nodes], parent[nodes])]
    return np.argsort(sum_to_root(parent, offsets))


class Unions:
    """Disjoint sets of the numbers below ``count``."""

    def __init__(self, count: int) -> None:
        self._above = list(range(count))

    def find(self, item: int) -> int:
        above = self._above
        while above[item] != item:
            above[item] = above[above[item]]
            item = above[item]
        return item

    def unite(self, first: int, second: int) -> bool:
        """Put the second's set into the first's. False if they were one already."""
        first, second = self.find(first), self.find(second)
        self._above[second] = first
        return first != second


def chain_order(count: int, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walk pieces that are linked end to end. Piece p has the ends 2p and 2p + 1.

    Returns, in walking order, the end by which each piece is entered and the number of its chain.
    A ring is opened at its lowest piece.
    """
    partners = np.full(2 * count, -1)
    partners[links] = links[:, ::-1]
    partner, seen = partners.tolist(), [False] * count
    entries, chains, chain = [], [], 0
    for end in [*np.flatnonzero(partners < 0).tolist(), *range(0, 2 * count, 2)]:
        if seen[end // 2]:
            continue
        while end >= 0 and not seen[end // 2]:
            seen[end // 2] = True
            entries.append(end)
            chains.append(chain)
            end = partner[end ^ 1]
        chain += 1
    return np.array(entries, np.int64), np.array(chains, np.int64)
