"""Hundreds of lumpy ellipsoids at once, and the voxels that fall to each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

FAR = 1.35  # a level beyond which no voxel belongs to an ellipsoid


@dataclass(frozen=True)
class Ellipsoids:
    """Ellipsoids with lumps, as `Body` has them. Lengths are in voxels.

    Attributes
    ----------
    centres : (n, 3)
    axes : (n, 3, 3)
        Takes an offset to the unit ball.
    lumps : (n, k, 3)
        Each raises the surface on its own side, and lowers it on the other.
    """

    centres: np.ndarray
    axes: np.ndarray
    lumps: np.ndarray

    @property
    def half_sides(self) -> np.ndarray:
        """The (n, 3) half sides of their bounding boxes, without the lumps."""
        return np.linalg.norm(np.linalg.inv(self.axes), axis=2)

    def territories(self, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each voxel's nearest ellipsoid (from 1), its level in that and in the next.

        A level is 0 at the centre and 1 on the surface.
        """
        owner = np.zeros(np.prod(shape), np.int32)
        nearest, second = np.full((2, len(owner)), 2 * FAR, np.float32)
        if found := list(self._levels(shape)):
            rows, voxels, levels = map(np.concatenate, zip(*found, strict=True))
            np.minimum.at(nearest, voxels, levels)
            wins = levels == nearest[voxels]
            owner[voxels[wins]] = rows[wins] + 1
            np.minimum.at(second, voxels[~wins], levels[~wins])
        return owner.reshape(shape), nearest.reshape(shape), second.reshape(shape)

    def _levels(self, shape: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the ellipsoid's row, the flat index and the level of each voxel near one.

        Ellipsoids whose boxes are about the same size_key are computed together, as one array.
        """
        reach = np.ceil(1.2 * self.half_sides + 0.5).astype(int)
        is_in_block = ((self.centres + reach > 0) & (self.centres - reach < shape)).all(1)
        # (n, 3 + k, 3): takes an offset to the unit ball, and to its product with each lump
        forms = np.concatenate([self.axes, self.lumps @ self.axes], 1).astype(np.float32)
        size_keys = (reach + 1) // 2 @ (1 << 20, 1 << 10, 1)  # three sides in one integer
        for size_key in np.unique(size_keys[is_in_block]):
            rows = np.flatnonzero(is_in_block & (size_keys == size_key))
            sides = np.minimum(2 * reach[rows].max(0) + 1, shape)
            first = (self.centres[rows].round().astype(int) - sides // 2).clip(0, shape - sides)
            start = (first - self.centres[rows]).astype(np.float32)
            z, y, x = (
                forms[rows, :, axis, None] * (start[:, axis, None, None] + np.arange(n, dtype="f4"))
                for axis, n in enumerate(sides)
            )
            # (rows, 3 + k, planes, voxels of a plane): the forms are linear, so the axes add up
            local = z[..., None] + (y[..., None] + x[..., None, :]).reshape(*y.shape[:2], 1, -1)
            squares = np.einsum("nazv,nazv->nzv", local[:, :3], local[:, :3])
            row, plane, place = np.nonzero(squares < FAR**2)
            distance = np.sqrt(squares[row, plane, place] + 1e-9)
            cosines = local[row, 3:, plane, place] / distance[:, None]
            voxels = np.stack([plane, *np.divmod(place, sides[2])]) + first[row].T
            levels = distance / (1 + np.einsum("vk,vk,vk->v", cosines, cosines, cosines))
            yield rows[row], np.ravel_multi_index(tuple(voxels), shape), levels
