"""The index behind sparse inference: which grid positions are computed, and where each is stored.

A dense UNet holds one level's features as a (channels, z, y, x) grid. The sparse one holds only
selected positions, as the rows of a (n + 2, channels) *feature matrix*:

- Rows 0 to n - 1 are the selected positions.
- Row n (``[-2]``) is the *zero row*. It is read for neighbours outside the grid, and so gives the
  zero padding of a dense convolution.
- Row n + 1 (``[-1]``) is the *background row*: the features of empty background. It is read for
  neighbours inside the grid that were not selected, unless `Bricks.replicates_edges` is set.

`Bricks` maps between positions and rows. It holds no features itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch.nn import functional

# Both are empirical, and affect which bricks are computed and how fast.
_LARGE_BRICK_COST = 1.25  # the time per value read in a brick of side 4, relative to side 2
_MIN_LARGE_BRICKS = 100  # fewer do not repay the larger Winograd transform of the weights


@dataclass(frozen=True)
class Bricks:
    """The selected positions of one UNet level, as m equal cubes (bricks) aligned to the grid.

    They take n = m × side ** dims rows. The k-th position of brick b, counted in C order, has row
    k × m + b. So the first m rows hold the first position of every brick, and so on, which is the
    layout that `winograd.convolve_bricks` produces.

    Attributes
    ----------
    corners
        (m, dims): the first position of each brick, a multiple of ``side``.
    side
        The positions along a brick's edge: 2 or 4.
    shape
        The shape of this level's whole grid. At the finest level it counts supervoxels.
    replicates_edges
        Whether a neighbour that was not selected takes the features of the nearest position in the
        brick, and not the background row. This suits the finest level, where the selection has a
        margin around the foreground, so that its edge shows the local background.
    """

    corners: torch.Tensor
    side: int
    shape: tuple[int, ...]
    replicates_edges: bool = False

    @classmethod
    def covering(cls, mask: torch.Tensor) -> Bricks:
        """Cover the true positions of a grid with bricks of side 2 or 4, whichever costs less.

        Large bricks need fewer products per position, but include more unwanted positions. A GPU
        covers the same positions, but always with bricks of side 2.
        """
        occupied = max_pool_by_two(mask)
        small = cls(2 * occupied.nonzero(), 2, mask.shape)
        large = cls(4 * max_pool_by_two(occupied).nonzero(), 4, mask.shape)
        is_cheaper = _LARGE_BRICK_COST * large._values_read < small._values_read
        if not is_cheaper or len(large.corners) < _MIN_LARGE_BRICKS:
            return small
        if mask.is_cpu:
            return large
        # The transform for side 4 loses too many digits in half precision. A GPU therefore covers
        # the same positions as the CPU, but with small bricks.
        return cls(2 * max_pool_by_two(large.mask).nonzero(), 2, mask.shape)

    @cached_property
    def positions(self) -> torch.Tensor:
        """(n, dims): the position of each row, clamped to the grid where a brick overhangs it."""
        positions = self._offsets(0, self.side)[:, None] + self.corners  # (side ** dims, m, dims)
        return positions.flatten(0, 1).minimum(positions.new_tensor(self.shape) - 1)

    @property
    def background_row(self) -> int:
        """The index of the background row, n + 1."""
        return self.side ** len(self.shape) * len(self.corners) + 1

    @property
    def mask(self) -> torch.Tensor:
        """A boolean grid of ``shape`` that is true at the positions inside a brick."""
        inside = (slice(1, 1 + size) for size in self.shape)
        return self._row_grid[*inside] >= 0

    def rows_at(self, positions: torch.Tensor, offsets: torch.Tensor | None = None) -> torch.Tensor:
        """Look up the (p,) rows of (p, dims) ``positions``.

        With (k, dims) ``offsets``, return the (k, p) rows at each offset from each position. A
        position that is not selected gives -1, and one just outside the grid gives the zero row.
        """
        index = self._row_grid_index(positions + 1)
        if offsets is not None:
            index = index + self._row_grid_index(offsets)[:, None]
        return self._row_grid.flatten().index_select(0, index.flatten()).view(index.shape)

    @cached_property
    def halo_rows(self) -> torch.Tensor:
        """((side + 2) ** dims, m): the rows that a convolution of size 3 reads for each brick.

        They are those of the brick and of a halo of one position around it, in C order.
        """
        offsets = self._offsets(-1, self.side + 1)
        rows = self.rows_at(self.corners, offsets)
        if not self.replicates_edges:
            return rows.masked_fill_(rows < 0, self.background_row)
        count = len(self.corners)
        strides = self.side ** torch.arange(len(self.shape), device=offsets.device).flip(0)
        # For each offset, the k of the nearest position in the brick. Its row is k × m + b.
        nearest = (offsets.clamp(0, self.side - 1) * strides).sum(1, keepdim=True).int()
        return torch.where(rows < 0, nearest * count + _arange32(count, rows.device), rows)

    def downsampling_rows(self, coarse_positions: torch.Tensor) -> torch.Tensor:
        """Return the (p, 3 ** dims) rows that a convolution of size 3 and stride 2 reads.

        ``coarse_positions`` are (p, dims): where it writes, in the next coarser level's grid.
        """
        rows = self.rows_at(2 * coarse_positions, self._offsets(-1, 2))
        centre_rows = rows[len(rows) // 2]
        substitute = centre_rows if self.replicates_edges else self.background_row
        return torch.where(rows < 0, substitute, rows).T.contiguous()

    def parent_rows(self, coarse: Bricks) -> torch.Tensor:
        """Return the rows of the next ``coarse`` level from which each brick is upsampled.

        The shape is (side / 2, side / 2, side / 2, m), as two positions a side share one parent.
        """
        half = self.side // 2
        rows = coarse.rows_at(self.corners // 2, self._offsets(0, half))
        return rows.view(*[half] * len(self.shape), -1)

    def indices_in(self, positions: torch.Tensor) -> torch.Tensor:
        """Return (n,) the index of each row's position among (p, dims) ``positions``, or else p."""
        grid = torch.full(self.shape, len(positions), dtype=torch.int32, device=positions.device)
        grid[*positions.T] = _arange32(len(positions), positions.device)
        return grid[*self.positions.T]

    def group_by_brick(self, values: torch.Tensor) -> torch.Tensor:
        """Reorder (n, ...) ``values``, one for each row, so that each brick's are consecutive."""
        return values.unflatten(0, (-1, len(self.corners))).transpose(0, 1).flatten(0, 1)

    @property
    def _values_read(self) -> int:
        """How many values per channel a convolution reads: all bricks with their halos."""
        return len(self.corners) * (self.side + 2) ** len(self.shape)

    @cached_property
    def _row_grid(self) -> torch.Tensor:
        """An int32 grid with the row of each position, or -1 where it is not selected.

        It is padded with the zero row's index: by one before each axis, for the halo, and by
        ``side`` after it, for the halo of a brick that overhangs. Position p is thus at p + 1.
        """
        device = self.corners.device
        offsets = self._offsets(0, self.side)
        zero_row = row_count = len(offsets) * len(self.corners)
        grid = torch.full(self._row_grid_shape, -1, device=device, dtype=torch.int32)
        index = self._row_grid_index(offsets)[:, None] + self._row_grid_index(self.corners + 1)
        grid.view(-1)[index.flatten()] = _arange32(row_count, device)
        for axis, size in enumerate(self.shape):
            grid.narrow(axis, 0, 1).fill_(zero_row)
            grid.narrow(axis, size + 1, self.side).fill_(zero_row)
        return grid

    @property
    def _row_grid_shape(self) -> list[int]:
        return [1 + size + self.side for size in self.shape]

    def _row_grid_index(self, positions: torch.Tensor) -> torch.Tensor:
        """Convert (p, dims) coordinates, or offsets, in `_row_grid` to (p,) flat ones."""
        return flat_indices(positions, self._row_grid_shape).int()

    def _offsets(self, start: int, stop: int) -> torch.Tensor:
        """List the (k, dims) offsets with each coordinate in ``range(start, stop)``, in C order."""
        return box_coordinates([stop] * len(self.shape), self.corners.device, start)


def box_coordinates(stops: Sequence[int], device: torch.device, start: int = 0) -> torch.Tensor:
    """List the (n, dims) coordinates from ``start`` up to each axis's stop, in C order."""
    return torch.cartesian_prod(*(torch.arange(start, stop, device=device) for stop in stops))


def flat_indices(places: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """Convert (n, dims) coordinates to (n,) flat indices in a grid of ``shape``.

    It is `numpy.ravel_multi_index` without the check of bounds, so it also converts offsets.
    """
    index, *other_columns = places.T
    for column, size in zip(other_columns, shape[1:], strict=True):
        index = column.add(index, alpha=size)  # index × size + column
    return index


def max_pool_by_two(values: torch.Tensor) -> torch.Tensor:
    """Halve each axis of a grid, keeping the maximum of each pair. An odd axis is padded with 0."""
    for axis, size in enumerate(values.shape):
        if size % 2:
            values = functional.pad(values, [0, 0] * (values.ndim - 1 - axis) + [0, 1])
        values = torch.maximum(*values.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return values


def _arange32(count: int, device: torch.device) -> torch.Tensor:
    return torch.arange(count, dtype=torch.int32, device=device)
