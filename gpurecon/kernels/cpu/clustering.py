"""The passes of K-means over all points. `kernels.clustering` describes the (1 + d, n) table.

The points are taken in *chunks* of a fixed size, each with sums of its own. So the result does not
depend on how the chunks are shared among threads.
"""

from __future__ import annotations

import numpy as np

from gpurecon.runtime.compiled import compiled, vectorised

CHUNK = 1024  # points; they stay in the processor's first cache


@compiled
def fill_table(
    start: int,
    stop: int,
    points: np.ndarray,
    origin: np.ndarray,
    table: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Write some of the (n, d) ``points`` into the table, centred, and their squared norms."""
    for first in range(start, stop, CHUNK):
        chunk = points[first : min(first + CHUNK, stop)]
        ones, its_norms = table[0, first:], norms[first:]
        for point in range(len(chunk)):
            ones[point], its_norms[point] = 1, 0
        for axis in range(len(origin)):
            centred = table[1 + axis, first:]
            for point in range(len(chunk)):
                centred[point] = chunk[point, axis] - origin[axis]
            for point in range(len(chunk)):
                its_norms[point] += centred[point] * centred[point]


@vectorised
def rows_at_totals(norms: np.ndarray, floor: float, totals: np.ndarray) -> np.ndarray:
    """Return the rows at which the running sum of ``norms + floor`` reaches rising ``totals``."""
    rows = np.empty(len(totals), np.int64)
    row, running = 0, np.float64(norms[0]) + floor
    for draw in range(len(totals)):
        while running < totals[draw] and row < len(norms) - 1:
            row += 1
            running += np.float64(norms[row]) + floor
        rows[draw] = row
    return rows


@vectorised
def assign_chunks(
    first_chunk: int,
    stop_chunk: int,
    rows: tuple[np.ndarray, ...],
    norms: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    labels: np.ndarray,
    sums: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Give the points of some chunks to their nearest centres, in each restart.

    ``rows`` are the table's d rows of coordinates. As a tuple, they have this compiled for each d,
    with the loops over the axes unrolled. ``terms`` is (restarts, k, 1 + d), and ``weights`` is
    empty if all are 1. It fills the (restarts, n) ``labels``, the (chunks, restarts, k, 1 + d)
    ``sums``, and the (chunks, restarts) ``costs``.
    """
    least, nearest = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.int32)
    points, its_weights = np.empty((len(rows), CHUNK), np.float32), np.ones(CHUNK, np.float32)
    for chunk in range(first_chunk, stop_chunk):
        start = chunk * CHUNK
        count = min(CHUNK, len(norms) - start)
        for axis in range(len(rows)):
            _copy(rows[axis][start : start + count], points[axis])
        _copy(weights[start : start + count], its_weights)
        its_norms = norms[start:]
        for restart in range(len(terms)):
            _find_nearest(rows, points, terms[restart], least[:count], nearest)
            _copy(nearest[:count], labels[restart, start:])
            cost = np.float32(0)
            for point in range(count):
                error = least[point] + its_norms[point]
                cost += its_weights[point] * (error if error > 0 else np.float32(0))
            costs[chunk, restart] = cost
            _sum_clusters(points, its_weights, nearest[:count], least, sums[chunk, restart])


@vectorised
def _find_nearest(
    rows: tuple[np.ndarray, ...],
    points: np.ndarray,
    terms: np.ndarray,
    least: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Fill in each point's nearest centre and its distance term.

    Only the length of ``rows`` is used. Unlike an array's shape, it is known when this is compiled.
    """
    for point in range(len(least)):
        least[point], nearest[point] = np.inf, 0
    for cluster in range(len(terms)):
        factors = terms[cluster]
        for point in range(len(least)):
            distance = factors[0]
            for axis in range(len(rows)):
                distance += factors[1 + axis] * points[axis, point]
            nearest_yet, least_yet = nearest[point], least[point]
            nearest[point] = np.int32(cluster) if distance < least_yet else nearest_yet
            least[point] = distance if distance < least_yet else least_yet


@vectorised
def _sum_clusters(
    points: np.ndarray,
    weights: np.ndarray,
    nearest: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill the (k, 1 + d) weighted sums of (1, x) over each cluster's points."""
    for cluster in range(len(sums)):
        mass = np.float32(0)
        for point in range(len(nearest)):
            scratch[point] = weights[point] * np.float32(nearest[point] == np.int32(cluster))
            mass += scratch[point]
        sums[cluster, 0] = mass
        for axis in range(len(points)):
            total = np.float32(0)
            for point in range(len(nearest)):
                total += scratch[point] * points[axis, point]
            sums[cluster, 1 + axis] = total


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(source)):
        target[row] = source[row]
