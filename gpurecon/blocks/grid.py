"""A volume as a fixed grid of blocks, each of which is named by its (z, y, x) index."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.errors import SettingsError
from gpurecon.imaging.tiling import box_reader, occupied_blocks
from gpurecon.structures.boxes import BlockIndex, Tile, grid_box, grid_shape

LARGEST_WHOLE_VOXELS = 640**3  # 1 GB as float32; a larger volume goes block by block
_SMALLEST_BLOCK_VOX = 32  # or the margins would be most of the work

Reader = Callable[[], np.ndarray]


@dataclass(frozen=True)
class BlockGrid:
    """A (..., z, y, x) image, which may be lazy, cut into cubes of ``size`` voxels a side.

    The cubes are the blocks' cores, and cover each voxel once. A block is read with ``margin``
    further voxels on each side, so that what lies near its faces is seen with its surroundings.
    """

    image: Any
    size: int
    margin: int

    def indices(self) -> list[BlockIndex]:
        """List every block, or of a sparse store only those in which something is stored."""
        occupied = occupied_blocks(self.image, self.size)
        if occupied is None:
            return list(np.ndindex(grid_shape(self.image.shape[-3:], self.size)))
        return [tuple(index) for index in occupied.tolist()]

    def tile(self, index: BlockIndex) -> Tile:
        """Return a block's core, and the larger box that is read for it."""
        shape = self.image.shape[-3:]
        return Tile.around(grid_box(index, self.size, shape), self.margin, shape)

    def reader(self, index: BlockIndex) -> Reader:
        """Return a function that reads a block with its margin, and can be sent to a worker."""
        return box_reader(self.image, (..., *self.tile(index).outer))

    def describe(self, index: BlockIndex) -> str:
        """Name a block for a message, as in ``block 0_1_0 (z 0:48, y 48:96, x 0:48)``."""
        core = zip("zyx", self.tile(index).core, strict=True)
        spans = ", ".join(f"{axis} {span.start}:{span.stop}" for axis, span in core)
        return f"block {'_'.join(map(str, index))} ({spans})"


def checked_block_size(size: int | None, default: int) -> int:
    """Return the user's block size, or ``default`` if none was given."""
    if size is not None and size < _SMALLEST_BLOCK_VOX:
        raise SettingsError(f"`block_size` must be at least {_SMALLEST_BLOCK_VOX}, not {size}")
    return size or default
