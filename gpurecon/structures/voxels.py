"""A few voxels of a large volume, held as a list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.volume import LazyArray

FACES = np.eye(3, dtype=np.int64)
_HALF_OF_26 = (np.argwhere(np.ones((3, 3, 3))) - 1)[14:]


@dataclass(frozen=True)
class Voxels:
    """The voxels at the rising flat indices ``keys`` in a volume of ``shape``."""

    shape: tuple[int, ...]
    keys: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def points(self) -> np.ndarray:
        """(n, 3) as z, y, x."""
        return np.column_stack(np.unravel_index(self.keys, self.shape)).astype(np.int32)

    def neighbours(self, step: np.ndarray) -> np.ndarray:
        """(n,) the row of the voxel one ``step`` away: -1 if it is absent, -2 beyond a face."""
        wanted = self.keys + step @ (self.shape[1] * self.shape[2], self.shape[2], 1)
        rows = np.minimum(np.searchsorted(self.keys, wanted), len(self) - 1)
        rows[self.keys[rows] != wanted] = -1
        for axis in np.flatnonzero(step):
            rows[self.points[:, axis] == (self.shape[axis] - 1 if step[axis] > 0 else 0)] = -2
        return rows

    @cached_property
    def edges(self) -> np.ndarray:
        """(m, 2) rows of voxels that share a face."""
        return self._pairs(FACES)

    @property
    def links(self) -> np.ndarray:
        """(m, 2) rows of voxels that share a face, an edge or a corner."""
        return self._pairs(_HALF_OF_26)

    def _pairs(self, steps: np.ndarray) -> np.ndarray:
        found = [self.neighbours(step) for step in steps]
        pairs = [np.column_stack([np.flatnonzero(rows >= 0), rows[rows >= 0]]) for rows in found]
        return np.concatenate(pairs).astype(np.int32)

    def depths(self, spacing: Sequence[float]) -> np.ndarray:
        """(n,) distance to the nearest absent voxel. The volume's faces are no surface."""
        steps = np.concatenate([FACES, -FACES])
        outside = np.concatenate([self.points[self.neighbours(s) == -1] + s for s in steps])
        if not len(outside):
            return np.full(len(self), np.multiply(self.shape, spacing).max())
        keys = np.unique(np.ravel_multi_index(tuple(outside.T), self.shape))
        surface = KDTree(Voxels(self.shape, keys).points * spacing, balanced_tree=False)
        return np.asarray(surface.query(self.points * spacing, workers=-1)[0])

    def surface_areas(self, labels: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
        """The area around each label, from how often lines in 13 directions enter it (Crofton).

        Counting voxel faces would be half too much on average.
        """
        lines = _HALF_OF_26 * spacing
        lengths = np.linalg.norm(lines, axis=1)
        sphere = np.random.default_rng(0).normal(size=(20_000, 3))
        shares = np.bincount(np.abs(sphere @ lines.T / lengths).argmax(1), minlength=13) / len(
            sphere
        )
        areas, padded = np.zeros(labels.max(initial=0) + 1), np.append(labels, [-1, -1])
        for step, weight in zip(_HALF_OF_26, 4 * shares * np.prod(spacing) / lengths, strict=True):
            areas += weight * np.bincount(
                labels, padded[self.neighbours(step)] != labels, len(areas)
            )
        return areas

    def as_array(self, values: np.ndarray) -> LazyArray:
        """A (z, y, x) array with ``values`` at these voxels and 0 elsewhere, made when indexed."""
        return LazyArray(self.shape, values.dtype, partial(self._paint, values))

    def _paint(self, values: np.ndarray, box: Box) -> np.ndarray:
        plane = self.shape[1] * self.shape[2]
        rows = slice(*np.searchsorted(self.keys, [box[0].start * plane, box[0].stop * plane]))
        points, block = self.points[rows] - box_origin(box), np.zeros(box_shape(box), values.dtype)
        inside = ((points >= 0) & (points < block.shape)).all(1)
        block[tuple(points[inside].T)] = values[rows][inside]
        return block
