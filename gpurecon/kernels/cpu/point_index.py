"""A k-d tree of points in three dimensions, for finding the nearest few to many places.

It answers as SciPy's ``KDTree.query`` does, and faster. Of points that are equally near, the two
may name different ones, and a place that is NaN has no neighbour here.
"""

from __future__ import annotations

import numpy as np

from gpurecon.runtime.compiled import compiled, over_ranges

_LEAF_SIZE = 16  # the most points in a leaf
_PLACES_PER_THREAD = 500  # for fewer, waking a thread takes longer than the search


class PointIndex:
    """Holds (n, 3) points.

    The tree is complete, and is stored as a heap: box i has the halves 2i + 1 and 2i + 2. Each box
    holds one range of the sorted points, and is halved across its longest side.
    """

    def __init__(self, points: np.ndarray) -> None:
        if points.shape[1:] != (3,):  # the compiled loops check no index
            raise ValueError(f"points must be (n, 3), not {points.shape}")
        depth = (max(len(points) - 1, 0) // _LEAF_SIZE).bit_length()
        self._points = np.array(points, np.float64, order="C")  # sorted by `_build`
        self._rows = np.arange(len(points))
        self._ranges = np.zeros((2 ** (depth + 1) - 1, 2), np.int64)
        self._corners = np.zeros((len(self._ranges), 2, 3))  # each box's lowest and highest
        _build(self._points, self._rows, self._ranges, self._corners)

    def nearest(
        self, places: np.ndarray, count: int = 1, reach: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances and rows of the ``count`` nearest points to (..., 3) ``places``.

        Both are (..., count) with the nearest first, or (...) if ``count`` is 1. Where fewer points
        are nearer than ``reach``, the distance is infinite and the row is n.
        """
        if places.shape[-1:] != (3,) or count < 1:
            raise ValueError(f"cannot find {count} points near places of shape {places.shape}")
        flat = np.array(places, np.float64, order="C").reshape(-1, 3)
        distances = np.empty((len(flat), count))
        rows = np.empty((len(flat), count), np.int64)
        tree = self._points, self._rows, self._ranges, self._corners
        search = (*tree, flat, float(reach), distances, rows)
        over_ranges(_search, len(flat), *search, least=_PLACES_PER_THREAD)
        shape = places.shape[:-1] if count == 1 else (*places.shape[:-1], count)
        return distances.reshape(shape), rows.reshape(shape)


@compiled
def _build(points: np.ndarray, rows: np.ndarray, ranges: np.ndarray, corners: np.ndarray) -> None:
    ranges[0, 1] = len(points)
    for box in range(len(ranges)):
        start, stop = ranges[box, 0], ranges[box, 1]
        longest, longest_side = 0, -1.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for point in range(start, stop):
                low, high = min(low, points[point, axis]), max(high, points[point, axis])
            corners[box, 0, axis], corners[box, 1, axis] = low, high
            if high - low > longest_side:
                longest, longest_side = axis, high - low
        if 2 * box + 1 < len(ranges):
            middle = (start + stop) // 2
            _partition(points, rows, start, stop, middle, longest)
            ranges[2 * box + 1, 0], ranges[2 * box + 1, 1] = start, middle
            ranges[2 * box + 2, 0], ranges[2 * box + 2, 1] = middle, stop


@compiled
def _partition(
    points: np.ndarray, rows: np.ndarray, start: int, stop: int, middle: int, axis: int
) -> None:
    """Reorder a range so that the lower points along ``axis`` come before ``middle`` (Hoare)."""
    first, last = start, stop - 1
    while first < last:
        pivot, left, right = points[middle, axis], first, last
        while left <= right:
            while points[left, axis] < pivot:
                left += 1
            while points[right, axis] > pivot:
                right -= 1
            if left <= right:
                rows[left], rows[right] = rows[right], rows[left]
                for each in range(3):
                    points[left, each], points[right, each] = (
                        points[right, each],
                        points[left, each],
                    )
                left, right = left + 1, right - 1
        if right < middle:
            first = left
        if middle < left:
            last = right


@compiled
def _search(
    start: int,
    stop: int,
    points: np.ndarray,
    point_rows: np.ndarray,
    ranges: np.ndarray,
    corners: np.ndarray,
    places: np.ndarray,
    reach: float,
    distances: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill some rows of ``distances`` and ``rows``. Until its last step, distances are squared."""
    count = distances.shape[1]
    # The boxes that are still to be searched, each with its gap from the place. The next is last.
    waiting, gaps = np.empty(64, np.int64), np.empty(64)
    for place in range(start, stop):
        z, y, x = places[place, 0], places[place, 1], places[place, 2]
        found, bound = 0, reach**2
        waiting[0], gaps[0], top = 0, 0.0, 1
        while top:
            top -= 1
            box = waiting[top]
            if gaps[top] >= bound:
                continue
            if 2 * box + 1 < len(ranges):
                near, far = 2 * box + 1, 2 * box + 2
                to_near = _squared_gap(corners, near, z, y, x)
                to_far = _squared_gap(corners, far, z, y, x)
                if to_far < to_near:
                    near, far, to_near, to_far = far, near, to_far, to_near
                waiting[top], gaps[top] = far, to_far
                waiting[top + 1], gaps[top + 1] = near, to_near
                top += 2
                continue
            for point in range(ranges[box, 0], ranges[box, 1]):
                dz, dy, dx = points[point, 0] - z, points[point, 1] - y, points[point, 2] - x
                distance = dz * dz + dy * dy + dx * dx
                if distance < bound:  # insert it into the sorted list
                    found = min(found + 1, count)
                    rank = found - 1
                    while rank and distances[place, rank - 1] > distance:
                        distances[place, rank] = distances[place, rank - 1]
                        rows[place, rank] = rows[place, rank - 1]
                        rank -= 1
                    distances[place, rank], rows[place, rank] = distance, point_rows[point]
                    if found == count:
                        bound = distances[place, count - 1]
        for rank in range(found):
            distances[place, rank] = np.sqrt(distances[place, rank])
        for rank in range(found, count):
            distances[place, rank], rows[place, rank] = np.inf, len(points)


@compiled
def _squared_gap(corners: np.ndarray, box: int, z: float, y: float, x: float) -> float:
    """Return the squared distance from a place to a box."""
    dz = max(corners[box, 0, 0] - z, z - corners[box, 1, 0], 0.0)
    dy = max(corners[box, 0, 1] - y, y - corners[box, 1, 1], 0.0)
    dx = max(corners[box, 0, 2] - x, x - corners[box, 1, 2], 0.0)
    return float(dz * dz + dy * dy + dx * dx)
