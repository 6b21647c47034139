"""What the assembly knows of the volume that its centrelines lie in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpurecon.structures.somas import Somas


@dataclass(frozen=True)
class Frame:
    """A volume's (z, y, x) ``shape``, a voxel's ``depth`` over its side, and the ``somas`` in it.

    Whether two centrelines touch is judged in voxels, as that is where the field merges them.
    Angles and gaps are measured in true proportions.
    """

    shape: Sequence[int]
    depth: float = 1.0
    somas: Somas = field(default_factory=lambda: Somas.of([]))

    @classmethod
    def of(cls, shape: Sequence[int] | Frame) -> Frame:
        return shape if isinstance(shape, Frame) else cls(shape)


def stretched(vectors: np.ndarray, depth: float) -> np.ndarray:
    """(..., 3) vectors in voxels, in true proportions: in sides of a voxel in the image plane."""
    return vectors * (depth, 1, 1)
