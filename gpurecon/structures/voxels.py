"""A sparse set of voxels in a large volume, held as a sorted list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.volume import LazyArray

FACES = np.eye(3, dtype=np.int64)  # the steps to the next voxel along z, y and x
# (13, 3) steps: one of each opposite pair among a voxel's 26 neighbours.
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
        """The (n, 3) indices as z, y, x."""
        return np.column_stack(np.unravel_index(self.keys, self.shape)).astype(np.int32)

    def neighbours(self, step: np.ndarray) -> np.ndarray:
        """Return the (n,) row of the voxel one (3,) ``step`` away from each.

        It is -1 where that voxel is not in the set, and -2 where it lies outside the volume.
        """
        wanted = self.keys + step @ (self.shape[1] * self.shape[2], self.shape[2], 1)
        rows = np.minimum(np.searchsorted(self.keys, wanted), len(self) - 1)
        rows[self.keys[rows] != wanted] = -1
        for axis in np.flatnonzero(step):
            rows[self.points[:, axis] == (self.shape[axis] - 1 if step[axis] > 0 else 0)] = -2
        return rows

    @cached_property
    def edges(self) -> np.ndarray:
        """The (m, 2) pairs of rows of voxels that share a face."""
        return self._pairs(FACES)

    @property
    def links(self) -> np.ndarray:
        """The (m, 2) pairs of rows of voxels that share a face, an edge or a corner."""
        return self._pairs(_HALF_OF_26)

    def _pairs(self, steps: np.ndarray) -> np.ndarray:
        """Return the (m, 2) pairs of rows of voxels that lie one of the ``steps`` apart."""
        neighbours = [self.neighbours(step) for step in steps]
        pairs = [np.column_stack([np.flatnonzero(to >= 0), to[to >= 0]]) for to in neighbours]
        return np.concatenate(pairs).astype(np.int32)

    def depths(self, spacing: Sequence[float]) -> np.ndarray:
        """Return each voxel's distance to the nearest one that is not in the set.

        Distances are in the units of ``spacing``. The volume's faces do not count as a surface.
        """
        steps = np.concatenate([FACES, -FACES])
        outside = np.concatenate([self.points[self.neighbours(s) == -1] + s for s in steps])
        if not len(outside):
            return np.full(len(self), np.multiply(self.shape, spacing).max())
        keys = np.unique(np.ravel_multi_index(tuple(outside.T), self.shape))
        surface = KDTree(Voxels(self.shape, keys).points * spacing, balanced_tree=False)
        return np.asarray(surface.query(self.points * spacing, workers=-1)[0])

    def surface_areas(self, labels: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
        """Return the surface area of each label, given the voxels' (n,) ``labels``.

        By Crofton's formula, it follows from how often lines in 13 directions leave the label.
        Counting voxel faces would give 1.5 times the true area on average.
        """
        lines = _HALF_OF_26 * spacing
        lengths = np.linalg.norm(lines, axis=1)
        # Each line stands for the share of all directions that lie nearest to it.
        directions = np.random.default_rng(0).normal(size=(20_000, 3))
        nearest_line = np.abs(directions @ lines.T / lengths).argmax(1)
        shares = np.bincount(nearest_line, minlength=len(lines)) / len(directions)
        weights = 4 * shares * np.prod(spacing) / lengths

        areas = np.zeros(labels.max(initial=0) + 1)
        padded = np.append(labels, [-1, -1])  # so that the rows -1 and -2 give no label
        for step, weight in zip(_HALF_OF_26, weights, strict=True):
            leaves_label = padded[self.neighbours(step)] != labels
            areas += weight * np.bincount(labels, leaves_label, len(areas))
        return areas

    def as_array(self, values: np.ndarray) -> LazyArray:
        """Return a lazy (z, y, x) array with (n,) ``values`` at these voxels and 0 elsewhere."""
        return LazyArray(self.shape, values.dtype, partial(self._paint, values))

    def _paint(self, values: np.ndarray, box: Box) -> np.ndarray:
        """Return the part of `as_array` that lies in ``box``."""
        plane = self.shape[1] * self.shape[2]  # the keys of a range of planes are consecutive
        rows = slice(*np.searchsorted(self.keys, [box[0].start * plane, box[0].stop * plane]))
        points = self.points[rows] - box_origin(box)
        block = np.zeros(box_shape(box), values.dtype)
        inside = ((points >= 0) & (points < block.shape)).all(1)
        block[tuple(points[inside].T)] = values[rows][inside]
        return block
