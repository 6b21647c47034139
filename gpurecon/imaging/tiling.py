"""Cutting a volume into tiles, reading them, and sampling blocks from it.

The loop that runs a function on the tiles is in `tiler`.
"""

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
from gpurecon.structures.volume import LazyArray, LostInputError

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")


def tiles(shape: Sequence[int], side: int, margin: int, *, multiple: int = 1) -> list[Tile]:
    """Cut ``shape`` into tiles of about equal size, whose cores cover it exactly once.

    Cores are up to about ``side`` voxels wide, and start at multiples of ``multiple``. Each tile's
    outer box adds ``margin`` voxels on every side, as far as the volume reaches.
    """
    spans = []
    for size in shape:
        # No margin is read beyond the two faces, so that much more fits in. All cores share it.
        count = max(math.ceil((size - 2 * margin) / side), 1)
        step = multiple * math.ceil(size / count / multiple)
        spans.append([slice(start, min(start + step, size)) for start in range(0, size, step)])
    return [Tile.around(core, margin, shape) for core in itertools.product(*spans)]


def box_reader(image: Any, box: Any) -> Callable[[], np.ndarray]:
    """Return a function that gives one box of an image, and is cheap to send to a Dask worker.

    For an image in memory it carries only that box's voxels. For a lazy one it carries the reader,
    and the worker reads the file. A reader that holds much data can offer ``narrowed(box)``, which
    returns a reader with only the data for that box.
    """
    if isinstance(image, LazyArray):
        if narrowed := getattr(image.read, "narrowed", None):
            image = replace(image, read=narrowed(box))
        return partial(image.__getitem__, box)
    return partial(np.asarray, image[box])


def read_ahead(
    items: Sequence[Item], read: Callable[[Item], Loaded]
) -> Iterator[tuple[Item, Loaded]]:
    """Yield each item with ``read(item)``. A thread reads the next one while this one is used."""
    reader = ThreadPoolExecutor(1)
    try:
        pending = [reader.submit(read, items[0])] if len(items) else []
        for next_index, item in enumerate(items, 1):
            if next_index < len(items):
                pending.append(reader.submit(read, items[next_index]))
            yield item, pending.pop(0).result()
    finally:
        # An abandoned generator is closed by whichever thread collects garbage. If that is Zarr's
        # own thread, which the pending read needs, waiting for the read would never end.
        reader.shutdown(wait=False, cancel_futures=True)


def occupied_blocks(image: Any, side: int) -> np.ndarray | None:
    """Return the (n, 3) indices of the blocks of ``side`` in which a sparse store has chunks.

    For any other array, return None.
    """
    list_chunks = getattr(image, "occupancy", None)
    occupancy = list_chunks() if list_chunks else None
    return None if occupancy is None else occupancy.cells(side, image.shape[-3:])


def sample_blocks(image: Any, side: int, most: int) -> Iterator[np.ndarray]:
    """Yield up to ``most`` blocks of ``side`` voxels, spread evenly over a (..., z, y, x) array.

    The choice is deterministic. Constant blocks are skipped. So are those that cannot be read: a
    damaged file is reported later, by the step that needs that part.
    """
    shape = image.shape[-3:]
    occupied = occupied_blocks(image, side)
    grid = grid_shape(shape, side)
    count = math.prod(grid) if occupied is None else len(occupied)
    # A stride near the golden ratio of the count keeps successive blocks far apart. One that is
    # coprime with the count visits every block once.
    stride = round(count * 0.618)
    while count and math.gcd(stride, count) != 1:
        stride += 1
    for visit in range(count):
        number = visit * stride % count
        index = np.array(np.unravel_index(number, grid)) if occupied is None else occupied[number]
        try:
            block = np.asarray(image[..., *grid_box(index, side, shape)])
        except LostInputError:  # then no other block can be read either
            raise
        except InputError:
            continue
        if not is_constant(block):
            yield block
            most -= 1
            if not most:
                return


def is_constant(block: np.ndarray) -> bool:
    """Return whether an array holds at most one distinct value, not counting NaN."""
    # A few voxels in the middle are tested first. They usually vary, which settles it.
    middle = block[*(slice(size // 2, size // 2 + 4) for size in block.shape)]
    return not any(np.fmax.reduce(x, None) > np.fmin.reduce(x, None) for x in (middle, block))
