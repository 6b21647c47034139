"""The loose ends of centrelines, and how well two of them continue one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpurecon.assembly.frame import stretched
from gpurecon.structures.curves import Curves, dot, norm, unit

# All were fitted to rendered crowds of real axons.
HEADING_NODES = 7  # over which an end's direction is taken
_FACE_VOX = 1.0  # how far ahead an end must meet a face to count as leaving
_TURN_RADIANS = 0.3  # the deviation of a turn across no gap
_TURN_VARIANCE_A_VOXEL = 0.006  # and what each voxel of gap adds to its square
_STEP_VOX = 0.6  # the deviation of a sideways step across no gap
_STEP_SLOPE = 0.12  # and how it grows with the gap
_NODE_VARIANCE = 0.5  # of the offset between two nodes, in voxels²; it blurs a short end's heading
_TAIL = 8  # the degrees of freedom of a Student's t; fewer make the tails heavier
_SHORT_END_COST = 8  # for each squared radian that the headings are unsure by


@dataclass(frozen=True)
class Ends:
    """(m, 3) ``points`` and outward unit ``headings``, measured over (m,) ``spans`` of voxels.

    ``depth`` is a voxel's depth over its side.
    """

    points: np.ndarray
    headings: np.ndarray
    spans: np.ndarray
    depth: float = 1.0

    @classmethod
    def of(cls, curves: Curves, back: int = 0, depth: float = 1.0) -> Ends:
        """Both ends of every polyline: end e is end ``e % 2`` of polyline ``e // 2``.

        With ``back``, they are taken that many nodes before the tips, which often curl.
        """
        back_rows = np.minimum(back, np.diff(curves.ends) // 3) * [1, -1]
        return cls(
            curves.points[(curves.ends + back_rows).ravel()],
            curves.headings(HEADING_NODES, max(back, 1)).reshape(-1, 3),
            np.clip(curves.lengths - back, 1, HEADING_NODES).repeat(2),
            depth,
        )

    def leaving(self, shape: Sequence[int]) -> np.ndarray:
        """(m,) whether each end runs out through a face of the volume."""
        ahead = self.points + _FACE_VOX * self.headings
        return np.asarray(((ahead < 0) | (ahead > np.subtract(shape, 1))).any(1))

    def bending(self, pairs: np.ndarray) -> np.ndarray:
        """(p,) the negative log-likelihood that each pair is one neurite; 0 for ends in line.

        A neurite's direction wanders like a random walk, so the turn and the sideways step that it
        may make both grow with the gap. The tails are heavy, because real neurites also kink.
        """
        first, second = unit(stretched(self.headings, self.depth))[pairs.T]
        chord = stretched(self.points[pairs[:, 1]] - self.points[pairs[:, 0]], self.depth)
        gap, along = norm(chord), dot(chord, unit(first - second))
        heading_variance = (_NODE_VARIANCE / self.spans[pairs] ** 2).sum(1)

        turn = np.arccos(np.clip(-dot(first, second), -1, 1))
        turn_variance = _TURN_RADIANS**2 + _TURN_VARIANCE_A_VOXEL * gap + heading_variance
        squared_step = gap**2 - np.maximum(along, 0) ** 2  # aside, or all of it if backward
        # The mean of two headings has a quarter of their summed variance.
        step_variance = _STEP_VOX**2 + (_STEP_SLOPE**2 + heading_variance / 4) * gap**2
        squared_deviations = turn**2 / turn_variance + squared_step / step_variance
        return _TAIL / 2 * np.log1p(squared_deviations / _TAIL) + _SHORT_END_COST * heading_variance
