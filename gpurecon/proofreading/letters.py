"""Where to write each piece's letter in a projection, so that it can mean no other fibre."""

from __future__ import annotations

import numpy as np

from gpurecon.proofreading.crops import Projection, Window
from gpurecon.proofreading.sketch import Sketch
from gpurecon.structures.curves import dot, norm

# In radii of the window, which is the unit of all lengths here.
BADGE_RADIUS = 0.07
_POINTER = 0.24  # from a fibre to the centre of its letter
_LITTLE_ROOM = 0.02  # added to each clearance, so that one of 0 leaves the other view's to decide
_AMPLE_ROOM = 0.2  # a larger clearance counts as this
_FARTHEST = 0.82  # from the middle along either axis, so that a letter stays in the picture
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_MIDDLE = np.zeros((1, 2, 2))  # as a segment; the join there must stay in sight


def place_letters(
    sketch: Sketch, projections: list[Projection], window: Window, spacing: np.ndarray
) -> list[np.ndarray]:
    """Return for each projection (p, 2, 3) voxels: a point on each piece, and its letter's centre.

    The point is the same in all: that of the piece's `Sketch.marks` which other cable hides least.
    The letter lies beside it, on dark ground and clear of all cable and of the other letters.
    """
    views = [_View(sketch, projection, window, spacing) for projection in projections]
    points = []
    for piece, marks in enumerate(sketch.marks):
        rooms = [view.room_from_others(marks, piece) for view in views]
        points.append(marks[np.prod(np.add(rooms, _LITTLE_ROOM), axis=0).argmax()])
    return [view.letters_for(points) for view in views]


class _View:
    """The cable that one projection shows, as (k, 2, 2) ``segments`` around the window's middle."""

    def __init__(
        self, sketch: Sketch, projection: Projection, window: Window, spacing: np.ndarray
    ) -> None:
        self.projection, self.axes = projection, list(projection.axes[:2])
        self.centre, self.scale = window.centre, spacing / window.radius
        is_shown = sketch.in_slab(projection.axes[2])
        self.segments, self.piece = self.seen(sketch.segments[is_shown]), sketch.piece[is_shown]

    def seen(self, voxels: np.ndarray) -> np.ndarray:
        return np.asarray(((voxels - self.centre) * self.scale)[..., self.axes])

    def room_from_others(self, voxels: np.ndarray, piece: int) -> np.ndarray:
        return _room(self.seen(voxels), np.vstack([self.segments[self.piece != piece], _MIDDLE]))

    def letters_for(self, points: list[np.ndarray]) -> np.ndarray:
        around = np.zeros((len(_ANGLES), 3))
        around[:, self.axes] = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])
        placed = np.stack([points, points], axis=1)  # a letter not yet placed is at its point
        for piece, point in enumerate(points):
            spots = point + _POINTER * around / self.scale
            seen, taken = self.seen(spots), np.vstack([self.seen(placed), _MIDDLE])
            merit = _room(seen, np.vstack([self.segments, taken])) / _AMPLE_ROOM
            merit -= [self.projection.grey_at(*spot) / 255 for spot in spots[:, self.axes]]
            is_clear = _room(seen, taken) > 2 * BADGE_RADIUS
            is_inside = np.abs(seen).max(1) < _FARTHEST
            placed[piece, 1] = spots[np.lexsort((merit, is_clear, is_inside))[-1]]
        return placed


def _room(points: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Return the distance of (n, 2) points from (k, 2, 2) segments, capped at `_AMPLE_ROOM`."""
    along = segments[:, 1] - segments[:, 0]
    offsets = points[:, None] - segments[:, 0]  # (n, k, 2)
    share = (dot(offsets, along) / (dot(along, along) + 1e-12)).clip(0, 1)
    return np.asarray(norm(offsets - share[..., None] * along).min(1, initial=_AMPLE_ROOM))
