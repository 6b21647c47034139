"""Some of the cells of one level of the UNet, in small blocks, and the row that each one has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch.nn import functional

_LARGE_BLOCK_COSTS = 1.25  # for each value that it gathers, against a small block
_LEAST_LARGE_BLOCKS = 100  # fewer do not pay for transforming the weights


@dataclass(frozen=True)
class Cells:
    """Whole blocks of ``side`` cells with (m, dims) ``corners``, in a grid of ``shape``.

    The rows go through all blocks for each place in a block. One more row, of zeros, pads the grid,
    and another is the background, for the cells that are left out. At the finest level a block's
    own rim is background, and stands in for them if it ``has_plain_rims``.
    """

    corners: torch.Tensor
    side: int
    shape: tuple[int, ...]
    has_plain_rims: bool = False

    @classmethod
    def covering(cls, mask: torch.Tensor) -> Cells:
        """With the size of block that costs least.

        Half precision is too coarse for large blocks, so a GPU takes the same cells in small ones.
        """
        blocks = cell_maxima(mask)
        small, large = (
            cls(side * own.nonzero(), side, mask.shape)
            for side, own in ((2, blocks), (4, cell_maxima(blocks)))
        )
        cost, large_cost = (len(c.corners) * (c.side + 2) ** mask.ndim for c in (small, large))
        if _LARGE_BLOCK_COSTS * large_cost >= cost or len(large.corners) < _LEAST_LARGE_BLOCKS:
            return small
        return large if mask.is_cpu else cls(2 * cell_maxima(large.mask).nonzero(), 2, mask.shape)

    @cached_property
    def places(self) -> torch.Tensor:
        """(n, dims) of each row. Where a block overhangs the grid, they are those of its face."""
        places = self._within_block(0, self.side)[:, None] + self.corners
        return places.flatten(0, 1).minimum(places.new_tensor(self.shape) - 1)

    @property
    def background(self) -> int:
        """Its row."""
        return self.side ** len(self.shape) * len(self.corners) + 1

    @property
    def mask(self) -> torch.Tensor:
        return self.rows >= 0

    @property
    def rows(self) -> torch.Tensor:
        """Each cell's row, or -1."""
        return self._padded_rows[*(slice(1, 1 + size) for size in self.shape)]

    @cached_property
    def table(self) -> torch.Tensor:
        """((side + 2) ** dims, m) the rows in and around each block."""
        steps, count = self._within_block(-1, self.side + 1), len(self.corners)
        rows = self.at(self.corners, steps)
        if not self.has_plain_rims:
            return rows.masked_fill_(rows < 0, self.background)
        strides = self.side ** torch.arange(len(self.shape), device=steps.device).flip(0)
        nearest = (steps.clamp(0, self.side - 1) * strides).sum(1, keepdim=True).int()
        return torch.where(rows < 0, nearest * count + _count(count, rows.device), rows)

    def at(self, places: torch.Tensor, steps: torch.Tensor | None = None) -> torch.Tensor:
        """The rows of (n, dims) ``places``; or the (k, n) rows at ``steps`` from them."""
        grid = self._padded_rows
        flat = self._flat(places + 1) + (0 if steps is None else self._flat(steps)[:, None])
        return grid.flatten().index_select(0, flat.flatten()).view(flat.shape)

    def by_block(self, rows: torch.Tensor) -> torch.Tensor:
        """The same rows, with those of each block together."""
        return rows.unflatten(0, (-1, len(self.corners))).transpose(0, 1).flatten(0, 1)

    def around(self, coarse: torch.Tensor) -> torch.Tensor:
        """(n, 3 ** dims) the rows that a convolution in steps of two takes for ``coarse`` cells."""
        rows = self.at(2 * coarse, self._within_block(-1, 2))
        stand_in = rows[len(rows) // 2] if self.has_plain_rims else self.background
        return torch.where(rows < 0, stand_in, rows).T.contiguous()

    def parents(self, coarse: Cells) -> torch.Tensor:
        """(side / 2, ..., m) the rows of the next level that each block lies in."""
        rows = coarse.at(self.corners // 2, self._within_block(0, self.side // 2))
        return rows.view(*[self.side // 2] * len(self.shape), -1)

    def among(self, places: torch.Tensor) -> torch.Tensor:
        """(n,) for each row, which of the ``places`` it is, or else their number."""
        grid = torch.full(self.shape, len(places), dtype=torch.int32, device=places.device)
        grid[*places.T] = _count(len(places), places.device)
        return grid[*self.places.T]

    @cached_property
    def _padded_rows(self) -> torch.Tensor:
        steps, device = self._within_block(0, self.side), self.corners.device
        count = len(steps) * len(self.corners)
        grid = torch.full(
            [n + self.side + 1 for n in self.shape], -1, device=device, dtype=torch.int32
        )
        flat = self._flat(steps)[:, None] + self._flat(self.corners + 1)
        grid.view(-1)[flat.flatten()] = _count(count, device)
        for axis, size in enumerate(self.shape):
            grid.narrow(axis, 0, 1).fill_(count)
            grid.narrow(axis, size + 1, self.side).fill_(count)
        return grid

    def _flat(self, places: torch.Tensor) -> torch.Tensor:
        return flat_rows(places, [size + self.side + 1 for size in self.shape]).int()

    def _within_block(self, start: int, stop: int) -> torch.Tensor:
        return box_places([stop] * len(self.shape), self.corners.device, start)


def box_places(stops: Sequence[int], device: torch.device, start: int = 0) -> torch.Tensor:
    """(n, dims) all places from ``start`` up to each axis's stop, the last axis fastest."""
    return torch.cartesian_prod(*(torch.arange(start, stop, device=device) for stop in stops))


def flat_rows(places: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """Where (n, dims) ``places`` lie in a flattened grid."""
    rows, *others = places.T
    for column, size in zip(others, shape[1:], strict=True):
        rows = column.add(rows, alpha=size)
    return rows


def cell_maxima(values: torch.Tensor) -> torch.Tensor:
    """Of each cell of two values a side."""
    for axis, size in enumerate(values.shape):
        if size % 2:
            values = functional.pad(values, [0, 0] * (values.ndim - 1 - axis) + [0, 1])
        values = torch.maximum(*values.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return values


def _count(count: int, device: torch.device) -> torch.Tensor:
    return torch.arange(count, dtype=torch.int32, device=device)
