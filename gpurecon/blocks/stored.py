"""Going through an image in tiles, but through a sparse store only where it holds anything."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpurecon.blocks.grid import LARGEST_WHOLE_VOXELS, BlockGrid
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import component_labels
from gpurecon.imaging.tiling import occupied_blocks, tiles
from gpurecon.structures.boxes import Box, Tile, grid_shape

_LARGEST_SPARSE_TIFF_VOXELS = 1 << 35  # over 100 GB as labels, nearly all of it zeros
_ISLAND_GRID_VOX = 64  # a usual side of chunks


def is_large(image: Any) -> bool:
    """Return whether the last three axes of an image are too large to be worked on whole."""
    return math.prod(image.shape[-3:]) > LARGEST_WHOLE_VOXELS


def is_sparse(image: Any) -> bool:
    """Return whether an image is large, and can tell in which chunks it holds anything.

    A small store is cut like an array, so that it gives exactly what the array gives.
    """
    list_chunks = getattr(image, "occupancy", None)
    return bool(is_large(image) and list_chunks and list_chunks() is not None)


def is_too_sparse_for_tiff(image: Any) -> bool:
    """Return whether images that are made from this one must be Zarr stores, which omit zeros."""
    return math.prod(image.shape[-3:]) > _LARGEST_SPARSE_TIFF_VOXELS and is_sparse(image)


def stored_tiles(image: Any, side: int, margin: int = 0) -> list[Tile]:
    """Return tiles of an image's last three axes, outside which it has its `fill_value`."""
    if not is_sparse(image):
        return tiles(image.shape[-3:], side, margin)
    grid = BlockGrid(image, side, margin)
    return [grid.tile(index) for index in grid.indices()]


def fill_value(image: Any, side: int) -> Any:
    """Return the value of an image outside its `stored_tiles`, or 0 if they cover all of it."""
    occupied = occupied_blocks(image, side) if is_sparse(image) else None
    if occupied is None:
        return 0
    stored = set(map(tuple, occupied.tolist()))
    for index in np.ndindex(grid_shape(image.shape[-3:], side)):
        if index not in stored:
            return np.max(image[..., *(side * place for place in index)])
    return 0


def nonzero_tiles(image: Any, side: int, margin: int = 0) -> list[Tile]:
    """Return tiles of an image's last three axes, outside which it is 0."""
    if fill_value(image, side):
        return tiles(image.shape[-3:], side, margin)
    return stored_tiles(image, side, margin)


def shared_box(first: Box, second: Box) -> Box | None:
    """Return the box in which two boxes overlap, or None if they do not."""
    spans = zip(first, second, strict=True)
    box = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in spans)
    return box if all(span.start < span.stop for span in box) else None


def stored_islands(image: Any) -> list[Box]:
    """Return a box around each group of stored chunks that touch. No two boxes overlap.

    An image that is not sparse is one island.
    """
    shape, side = image.shape[-3:], _ISLAND_GRID_VOX
    cells = occupied_blocks(image, side) if is_sparse(image) else None
    if cells is None:
        return [tuple(slice(0, size) for size in shape)]
    touching = KDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray")
    starts, stops = cells, cells + 1  # (n, 3) corners of boxes, which are merged until none overlap
    while len(touching):
        groups = list(rows_by_label(component_labels(len(starts), touching)))
        starts = np.array([starts[rows].min(0) for rows in groups])
        stops = np.array([stops[rows].max(0) for rows in groups])
        touching = _overlapping_pairs(starts, stops)
    starts, stops = starts * side, np.minimum(stops * side, shape)
    return [
        tuple(map(slice, *corners)) for corners in zip(starts.tolist(), stops.tolist(), strict=True)
    ]


def _overlapping_pairs(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the (m, 2) rows of the boxes that overlap, given their (n, 3) corners."""
    pairs = [
        (row, other)
        for row in range(len(starts))
        for other in np.flatnonzero(
            ((starts[:row] < stops[row]) & (stops[:row] > starts[row])).all(1)
        )
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)
