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
    """The shape of a cell body.

    Attributes
    ----------
    centre : (3,)
        As z, y, x in voxels.
    radius
        The geometric mean of its semi-axes, in pixels.
    axes : (3, 3)
        The matrix that maps the ellipsoid, in pixels from its centre, to the unit ball.
    to_voxels : (3,)
        The factors that turn an offset in pixels into voxels.
    lumps : (k, 3)
        Vectors in the frame of the unit ball. Each raises the surface on its own side, and lowers
        it on the other, by up to the cube of its length.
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
        """Draw a body that is round, or elongated along the unit vector ``heading``."""
        across = unit(np.cross(heading, directions(rng)))
        elongation = rng.uniform(0, 0.85) * rng.random() ** 0.5
        log_axes = np.array([elongation, *rng.normal(0, 0.08, 2)])
        semi_axes = radius * np.exp(log_axes - log_axes.mean())
        axes = np.stack([heading, across, np.cross(heading, across)]) / semi_axes[:, None]
        lumps = directions(rng, _LUMPS) * rng.uniform(0, 0.55)
        return cls(centre, radius, axes, to_voxels, lumps)

    def skewed(self, shift: tuple[float, float]) -> Body:
        """Return the body sheared, each plane moved by ``shift`` (y, x) pixels from the last."""
        inverse_shear = np.eye(3)
        inverse_shear[1:, 0] = -np.multiply(shift, self.to_voxels[0])
        return replace(self, axes=self.axes @ inverse_shear)

    def radius_along(self, heading: np.ndarray) -> float:
        """Return the distance in pixels from the centre to the surface along a unit vector."""
        return float(1 / self._relative_radius(heading))

    def levels(self, shape: Sequence[int], margin: int = 0) -> tuple[Box, np.ndarray]:
        """Return a box around the body, and each voxel's relative radius in that box.

        The relative radius is 0 at the centre and 1 on the surface. The box indexes an array of
        ``shape`` that begins ``margin`` voxels before the origin, and is empty if the body lies
        outside it.
        """
        ellipsoid_extent = np.linalg.norm(np.linalg.inv(self.axes), axis=1)
        half_sides = 1.3 * ellipsoid_extent * self.to_voxels + 2  # with room for the lumps
        centre = self.centre + margin
        low = np.clip(centre - half_sides, 0, shape).astype(int)
        high = np.clip(centre + half_sides, 0, shape).astype(int)
        box = tuple(map(slice, low, high))
        offsets = (np.moveaxis(np.mgrid[box], 0, -1) - centre) / self.to_voxels  # (z, y, x, 3)
        return box, self._relative_radius(offsets.astype(np.float32))

    def _relative_radius(self, offsets: np.ndarray) -> np.ndarray:
        """Return the length of (..., 3) offsets in pixels over the body's radius along them."""
        local = offsets @ self.axes.T.astype(np.float32)
        distance = np.sqrt(np.einsum("...i,...i", local, local))
        # (..., k): each lump's length times the cosine of its angle with the offset.
        cosines = local @ self.lumps.T.astype(np.float32) / np.maximum(distance, 1e-6)[..., None]
        sum_of_cubes = np.einsum("...i,...i,...i", cosines, cosines, cosines)
        return distance / (1 + sum_of_cubes)
