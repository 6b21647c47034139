"""Cutting a volume into boxes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gpurecon.errors import InputError
from gpurecon.structures.boxes import Tile, grid_box, grid_shape
from gpurecon.structures.volume import LazyArray

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")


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


def box_reader(image: Any, box: Any) -> Callable[[], np.ndarray]:
    """What reads a box on a worker: the file's path, or the voxels if they are in memory.

    A lazy array that holds much itself has a ``read.narrowed``, for the part that a box needs.
    """
    if isinstance(image, LazyArray):
        if narrowed := getattr(image.read, "narrowed", None):
            image = replace(image, read=narrowed(box))
        return partial(image.__getitem__, box)
    return partial(np.asarray, image[box])


def read_ahead(
    items: Sequence[Item], read: Callable[[Item], Loaded]
) -> Iterator[tuple[Item, Loaded]]:
    """Each item with what ``read`` gives for it. A thread reads the next while this one is used."""
    with ThreadPoolExecutor(1) as reader:
        coming = [reader.submit(read, item) for item in items[:1]]
        for place, item in enumerate(items, 1):
            coming += [reader.submit(read, later) for later in items[place : place + 1]]
            yield item, coming.pop(0).result()


def occupied_blocks(image: Any, side: int) -> np.ndarray | None:
    """Of a sparse store, the grid boxes that may hold something; None for any other array."""
    find = getattr(image, "occupancy", None)
    occupancy = find() if find else None
    return None if occupancy is None else occupancy.cells(side, image.shape[-3:])


def sample_blocks(image: Any, side: int, most: int) -> Iterator[np.ndarray]:
    """Up to ``most`` blocks that are not constant, spread evenly over a (..., z, y, x) array.

    A block that cannot be read is passed over; whoever needs it will report it.
    """
    shape = image.shape[-3:]
    cells, grid = occupied_blocks(image, side), grid_shape(shape, side)
    count = math.prod(grid) if cells is None else len(cells)
    stride = round(count * 0.618)  # the golden ratio keeps successive boxes far apart
    while count and math.gcd(stride, count) != 1:
        stride += 1
    for turn in range(count):
        place = turn * stride % count
        cell = np.array(np.unravel_index(place, grid)) if cells is None else cells[place]
        try:
            block = np.asarray(image[..., *grid_box(cell, side, shape)])
        except InputError:
            continue
        if not is_constant(block):
            yield block
            most -= 1
            if not most:
                return


def is_constant(block: np.ndarray) -> bool:
    """Whether an array holds one value at most, NaN aside."""
    middle = block[*(slice(size // 2, size // 2 + 4) for size in block.shape)]  # mostly enough
    return not any(np.fmax.reduce(x, None) > np.fmin.reduce(x, None) for x in (middle, block))
