"""The UNet on a few cells of a tile, at a cost that grows with their number alone.

Each level holds its cells as the rows of one matrix. A convolution gathers every cell's neighbours
and multiplies once. Where a neighbour was left out, the cell itself stands in for it: cells at the
rim are background, so that carries the background on. With all cells, the result is the network's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import functional

from gpurecon.network.unet import FieldNetwork, against_peak, linear_intensity

# Gathered values in one step: within a processor's cache, and enough to fill a GPU.
_VALUES_AT_ONCE = {"cpu": 1 << 18}
_DEVICE_VALUES_AT_ONCE = 1 << 25


@dataclass(frozen=True)
class Cells:
    """The (n, dims) ``places`` of some cells, and a grid with a rim that holds each one's row.

    The grid has -1 where a cell is left out, and n in its rim: the row of zeros that pads a tile.
    """

    places: torch.Tensor
    rows: torch.Tensor

    @classmethod
    def of(cls, mask: torch.Tensor) -> Cells:
        places = mask.nonzero()
        rows = torch.full(mask.shape, -1, dtype=torch.int32, device=mask.device)
        rows[*places.T] = _count(places)
        return cls(places, functional.pad(rows, (1, 1) * mask.ndim, value=len(places)))

    def around(self, places: torch.Tensor, stand_ins: torch.Tensor) -> torch.Tensor:
        """(m, 3 ** dims) the rows around ``places``, in the order of a kernel's weights."""
        rows = self._at(places, 0, 3)
        return torch.where(rows < 0, stand_ins[:, None], rows)

    def within(self, coarse: torch.Tensor) -> torch.Tensor:
        """(m, 2 ** dims) the rows in each of the next level's cells."""
        return self._at(2 * coarse, 1, 2)

    def at(self, places: torch.Tensor) -> torch.Tensor:
        return self._at(places, 1, 1)[:, 0]

    def _at(self, places: torch.Tensor, start: int, side: int) -> torch.Tensor:
        steps = torch.arange(start, start + side, dtype=torch.int32, device=places.device)
        offsets, flat = steps.new_zeros(1), steps.new_zeros(len(places))
        for column, stride in zip(places.T, self.rows.stride(), strict=True):
            offsets, flat = (
                (offsets[:, None] + stride * steps).flatten(),
                flat + stride * column.int(),
            )
        index = (flat[:, None] + offsets).flatten()
        return self.rows.flatten().index_select(0, index).view(len(places), -1)


def sparse_outputs(
    network: FieldNetwork, values: torch.Tensor, seen: Cells, wanted: Cells, dtype: torch.dtype
) -> torch.Tensor:
    """(wanted cells, all maps), from the (seen cells, voxels of a cell) normalised ``values``."""
    unet: Any = network.unet
    levels, tables = [seen], [seen.around(seen.places, _count(seen.places))]
    if network.local_contrast:
        values = torch.cat([values, _against_surroundings(values, tables[0])], 1)
    skipped = [_block(unet.input_block, _with_zeros(values.to(dtype)), tables[0], tables[0])]
    for down in (*unet.downsamples, unet.bottleneck):
        fine, coarse = levels[-1], _coarser(levels[-1])
        entry = fine.around(2 * coarse.places, fine.within(coarse.places).amax(1))
        levels.append(coarse)
        tables.append(coarse.around(coarse.places, _count(coarse.places)))
        skipped.append(_block(down, skipped[-1], entry, tables[-1]))

    # The last block is half of all the work, and is needed only where a result is.
    rows = seen.at(wanted.places)
    skipped[0] = _with_zeros(skipped[0].index_select(0, rows))
    levels[0], tables[0] = wanted, wanted.around(wanted.places, _count(wanted.places))
    maps = skipped.pop()
    for up in unet.upsamples:
        coarse, fine, table = levels.pop(), levels[-1], tables[len(levels) - 1]
        risen = _transposed(up.transp_conv.conv.weight, maps, coarse, fine)
        maps = _block(up.conv_block, torch.cat([risen, skipped.pop()], 1), table, table)
    weight, bias = unet.output_block.parameters()
    return functional.linear(maps[:-1].float(), weight.flatten(1), bias)


def _count(places: torch.Tensor) -> torch.Tensor:
    return torch.arange(len(places), dtype=torch.int32, device=places.device)


def _with_zeros(maps: torch.Tensor) -> torch.Tensor:
    return functional.pad(maps, (0, 0, 0, 1))


def _coarser(cells: Cells) -> Cells:
    shape = [(side - 2) // 2 for side in cells.rows.shape]
    mask = torch.zeros(shape, dtype=torch.bool, device=cells.rows.device)
    return Cells.of(mask.index_put_(tuple(cells.places.T // 2), mask.new_ones(())))


def _block(block: Any, maps: torch.Tensor, entry: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
    for layer, table in ((block.conv1.conv, entry), (block.conv2.conv, own)):
        maps = functional.leaky_relu_(_convolved(layer, maps, table), block.leak)
    return maps


def _convolved(layer: Any, maps: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    weight = layer.weight.movedim(1, -1).flatten(1).T.contiguous().to(maps.dtype)
    step = _VALUES_AT_ONCE.get(maps.device.type, _DEVICE_VALUES_AT_ONCE) // len(weight) + 1
    result, bias = maps.new_empty(len(table) + 1, weight.shape[1]), layer.bias.to(maps.dtype)
    for rows, part in zip(table.split(step), result[:-1].split(step), strict=True):
        gathered = maps.index_select(0, rows.flatten()).view(len(rows), -1)
        torch.addmm(bias, gathered, weight, out=part)
    result[-1] = 0
    return result


def _transposed(
    weight: torch.Tensor, maps: torch.Tensor, coarse: Cells, fine: Cells
) -> torch.Tensor:
    width = weight.shape[1]
    children = (maps[:-1] @ weight.movedim(1, -1).flatten(1).to(maps.dtype)).view(-1, width)
    rows = coarse.at(fine.places // 2)
    for column in fine.places.T:
        rows = 2 * rows + column % 2
    return _with_zeros(children.index_select(0, rows))


def _against_surroundings(values: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    """As `FieldNetwork` has it, with the tile's faces repeated outward."""
    dims = 2 if table.shape[1] == 9 else 3
    intensity, middle = linear_intensity(values), table.shape[1] // 2
    peak = intensity.amax(1).clamp(min=0)
    sides = [table[:, middle + way * 3**axis] for axis in range(dims) for way in (-1, 1)]
    sides = [torch.where(rows == len(table), table[:, middle], rows) for rows in sides]
    for combine in (torch.maximum, torch.add):
        for before, after in zip(sides[::2], sides[1::2], strict=True):
            peak = combine(combine(peak.index_select(0, before), peak.index_select(0, after)), peak)
    return against_peak(intensity, peak / 3**dims)
