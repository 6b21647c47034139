"""Merging touching regions until only owned ones are left."""

from __future__ import annotations

import heapq

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gpurecon.graphs.traversal import adjacency


def merge_regions(
    sizes: np.ndarray, pairs: np.ndarray, contacts: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """Return the owner that each region ends up with; 0 if it touches none.

    The pair with the most contact over the product of its sizes merges first, unless both have an
    owner. A pair may be listed many times, and its contacts add up.
    """
    size, owner = sizes.astype(float).tolist(), owners.tolist()
    graph = adjacency(len(size), np.sort(pairs, axis=1), contacts).tocoo()
    touching: list[dict[int, float]] = [{} for _ in size]

    def entry(first: int, second: int) -> tuple[float, int, int]:
        return -touching[first][second] / (size[first] * size[second]), first, second

    queue = []
    for first, second, contact in zip(
        *(a.tolist() for a in (*graph.coords, graph.data)), strict=True
    ):
        touching[first][second] = touching[second][first] = contact
        queue.append(entry(first, second))
    heapq.heapify(queue)
    merged = DisjointSet(range(len(size)))
    while queue:
        priority, kept, gone = heapq.heappop(queue)
        if gone not in touching[kept] or (owner[kept] and owner[gone]):
            continue
        if (now := entry(kept, gone))[0] > priority:  # one of them has grown since
            heapq.heappush(queue, now)
            continue
        if len(touching[kept]) < len(touching[gone]):
            kept, gone = gone, kept
        merged.merge(kept, gone)
        size[kept], owner[kept] = size[kept] + size[gone], owner[kept] or owner[gone]
        del touching[kept][gone], touching[gone][kept]
        for other, contact in touching[gone].items():
            del touching[other][gone]
            touching[kept][other] = touching[other][kept] = touching[kept].get(other, 0) + contact
            heapq.heappush(queue, entry(kept, other))
        touching[gone] = {}
    # Of the regions that were merged into one, all that have an owner have the same.
    owner_of_set = {
        merged[region]: its_owner for region, its_owner in enumerate(owner) if its_owner
    }
    return np.array([owner_of_set.get(merged[region], 0) for region in range(len(size))], np.int64)
