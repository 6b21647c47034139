"""The graph of a skeleton that is one pixel wide."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.traversal import chain_order, component_labels

_ROW_KEY = 1 << 32  # a pixel's key is y times this, plus x


def pixel_edges(points: np.ndarray) -> np.ndarray:
    """Return the (m, 2) pairs of touching pixels, without the diagonals that only cut a corner.

    ``points`` are distinct integer rows of y, x.
    """
    keys = points @ (_ROW_KEY, 1)
    by_key = np.argsort(keys)

    def rows_at(step_y: int, step_x: int) -> np.ndarray:
        """Return the row of the pixel at that step from each pixel, or -1 if there is none."""
        wanted = keys + step_y * _ROW_KEY + step_x
        rows = by_key[np.searchsorted(keys[by_key], wanted).clip(max=len(keys) - 1)]
        return np.where(keys[rows] == wanted, rows, -1)

    left, right, below = rows_at(0, -1), rows_at(0, 1), rows_at(1, 0)
    below_left = np.where((left < 0) & (below < 0), rows_at(1, -1), -1)
    below_right = np.where((right < 0) & (below < 0), rows_at(1, 1), -1)
    others = np.concatenate([right, below, below_left, below_right])
    pairs = np.column_stack([np.tile(np.arange(len(points)), 4), others])
    edges = np.sort(pairs[others >= 0], axis=1)
    return edges[np.lexsort(edges.T)]


def stretches(count: int, edges: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Cut a skeleton of ``count`` pixels into the stretches between its tips and junctions.

    Returns each stretch's pixels in order, the (n, 2) end pixels, and each pixel's junction or -1.
    """
    degree = np.bincount(edges.ravel(), minlength=count)
    is_fork = degree > 2
    junction = np.where(is_fork, component_labels(count, edges[is_fork[edges].all(1)]), -1)
    edges = edges[~is_fork[edges].all(1)]
    # Edges are pieces that are linked end to end at each pixel with two of them.
    ends = np.flatnonzero(degree[edges.ravel()] == 2)
    links = ends[np.argsort(edges.ravel()[ends], kind="stable")].reshape(-1, 2)
    entries, chains = chain_order(len(edges), links)
    pixels = edges.ravel()
    if not len(edges):
        return [], np.zeros((0, 2), int), junction

    # A stretch has the pixel at which each of its edges is entered, and its last edge's far one.
    by_chain = np.argsort(chains, kind="stable")
    entries, chains = entries[by_chain], chains[by_chain]
    stops = np.flatnonzero(np.diff(chains, append=chains[-1] + 1)) + 1
    starts = np.append(0, stops[:-1])
    first_pixels, last_pixels = pixels[entries[starts]], pixels[entries[stops - 1] ^ 1]
    all_paths = np.insert(pixels[entries], stops, last_pixels)
    path_starts = starts + np.arange(len(starts))  # each earlier stretch has gained one pixel
    paths = np.split(all_paths, path_starts[1:])
    return paths, np.column_stack([first_pixels, last_pixels]), junction
