"""The volume that some centrelines lie in: its shape, its voxels' proportions and its somas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpurecon.assembly.coverage import Coverage
from gpurecon.structures.curves import Curves
from gpurecon.structures.somas import Somas

_FAR_VOX = 20  # further than the join model looks for a face
_SAME_Z_VOX = 1e-6  # allows for rounding


@dataclass(frozen=True)
class Frame:
    """What the assembly needs to know besides the centrelines themselves.

    Whether two centrelines touch is judged in voxels, as that is where the field merges them.
    The join model's angles and the limit ``gap_vox`` are in true proportions, which `isotropic`
    gives.

    Attributes
    ----------
    shape
        The volume's, as z, y, x.
    depth
        The anisotropy: a voxel's depth over its side in the image plane.
    somas
        Those in the volume.
    trails
        What is left of the field's ridge beyond the centrelines' ends. They never become cable,
        but tell the join model what lies in a gap.
    noise
        The image's, in the units of `Curves.contrast`; 0 if it is unknown.
    model
        The join model; by default the shipped one, on the CPU.
    coverage
        The blocks that were traced, or None if the whole volume was.
    """

    shape: Sequence[int]
    depth: float = 1.0
    somas: Somas = field(default_factory=lambda: Somas.of([]))
    trails: Curves = field(default_factory=lambda: Curves.join([]))
    noise: float = 0.0
    model: Any = None
    coverage: Coverage | None = None

    @classmethod
    def of(cls, shape: Sequence[int] | Frame) -> Frame:
        """Return a frame as it is, and for a shape one with cubic voxels and no somas."""
        return shape if isinstance(shape, Frame) else cls(shape)

    @classmethod
    def around(
        cls, points: np.ndarray, depth: float = 1.0, is_plane: bool | None = None
    ) -> tuple[Frame, np.ndarray]:
        """Make up a frame for points whose volume is unknown, with its faces far from them.

        Returns the frame and its origin, which is to be subtracted from the points. Unless
        ``is_plane`` says, points that all have the same z are taken for those of a plane.
        """
        if is_plane is None:
            is_plane = bool(np.ptp(points[:, 0]) < _SAME_Z_VOX)
        room = _FAR_VOX * np.array([not is_plane, 1, 1])
        origin = points.min(0) - room
        shape = (points.max(0) - origin + room + 1).astype(int).tolist()
        return cls(shape, depth), origin

    @property
    def is_plane(self) -> bool:
        """Whether the volume is a single plane."""
        return self.shape[0] == 1

    def to_faces(self, points: np.ndarray) -> np.ndarray:
        """Return how far (..., 3) points lie inside the volume, in voxels; negative outside.

        In a plane, only the four edges count. Where the ``coverage`` ends, so does the volume.
        """
        room = np.full(points.shape[:-1], np.inf)
        for along, size in zip(np.moveaxis(points, -1, 0), self.shape, strict=True):
            if size > 1:
                room = np.minimum(room, np.minimum(along, size - 1 - along))
        if self.coverage is None:
            return room
        return np.minimum(room, self.coverage.to_faces(points, self.is_plane))


def isotropic(vectors: np.ndarray, anisotropy: float) -> np.ndarray:
    """Convert (..., 3) vectors from voxels to true proportions, in sides of a pixel."""
    return vectors * (anisotropy, 1, 1)
