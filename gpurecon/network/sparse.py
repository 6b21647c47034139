"""The UNet on a few cells of a tile, at a cost that grows with their number alone.

Each level holds its cells as the rows of one matrix. Where a neighbour was left out, the background
stands in for it. With all cells, the result is the network's.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import torch
from torch.nn import functional

from gpurecon.network.supervoxels import Cells, cell_maxima
from gpurecon.network.unet import FieldNetwork
from gpurecon.network.winograd import convolved, values_at_once
from gpurecon.runtime.devices import large_empty


def sparse_outputs(
    network: FieldNetwork, values: torch.Tensor, cells: Cells, is_plain: torch.Tensor
) -> torch.Tensor:
    """All float32 maps for each row of ``cells``, from the network's inputs there.

    ``is_plain`` marks the rows that show the background.
    """
    unet: Any = network.unet
    cells = replace(cells, has_plain_rims=True)
    maps = _block(unet.input_block, functional.pad(values, (0, 0, 0, 2)), cells)
    maps[-1] = (is_plain / is_plain.sum().clamp(min=1)) @ maps[:-2].float()
    levels, skipped = [cells], [maps]
    for down in (*unet.downsamples, unet.bottleneck):
        has_finer = cell_maxima(levels[-1].mask)
        coarse, entered = Cells.covering(has_finer), has_finer.nonzero()
        maps = _strided(down.conv1.conv, down.leak, skipped[-1], levels[-1].around(entered))
        maps = _rows(maps, coarse.among(entered), maps[-1])
        skipped.append(convolved(maps, coarse.table, coarse.side, down.conv2.conv, down.leak))
        levels.append(coarse)

    maps = skipped.pop()
    for up in unet.upsamples:
        coarse, fine = levels.pop(), levels[-1]
        parents = maps[fine.parents(coarse)], maps[-1]
        maps = _risen_beside(skipped.pop(), *parents, up.transp_conv.conv.weight, fine)
        del parents
        maps = _block(up.conv_block, maps, fine)
    weight, bias = unet.output_block.parameters()
    return functional.linear(maps[:-2].float(), weight.flatten(1), bias)


def _rows(maps: torch.Tensor, rows: torch.Tensor, background: torch.Tensor) -> torch.Tensor:
    """With a row of zeros and the background's last."""
    chosen = large_empty((len(rows) + 2, maps.shape[1]), maps)
    torch.index_select(maps, 0, rows, out=chosen[:-2])
    chosen[-2], chosen[-1] = 0, background
    return chosen


def _block(block: Any, maps: torch.Tensor, cells: Cells) -> torch.Tensor:
    for layer in (block.conv1.conv, block.conv2.conv):
        maps = convolved(maps, cells.table, cells.side, layer, block.leak)
    return maps


def _strided(layer: Any, leak: float, maps: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    """With the background's row last."""
    table = functional.pad(table, (0, 0, 0, 1), value=len(maps) - 1)
    weight = layer.weight.movedim(1, -1).flatten(1).T.contiguous().to(maps.dtype)
    step = values_at_once(maps.device) // len(weight) + 1
    result, bias = large_empty((len(table), weight.shape[1]), maps), layer.bias.to(maps.dtype)
    spare = large_empty((table[:step].numel(), maps.shape[1]), maps)
    for rows, part in zip(table.split(step), result.split(step), strict=True):
        gathered = torch.index_select(maps, 0, rows.flatten(), out=spare[: rows.numel()])
        torch.addmm(bias, gathered.view(len(rows), -1), weight, out=part)
    return functional.leaky_relu_(result, leak)


def _risen_beside(
    skip: torch.Tensor,
    parents: torch.Tensor,
    background: torch.Tensor,
    weight: torch.Tensor,
    fine: Cells,
) -> torch.Tensor:
    """The transposed convolution of `Cells.parents`, and then the maps of the same level."""
    width, count = skip.shape[1], len(fine.corners)
    both = large_empty((len(skip), 2 * width), skip)
    matrices = weight.movedim((0, 1), (-2, -1)).contiguous().to(skip.dtype)
    places = itertools.product(range(fine.side), repeat=len(fine.shape))
    for place, part in zip(places, both[:-2, :width].split(count), strict=True):
        halves, rests = zip(*(divmod(step, 2) for step in place), strict=True)
        torch.mm(parents[halves], matrices[rests], out=part)
    both[-2], both[-1, :width] = 0, background @ matrices.flatten(0, -3).mean(0)
    both[:, width:] = skip
    return both
