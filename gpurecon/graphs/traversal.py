"""Walking graphs and trees of any depth, without recursion."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components


def adjacency(count: int, edges: np.ndarray, weights: np.ndarray | None = None) -> csr_array:
    """Return the sparse matrix of (m, 2) edges, each in the one direction given."""
    values = np.ones(len(edges)) if weights is None else weights
    # Before SciPy 1.15, most of its graph routines refuse a matrix with indices of 64 bits.
    starts, ends = edges.T.astype(np.int32 if count <= np.iinfo(np.int32).max else np.int64)
    return coo_array((values, (starts, ends)), (count, count)).tocsr()


def component_labels(count: int, edges: np.ndarray) -> np.ndarray:
    """Label the connected component of each of ``count`` nodes, from 0."""
    return connected_components(adjacency(count, edges), directed=False)[1].astype(np.int64)


def parent_edges(parent: np.ndarray) -> np.ndarray:
    """Return the (m, 2) rows of each child and its parent."""
    child = np.flatnonzero(parent >= 0)
    return np.column_stack([child, parent[child]])


def child_counts(parent: np.ndarray) -> np.ndarray:
    """Count each node's children."""
    return np.bincount(parent[parent >= 0], minlength=len(parent))


def orient(count: int, edges: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hang undirected edges from ``roots``.

    Returns the (count,) parents, -1 at roots and at nodes that no root reaches, and the nodes
    reached, with parents before children.
    """
    # One search reaches every tree, from an extra node that is connected to all the roots.
    to_roots = np.column_stack([np.full(len(roots), count), roots])
    graph = adjacency(count + 1, np.concatenate([edges, to_roots]))
    order, parent = breadth_first_order(graph, count, directed=False)
    parent = parent[:count].astype(np.int64)
    return np.where((parent < 0) | (parent == count), -1, parent), order[1:].astype(np.int64)


def sum_to_root(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each node the sum of ``values`` over it and all its ancestors."""
    sums, above = np.append(values, 0), np.append(parent, -1)  # the last row serves the parent -1
    while (above >= 0).any():  # each turn doubles the distance covered
        sums = sums + sums[above]
        above = above[above]
    return sums[:-1]


def sum_beyond(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each node the sum of ``values`` over it and all its descendants."""
    spare = len(parent)  # a row that takes what would go to the parent -1
    sums = np.append(values, 0.0)
    above = np.append(np.where(parent < 0, spare, parent), spare)
    while (above < spare).any():  # each turn doubles the distance covered
        sums += np.bincount(above, sums)
        sums[-1], above = 0, above[above]
    return sums[:-1]


def trunk_order(parent: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Order the nodes depth first, going on at each fork with the child that reaches furthest."""
    order = orient(len(parent), parent_edges(parent), np.flatnonzero(parent < 0))[1].tolist()
    above, steps, reach = parent.tolist(), lengths.tolist(), [0.0] * (len(parent) + 1)
    for node in reversed(order):
        reach[node] += steps[node]
        reach[above[node]] = max(reach[above[node]], reach[node])
    nodes = np.array(order[::-1], np.int64)
    siblings = nodes[np.lexsort((-np.array(reach)[nodes], parent[nodes]))]
    return np.argsort(depth_first_ranks(parent, siblings))


def depth_first_ranks(parent: np.ndarray, siblings: np.ndarray) -> np.ndarray:
    """Return each node's place in depth-first order, from 1.

    ``siblings`` lists the nodes by rising parent, and each parent's children in the order in which
    they are to be visited.
    """
    return sum_to_root(parent, _steps_from_parent(parent, siblings))


def _steps_from_parent(parent: np.ndarray, siblings: np.ndarray) -> np.ndarray:
    """Return how many places after its parent each node comes, in depth-first order.

    A node comes after the whole subtrees of the siblings before it. The counts are 32-bit, so that
    ordering a tree takes less memory than the tree itself.
    """
    sizes = sum_beyond(parent, np.ones(len(parent), np.int8)).astype(np.int32)[siblings]
    sizes_before = sizes.cumsum(dtype=np.int32) - sizes
    first_sibling = np.searchsorted(parent[siblings], parent[siblings])
    steps = np.zeros(len(parent), np.int32)
    steps[siblings] = 1 + sizes_before - sizes_before[first_sibling]
    return steps


def chain_order(count: int, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walk pieces that are linked end to end. Piece p has the ends 2p and 2p + 1.

    Returns, in walking order, the end by which each piece is entered and the number of its chain.
    A ring is opened at its lowest piece.
    """
    partners = np.full(2 * count, -1)
    partners[links] = links[:, ::-1]
    partner, seen = partners.tolist(), [False] * count
    entries, chains, chain = [], [], 0
    free_ends = np.flatnonzero(partners < 0).tolist()
    for end in [*free_ends, *range(0, 2 * count, 2)]:  # the latter start the rings
        if seen[end // 2]:
            continue
        while end >= 0 and not seen[end // 2]:
            seen[end // 2] = True
            entries.append(end)
            chains.append(chain)
            end = partner[end ^ 1]
        chain += 1
    return np.array(entries, np.int64), np.array(chains, np.int64)
