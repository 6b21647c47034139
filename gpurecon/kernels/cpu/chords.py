"""Finding the faces that lines pass through, by the two tests that `kernels.chords` describes."""

from __future__ import annotations

import numpy as np

from gpurecon.runtime.compiled import compiled

_LINES_AT_ONCE = 1024  # they stay in the processor's first cache
_FACES_AT_ONCE = 32  # one for each bit of a line's record of hits


@compiled
def find_hits(
    start: int,
    stop: int,
    starts: np.ndarray,
    lines: np.ndarray,
    spheres: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """Return the (h, 2) line and face of each intersection, for some of the lines.

    Parameters
    ----------
    starts, lines
        (3, n): a point on each line, and (6, n): its unit direction and its moment.
    spheres, edges
        Those of `Patches`.
    """
    size = edges.shape[1] // 3
    hits, count = np.empty((_LINES_AT_ONCE * _FACES_AT_ONCE, 2), np.int64), 0
    clearances, near = np.empty(_LINES_AT_ONCE, np.float32), np.empty(_LINES_AT_ONCE, np.int64)
    near_lines = np.empty((6, _LINES_AT_ONCE), np.float32)
    records = np.empty(_LINES_AT_ONCE, np.uint32)
    for first in range(start, stop, _LINES_AT_ONCE):
        last = min(first + _LINES_AT_ONCE, stop)
        for patch in range(len(edges)):
            # Collect the lines that meet the patch's sphere.
            _fill_clearances(starts, lines, first, spheres[:, patch], clearances[: last - first])
            near_count = 0
            for line in range(last - first):
                near[near_count] = first + line
                near_count += clearances[line] < 0
            for term in range(6):
                for slot in range(near_count):
                    near_lines[term, slot] = lines[term, near[slot]]

            # Test them against its faces, and list the bits that are set.
            for first_face in range(0, size, _FACES_AT_ONCE):
                _record_hits(near_lines, edges[patch], first_face, records[:near_count])
                if count + near_count * _FACES_AT_ONCE > len(hits):
                    hits = _doubled(hits)
                for slot in range(near_count):
                    record = np.int64(records[slot])
                    while record:
                        lowest_bit = record & -record
                        face = first_face + _count_bits(lowest_bit - 1)
                        hits[count, 0], hits[count, 1] = near[slot], patch * size + face
                        record, count = record - lowest_bit, count + 1
    return hits[:count]


@compiled
def _fill_clearances(
    starts: np.ndarray, lines: np.ndarray, first: int, sphere: np.ndarray, clearances: np.ndarray
) -> None:
    """Fill in each line's squared distance from a sphere's centre, less its squared radius."""
    z, y, x = starts[0, first:], starts[1, first:], starts[2, first:]
    dz, dy, dx = lines[0, first:], lines[1, first:], lines[2, first:]
    centre_z, centre_y, centre_x, squared_radius = sphere[0], sphere[1], sphere[2], sphere[3]
    for line in range(len(clearances)):
        to_z, to_y, to_x = centre_z - z[line], centre_y - y[line], centre_x - x[line]
        along = to_z * dz[line] + to_y * dy[line] + to_x * dx[line]
        clearances[line] = to_z * to_z + to_y * to_y + to_x * to_x - along * along - squared_radius


@compiled
def _record_hits(
    lines: np.ndarray, edges: np.ndarray, first_face: int, records: np.ndarray
) -> None:
    """Set bit i of each line's record if the line hits a patch's face ``first_face`` + i."""
    size = len(edges) // 3
    for line in range(len(records)):
        records[line] = 0
    for face in range(first_face, min(first_face + _FACES_AT_ONCE, size)):
        bit = np.uint32(1 << (face - first_face))
        one, two, three = _six(edges[face]), _six(edges[size + face]), _six(edges[2 * size + face])
        for line in range(len(records)):
            first, second = _side(one, lines, line), _side(two, lines, line)
            third = _side(three, lines, line)
            # A line hits a face if it passes all three edges on the same side.
            is_hit = (first * second >= 0) & (third * (first + second) >= 0)
            records[line] |= bit if is_hit else np.uint32(0)


@compiled
def _six(values: np.ndarray) -> tuple[float, ...]:
    return values[0], values[1], values[2], values[3], values[4], values[5]


@compiled
def _side(edge: tuple[float, ...], lines: np.ndarray, line: int) -> float:
    """Return on which side of an edge a line passes. The reversed edge gives the exact negative."""
    of_direction = edge[0] * lines[0, line] + edge[1] * lines[1, line] + edge[2] * lines[2, line]
    of_moment = edge[3] * lines[3, line] + edge[4] * lines[4, line] + edge[5] * lines[5, line]
    side: float = of_direction + of_moment
    return side


@compiled
def _count_bits(number: np.int64) -> int:
    count = 0
    while number:
        number, count = number & (number - 1), count + 1
    return count


@compiled
def _doubled(hits: np.ndarray) -> np.ndarray:
    longer = np.empty((2 * len(hits), 2), np.int64)
    for row in range(len(hits)):
        longer[row, 0], longer[row, 1] = hits[row, 0], hits[row, 1]
    return longer
