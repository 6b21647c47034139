"""Boxes within a volume, and grids of them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

Box = tuple[slice, ...]
BlockIndex = tuple[int, ...]  # a box's place in a grid


@dataclass(frozen=True)
class Tile:
    """A ``core`` that a tile answers for, and the ``outer`` box that it reads to do so."""

    core: Box
    outer: Box

    @classmethod
    def around(cls, core: Box, margin: int | Sequence[int], shape: Sequence[int]) -> Tile:
        """``core`` with a margin on each side that is not a face of the volume."""
        margins = np.broadcast_to(margin, len(shape)).tolist()
        outer = tuple(
            slice(max(part.start - extra, 0), min(part.stop + extra, size))
            for part, extra, size in zip(core, margins, shape, strict=True)
        )
        return cls(core, outer)

    @property
    def inner(self) -> Box:
        """Where the core lies within the outer box."""
        return tuple(
            slice(core.start - outer.start, core.stop - outer.start)
            for core, outer in zip(self.core, self.outer, strict=True)
        )


def box_origin(box: Box) -> np.ndarray:
    return np.array([part.start for part in box])


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def moved_box(box: Box, offset: Iterable[int]) -> Box:
    return tuple(slice(p.start + int(n), p.stop + int(n)) for p, n in zip(box, offset, strict=True))


def grid_shape(shape: Sequence[int], side: int) -> tuple[int, ...]:
    """How many boxes of ``side`` it takes along each axis."""
    return tuple(math.ceil(size / side) for size in shape)


def grid_box(index: Iterable[int], side: int, shape: Sequence[int]) -> Box:
    """The box at ``index`` in the grid of boxes of ``side``."""
    return tuple(
        slice(int(i) * side, min((int(i) + 1) * side, size))
        for i, size in zip(index, shape, strict=True)
    )


@dataclass(frozen=True)
class Occupancy:
    """The (m, 3) grid ``indices`` of the chunks, of shape ``chunk``, that a sparse store holds."""

    chunk: tuple[int, ...]
    indices: np.ndarray

    def cells(self, side: int, shape: Sequence[int]) -> np.ndarray:
        """(k, 3) indices, in the grid of boxes of ``side``, of those that touch a stored chunk."""
        first = self.indices * self.chunk // side
        last = (np.minimum((self.indices + 1) * self.chunk, shape) - 1) // side
        found = [np.zeros((0, 3), np.int64)]
        for step in np.ndindex(*(last - first).max(0, initial=0) + 1):
            found.append(np.unique((first + step)[(first + step <= last).all(1)], axis=0))
        return np.unique(np.concatenate(found), axis=0)


def is_within(points: np.ndarray, box: Box, margin: float | np.ndarray = 0) -> np.ndarray:
    """Which of (n, 3) points lie in the voxels of a box, or within ``margin`` of them."""
    offsets = points + 0.5 - box_origin(box)
    return np.asarray(((offsets >= -margin) & (offsets < np.add(box_shape(box), margin))).all(1))
