"""Cutting a volume into boxes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

Box = tuple[slice, ...]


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

    def aligned(self, multiple: int) -> Tile:
        """With the outer box grown back to start at multiples of ``multiple``."""
        outer = tuple(slice(part.start - part.start % multiple, part.stop) for part in self.outer)
        return Tile(self.core, outer)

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


def grid_shape(shape: Sequence[int], side: int) -> tuple[int, ...]:
    """How many boxes of ``side`` it takes along each axis."""
    return tuple(math.ceil(size / side) for size in shape)


def grid_box(index: Sequence[int], side: int, shape: Sequence[int]) -> Box:
    """The box at ``index`` in the grid of boxes of ``side``."""
    return tuple(
        slice(int(i) * side, min((int(i) + 1) * side, size))
        for i, size in zip(index, shape, strict=True)
    )


def tiles(
    shape: Sequence[int], side: int, margin: int | Sequence[int], *, multiple: int = 1
) -> list[Tile]:
    """Tiles of about equal size whose cores, at most ``side`` wide, cover the volume once.

    Cores start at multiples of ``multiple``.
    """
    spans = []
    for size in shape:
        step = multiple * math.ceil(size / math.ceil(size / side) / multiple)
        spans.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
    return [Tile.around(core, margin, shape) for core in itertools.product(*spans)]


def spread_boxes(shape: Sequence[int], side: int) -> Iterator[Box]:
    """Every box of the grid once, in an order of which any first part is spread evenly."""
    grid = grid_shape(shape, side)
    count = math.prod(grid)
    stride = round(count * 0.618)  # the golden ratio keeps successive boxes far apart
    while math.gcd(stride, count) != 1:
        stride += 1
    for turn in range(count):
        yield grid_box(np.array(np.unravel_index(turn * stride % count, grid)), side, shape)
