"""The part of a volume that has been traced, if that is not all of it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from gpurecon.structures.boxes import BlockIndex

_FACE_STEPS = np.vstack([-np.eye(3, dtype=np.int64), np.eye(3, dtype=np.int64)])  # (6, 3)
_KEY_FACTORS = np.array([1 << 42, 1 << 21, 1])  # pack a block's index into one number


@dataclass(frozen=True)
class Coverage:
    """Some cubes of ``size`` voxels, in a grid that starts at ``origin``.

    A neurite that runs out of them has not ended, any more than one that leaves the volume.
    """

    keys: np.ndarray
    size: int
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def of(cls, indices: Iterable[BlockIndex], size: int) -> Coverage:
        return cls(np.array(list(indices), np.int64).reshape(-1, 3) @ _KEY_FACTORS, size)

    def moved(self, offset: np.ndarray) -> Coverage:
        return replace(self, origin=self.origin + offset)

    def holds(self, indices: np.ndarray) -> np.ndarray:
        """Return which of (..., 3) indices are those of the cubes."""
        return np.isin(indices @ _KEY_FACTORS, self.keys)

    def to_faces(self, points: np.ndarray, is_plane: bool) -> np.ndarray:
        """Return how far (..., 3) points are from an open face of their cube; 0 outside all cubes.

        A face is open if no cube lies beyond it. In a cube without one, the distance is infinite.
        """
        indices, within = np.divmod(points - self.origin + 0.5, self.size)
        indices = indices.astype(np.int64)
        distances = np.concatenate([within, self.size - within], -1)  # in the order of the steps
        is_open = ~self.holds(indices[..., None, :] + _FACE_STEPS)
        is_open &= (_FACE_STEPS[:, 0] == 0) | (not is_plane)
        return np.where(self.holds(indices), np.where(is_open, distances, np.inf).min(-1), 0)
