"""The label image and the masks that finished blocks stand for, made where they are read."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpurecon.blocks.stored import shared_box
from gpurecon.imaging.scale import Resampling
from gpurecon.nuclei.padding import ImagedPart
from gpurecon.nuclei.shapes import unpacked
from gpurecon.structures.boxes import (
    BlockIndex,
    Box,
    Occupancy,
    box_origin,
    box_shape,
    grid_box,
    moved_box,
)
from gpurecon.structures.volume import LazyArray


@dataclass(frozen=True)
class Mosaic:
    """`FindNuclei`'s ``blocks``, of ``side`` working voxels; ``numbers`` are their nuclei's labels.

    No nucleus reaches further than ``reach`` out of its block. If only a ``part`` of the image was
    searched, the grid spans that, and the labels and masks still span the whole image.
    """

    blocks: Any
    numbers: dict[BlockIndex, np.ndarray]
    grid: Resampling
    side: int
    reach: int
    part: ImagedPart | None = None

    @classmethod
    def of(
        cls, blocks: Any, indices: Sequence[BlockIndex], grid: Resampling, side: int, reach: int
    ) -> Mosaic:
        """Number the nuclei in the order of their centres, which no block size changes."""
        places = [np.ravel_multi_index(blocks[index]["centres"].T, grid.shape) for index in indices]
        order = np.concatenate([np.zeros(0, np.int64), *places]).argsort(kind="stable")
        labels = np.empty(len(order), np.uint32)
        labels[order] = 1 + np.arange(len(order))
        parts = np.split(labels, np.cumsum([len(part) for part in places], dtype=int))
        return cls(blocks, dict(zip(indices, parts, strict=False)), grid, side, reach)

    @property
    def interior_shares(self) -> np.ndarray:
        """For each label from 1, the share of it that lies within the nucleus's true surface."""
        shares = np.ones(sum(map(len, self.numbers.values())))
        for index, labels in self.numbers.items():
            shares[labels - 1] = self.blocks[index].get(
                "interior_shares", 1
            )  # older blocks lack it
        return shares

    def unresolved(self) -> LazyArray | None:
        """Return the blocks' last mask, which marks unresolved tissue, or None if it is empty."""
        if not any(self.blocks[index]["masks"][-1].any() for index in self.numbers):
            return None
        return self.marker(-1)

    @property
    def labels(self) -> LazyArray:
        """The (z, y, x) label image, in the whole image's voxels."""
        return self._image(np.uint32, _Reader(self), self._where_nuclei_are)

    def marker(self, row: int) -> LazyArray:
        """Return the mask of the marker in that channel, from 1."""
        return self._image(bool, _Reader(self, row), self._where_blocks_are)

    def imaged(self, is_padded: bool) -> LazyArray | None:
        """Return a mask that is false where voxels are missing, or None if none are.

        Blocks that a sparse store lacks are missing if the image ``is_padded``.
        """
        if not is_padded and all(map(self._is_whole, self.numbers)):
            return None
        return self._image(bool, _Reader(self, 0, not is_padded), self._where_blocks_are)

    def _image(
        self, dtype: type, read: _Reader, occupancy: Callable[[], Occupancy | None]
    ) -> LazyArray:
        searched = LazyArray(self.grid.source, np.dtype(dtype), read, occupancy)
        return searched if self.part is None else self.part.padded(searched)

    def _where_blocks_are(self) -> Occupancy | None:
        """Return the chunks of the source outside which the masks are constant."""
        indices = np.array(list(self.numbers), np.int64).reshape(-1, 3)
        return self._in_source(Occupancy((self.side,) * 3, indices))

    def _where_nuclei_are(self) -> Occupancy | None:
        """Return the chunks of the source outside which the labels are 0."""
        return self._in_source(self._working_chunks_with_nuclei)

    @cached_property
    def _working_chunks_with_nuclei(self) -> Occupancy:
        # A chunk is at least as large as any nucleus's box, so that box's corners lie in all the
        # chunks that it touches.
        side = self.side + 2 * self.reach
        corners, chunks = np.argwhere(np.ones((2, 2, 2))), [np.zeros((0, 3), np.int64)]
        for index in self.numbers:
            block = self.blocks[index]
            voxels = block["origins"][:, None] + corners * block["sides"][:, None]  # (n, 8, 3)
            inside = np.minimum(voxels.reshape(-1, 3), np.subtract(self.grid.shape, 1))
            chunks.append(np.unique(inside // side, axis=0))
        return Occupancy((side,) * 3, np.unique(np.concatenate(chunks), axis=0))

    def _in_source(self, chunks: Occupancy) -> Occupancy | None:
        """Convert chunks of the working grid to the source's, as resampling an image does."""
        working = LazyArray(self.grid.shape, np.dtype(bool), _Reader(self), lambda: chunks)
        return self.grid.back(working).occupancy()

    def _is_whole(self, index: BlockIndex) -> bool:
        voxels = np.prod(box_shape(grid_box(index, self.side, self.grid.shape)))
        return bool(np.unpackbits(self.blocks[index]["masks"][0]).sum() == voxels)

    def blocks_near(self, box: Box, reach: int) -> list[BlockIndex]:
        """List the blocks within ``reach`` working voxels of a box of the source."""
        spans = (
            range(
                int(span.start / f - reach) // self.side,
                int(span.stop / f + reach) // self.side + 1,
            )
            for span, f in zip(box, self.grid.factors, strict=True)
        )
        return [index for index in itertools.product(*spans) if index in self.numbers]


@dataclass(frozen=True)
class _Reader:
    """Reads the labels, or the mask in ``row``, which is ``elsewhere`` outside all blocks."""

    mosaic: Mosaic
    row: int | None = None
    elsewhere: bool = False

    def __call__(self, box: Box) -> np.ndarray:
        if self.row is None:
            return self._labels(box)
        working = LazyArray(self.mosaic.grid.shape, np.dtype(bool), self._working_mask)
        return self.mosaic.grid.back.nearest(working, box)

    def narrowed(self, box: Box) -> _Reader:
        """Return a reader that holds only what a box needs, and can be sent to a worker."""
        mosaic, is_mask = self.mosaic, self.row is not None
        indices = mosaic.blocks_near(box, 1 if is_mask else mosaic.reach)
        blocks = {
            index: {
                name: v for name, v in mosaic.blocks[index].items() if (name == "masks") == is_mask
            }
            for index in indices
        }
        numbers = {index: mosaic.numbers[index] for index in indices}
        return replace(self, mosaic=replace(mosaic, blocks=blocks, numbers=numbers))

    def _labels(self, box: Box) -> np.ndarray:
        """Paint the nuclei that reach into a box of the source."""
        mosaic, grid = self.mosaic, self.mosaic.grid
        labels, origin = np.zeros(box_shape(box), np.uint32), box_origin(box)
        for index in mosaic.blocks_near(box, mosaic.reach):
            block = mosaic.blocks[index]
            lows = np.maximum(np.floor(block["origins"] * grid.factors).astype(int), origin)
            highs = np.ceil((block["origins"] + block["sides"]) * grid.factors).astype(int)
            highs = np.minimum(highs, origin + labels.shape)
            rows = np.flatnonzero((lows < highs).all(1))
            for row, shape in zip(rows, unpacked(block, rows), strict=True):
                part = labels[tuple(map(slice, lows[row] - origin, highs[row] - origin))]
                inside = shape.enlarged(grid, lows[row], highs[row])
                part[inside & (part == 0)] = mosaic.numbers[index][row]
        return labels

    def _working_mask(self, box: Box) -> np.ndarray:
        """Unpack a box of the working grid from the blocks' bits."""
        mosaic, mask = self.mosaic, np.full(box_shape(box), self.elsewhere)
        spans = (range(p.start // mosaic.side, (p.stop - 1) // mosaic.side + 1) for p in box)
        for index in filter(mosaic.numbers.__contains__, itertools.product(*spans)):
            core = grid_box(index, mosaic.side, mosaic.grid.shape)
            shared = shared_box(core, box)
            assert shared is not None
            z, y, x = moved_box(shared, -box_origin(core))
            bits = np.unpackbits(mosaic.blocks[index]["masks"][self.row, z, y], axis=-1)
            mask[moved_box(shared, -box_origin(box))] = bits[..., x]
        return mask
