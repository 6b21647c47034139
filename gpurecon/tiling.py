"""Cutting a volume into boxes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gpurecon.errors import InputError

Box = tuple[slice, ...]
Item = TypeVar("Item")
Loaded = TypeVar("Loaded")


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


def grid_shape(shape: Sequence[int], side: int) -> tuple[int, ...]:
    """How many boxes of ``side`` it takes along each axis."""
    return tuple(math.ceil(size / side) for size in shape)


def grid_box(index: Iterable[int], side: int, shape: Sequence[int]) -> Box:
    """The box at ``index`` in the grid of boxes of ``side``."""
    return tuple(
        slice(int(i) * side, min((int(i) + 1) * side, size))
        for i, size in zip(index, shape, strict=True)
    )


def tiles(shape: Sequence[int], side: int, margin: int, *, multiple: int = 1) -> list[Tile]:
    """Tiles of about equal size whose cores, up to about ``side`` wide, cover the volume once.

    Cores start at multiples of ``multiple``.
    """
    spans = []
    for size in shape:
        # The outermost cores need no margin towards the faces, so they can be that much wider.
        count = max(math.ceil((size - 2 * margin) / side), 1)
        step = multiple * math.ceil(size / count / multiple)
        spans.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
    return [Tile.around(core, margin, shape) for core in itertools.product(*spans)]


def read_ahead(
    items: Sequence[Item], read: Callable[[Item], Loaded]
) -> Iterator[tuple[Item, Loaded]]:
    """Each item with what ``read`` gives for it. A thread reads the next while this one is used."""
    with ThreadPoolExecutor(1) as reader:
        coming = [reader.submit(read, item) for item in items[:1]]
        for place, item in enumerate(items, 1):
            coming += [reader.submit(read, later) for later in items[place : place + 1]]
            yield item, coming.pop(0).result()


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


def occupied_cells(image: Any, side: int) -> np.ndarray | None:
    """Of a sparse store, the grid boxes that may hold something; None for any other array."""
    find = getattr(image, "occupancy", None)
    occupancy = find() if find else None
    return None if occupancy is None else occupancy.cells(side, image.shape)


def sample_blocks(image: Any, side: int, most: int) -> Iterator[np.ndarray]:
    """Up to ``most`` blocks that are not constant, spread evenly over a (z, y, x) array.

    A block that cannot be read is passed over; whoever needs it will report it.
    """
    cells, grid = occupied_cells(image, side), grid_shape(image.shape, side)
    count = math.prod(grid) if cells is None else len(cells)
    stride = round(count * 0.618)  # the golden ratio keeps successive boxes far apart
    while count and math.gcd(stride, count) != 1:
        stride += 1
    for turn in range(count):
        place = turn * stride % count
        cell = np.array(np.unravel_index(place, grid)) if cells is None else cells[place]
        try:
            block = np.asarray(image[grid_box(cell, side, image.shape)])
        except InputError:
            continue
        if not is_constant(block):
            yield block
            most -= 1
            if not most:
                return


def is_constant(block: np.ndarray) -> bool:
    """Whether an array holds one value at most, NaN aside."""
    return not np.fmax.reduce(block, None) > np.fmin.reduce(block, None)
