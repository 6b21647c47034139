"""Cell bodies: ellipsoids that are wider at one end, and a little lumpy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.scenes.draws import directions
from gpurecon.structures.boxes import Box
from gpurecon.structures.curves import unit

_LUMPS = 4  # set by eye


@dataclass(frozen=True)
class Body:
    """A shape around ``centre``, in voxels.

    Attributes
    ----------
    radius
        The geometric mean of its semi-axes, in voxels of the image plane.
    axes : (3, 3)
        Takes an offset in true proportions to the unit ball.
    to_voxels : (3,)
        Takes an offset in true proportions to voxels.
    lumps : (k, 3)
        Each raises the surface on its own side, and lowers it on the other.
    """

    centre: np.ndarray
    radius: float
    axes: np.ndarray
    to_voxels: np.ndarray
    lumps: np.ndarray

    @classmethod
    def random(
        cls,
        centre: np.ndarray,
        radius: float,
        heading: np.ndarray,
        to_voxels: np.ndarray,
        rng: np.random.Generator,
    ) -> Body:
        """Round or elongated along ``heading``."""
        across = unit(np.cross(heading, directions(rng)))
        logs = np.array([rng.uniform(0, 0.85) * rng.random() ** 0.5, *rng.normal(0, 0.08, 2)])
        semi_axes = radius * np.exp(logs - logs.mean())
        axes = np.stack([heading, across, np.cross(heading, across)]) / semi_axes[:, None]
        lumps = directions(rng, _LUMPS) * rng.uniform(0, 0.55)
        return cls(centre, radius, axes, to_voxels, lumps)

    def skewed(self, shift: tuple[float, float]) -> Body:
        """With each plane moved by ``shift`` pixels against the one before."""
        undone = np.eye(3)
        undone[1:, 0] = -np.multiply(shift, self.to_voxels[0])
        return replace(self, axes=self.axes @ undone)

    def reach(self, heading: np.ndarray) -> float:
        """The distance from the centre to the surface along a unit vector."""
        return float(1 / self._level(heading))

    def levels(self, shape: Sequence[int], margin: int = 0) -> tuple[Box, np.ndarray]:
        """A box around it, and there 0 at the centre and 1 on the surface.

        The box is one of a block of ``shape`` that begins ``margin`` voxels before the origin.
        """
        half = 1.3 * np.linalg.norm(np.linalg.inv(self.axes), axis=1) * self.to_voxels + 2
        centre = self.centre + margin
        low, high = (np.clip(centre + side * half, 0, shape).astype(int) for side in (-1, 1))
        box = tuple(map(slice, low, high))
        offsets = (np.moveaxis(np.mgrid[box], 0, -1) - centre) / self.to_voxels
        return box, self._level(offsets.astype(np.float32))

    def _level(self, offsets: np.ndarray) -> np.ndarray:
        local = offsets @ self.axes.T.astype(np.float32)
        distance = np.sqrt(np.einsum("...i,...i", local, local))
        cosines = local @ self.lumps.T.astype(np.float32) / np.maximum(distance, 1e-6)[..., None]
        return distance / (1 + np.einsum("...i,...i,...i", cosines, cosines, cosines))
