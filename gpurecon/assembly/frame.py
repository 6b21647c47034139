"""What the assembly knows of the volume that its centrelines lie in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpurecon.structures.curves import Curves
from gpurecon.structures.somas import Somas

_FAR_VOX = 20


@dataclass(frozen=True)
class Frame:
    """The volume around some centrelines, and what judges them.

    Whether two centrelines touch is judged in voxels, as that is where the field merges them.
    Angles and gaps are measured in true proportions.

    Attributes
    ----------
    shape
        As z, y, x.
    depth
        A voxel's depth over its side.
    somas
        Those in the volume.
    trails
        What is left of the field's ridge beyond the centrelines' ends.
    noise
        The image's, in the units of `Curves.contrast`; 0 if it is unknown.
    model
        The join model; by default the shipped one, on the CPU.
    """

    shape: Sequence[int]
    depth: float = 1.0
    somas: Somas = field(default_factory=lambda: Somas.of([]))
    trails: Curves = field(default_factory=lambda: Curves.join([]))
    noise: float = 0.0
    model: Any = None

    @classmethod
    def of(cls, shape: Sequence[int] | Frame) -> Frame:
        return shape if isinstance(shape, Frame) else cls(shape)

    @classmethod
    def around(cls, points: np.ndarray, depth: float = 1.0) -> tuple[Frame, np.ndarray]:
        """For points whose volume is unknown: a frame with its faces far off, and its origin.

        Points that all have a z of 0 are taken for those of a plane.
        """
        room = _FAR_VOX * np.array([points[:, 0].any(), 1, 1])
        origin = points.min(0) - room
        return cls((points.max(0) - origin + room + 1).astype(int).tolist(), depth), origin

    def to_faces(self, points: np.ndarray) -> np.ndarray:
        """How far (..., 3) points lie inside the volume; negative outside. A plane has no faces."""
        room = np.minimum(points, np.subtract(self.shape, 1) - points)
        return np.where(np.greater(self.shape, 1), room, np.inf).min(-1)


def stretched(vectors: np.ndarray, depth: float) -> np.ndarray:
    """(..., 3) vectors in voxels, in true proportions: in sides of a voxel in the image plane."""
    return vectors * (depth, 1, 1)
