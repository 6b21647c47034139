"""The label image and the masks that finished blocks stand for, made where they are read."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpurecon.imaging.scale import Resampling
from gpurecon.nuclei.shapes import unpacked
from gpurecon.structures.boxes import BlockIndex, Box, box_origin, box_shape, grid_box, moved_box
from gpurecon.structures.volume import LazyArray


@dataclass(frozen=True)
class Mosaic:
    """`FindNuclei`'s ``blocks``, of ``side`` working voxels; ``numbers`` are their nuclei's labels.

    No nucleus reaches further than ``reach`` out of its block.
    """

    blocks: Any
    numbers: dict[BlockIndex, np.ndarray]
    grid: Resampling
    side: int
    reach: int

    @classmethod
    def of(
        cls, blocks: Any, cells: Sequence[BlockIndex], grid: Resampling, side: int, reach: int
    ) -> Mosaic:
        """With the nuclei numbered in the order of their centres, whatever the blocks' size."""
        places = [np.ravel_multi_index(blocks[cell]["centres"].T, grid.shape) for cell in cells]
        order = np.concatenate([np.zeros(0, np.int64), *places]).argsort(kind="stable")
        labels = np.empty(len(order), np.uint32)
        labels[order] = 1 + np.arange(len(order))
        parts = np.split(labels, np.cumsum([len(part) for part in places], dtype=int))
        return cls(blocks, dict(zip(cells, parts, strict=False)), grid, side, reach)

    @property
    def labels(self) -> LazyArray:
        return LazyArray(self.grid.source, np.dtype(np.uint32), _Reader(self))

    def marker(self, row: int) -> LazyArray:
        """The mask of the marker in that channel, from 1."""
        return LazyArray(self.grid.source, np.dtype(bool), _Reader(self, row))

    def imaged(self, is_padded: bool) -> LazyArray | None:
        """False where voxels are missing; None if none are. Blocks that a sparse store lacks are
        missing if the image ``is_padded``."""
        if not is_padded and all(self._is_whole(cell) for cell in self.numbers):
            return None
        return LazyArray(self.grid.source, np.dtype(bool), _Reader(self, 0, not is_padded))

    def _is_whole(self, cell: BlockIndex) -> bool:
        voxels = np.prod(box_shape(grid_box(cell, self.side, self.grid.shape)))
        return bool(np.unpackbits(self.blocks[cell]["masks"][0]).sum() == voxels)

    def cells_near(self, box: Box, reach: int) -> list[BlockIndex]:
        """Those within ``reach`` working voxels of a box of the source."""
        spans = (
            range(
                int(span.start / f - reach) // self.side,
                int(span.stop / f + reach) // self.side + 1,
            )
            for span, f in zip(box, self.grid.factors, strict=True)
        )
        return [cell for cell in itertools.product(*spans) if cell in self.numbers]


@dataclass(frozen=True)
class _Reader:
    """Of the labels, or of the mask in ``row``, which is ``elsewhere`` where there is no block."""

    mosaic: Mosaic
    row: int | None = None
    elsewhere: bool = False

    def __call__(self, box: Box) -> np.ndarray:
        if self.row is None:
            return self._labels(box)
        working = LazyArray(self.mosaic.grid.shape, np.dtype(bool), self._working_mask)
        return self.mosaic.grid.back.nearest(working, box)

    def narrowed(self, box: Box) -> _Reader:
        """One that holds only what a box needs, and can be sent to a worker."""
        mosaic, is_mask = self.mosaic, self.row is not None
        cells = mosaic.cells_near(box, 1 if is_mask else mosaic.reach)
        blocks = {
            cell: {
                name: v for name, v in mosaic.blocks[cell].items() if (name == "masks") == is_mask
            }
            for cell in cells
        }
        numbers = {cell: mosaic.numbers[cell] for cell in cells}
        return replace(self, mosaic=replace(mosaic, blocks=blocks, numbers=numbers))

    def _labels(self, box: Box) -> np.ndarray:
        mosaic, grid = self.mosaic, self.mosaic.grid
        labels, origin = np.zeros(box_shape(box), np.uint32), box_origin(box)
        for cell in mosaic.cells_near(box, mosaic.reach):
            block = mosaic.blocks[cell]
            lows = np.maximum(np.floor(block["origins"] * grid.factors).astype(int), origin)
            highs = np.ceil((block["origins"] + block["sides"]) * grid.factors).astype(int)
            highs = np.minimum(highs, origin + labels.shape)
            rows = np.flatnonzero((lows < highs).all(1))
            for row, shape in zip(rows, unpacked(block, rows), strict=True):
                part = labels[tuple(map(slice, lows[row] - origin, highs[row] - origin))]
                inside = shape.enlarged(grid, lows[row], highs[row])
                part[inside & (part == 0)] = mosaic.numbers[cell][row]
        return labels

    def _working_mask(self, box: Box) -> np.ndarray:
        mosaic, mask = self.mosaic, np.full(box_shape(box), self.elsewhere)
        spans = (range(p.start // mosaic.side, (p.stop - 1) // mosaic.side + 1) for p in box)
        for cell in filter(mosaic.numbers.__contains__, itertools.product(*spans)):
            core = grid_box(cell, mosaic.side, mosaic.grid.shape)
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(core, box, strict=True)
            )
            z, y, x = moved_box(shared, -box_origin(core))
            bits = np.unpackbits(mosaic.blocks[cell]["masks"][self.row, z, y], axis=-1)
            mask[moved_box(shared, -box_origin(box))] = bits[..., x]
        return mask
