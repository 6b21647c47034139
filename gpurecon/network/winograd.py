"""A convolution of three cells a side on small blocks, by minimal filtering (Lavin and Gray 2016).

In 3D, blocks of two cells a side take 8 products a cell in place of 27, and those of four take 3.4.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache, reduce

import numpy as np
import torch
from torch.nn import functional

from gpurecon.runtime.devices import large_empty

_POINTS = {2: (0, 1, -1), 4: (0, 1, -1, 2, -0.5)}  # these keep the rounding errors small
# Gathered values in one step: within a processor's cache, and enough to fill a GPU.
_VALUES_A_THREAD, _DEVICE_VALUES = 1 << 19, 1 << 25
_LEAST_BLOCKS = 24  # in one step, or reading the weights takes longer than using them


def convolved(
    maps: torch.Tensor, table: torch.Tensor, side: int, layer: torch.nn.Module, leak: float
) -> torch.Tensor:
    """A layer and its rectifier on m blocks, as (side ** dims × m + 2, maps).

    ``table`` holds the ((side + 2) ** dims, m) rows of ``maps`` in and around each block. The
    last two rows of ``maps`` and of the result are zeros, and those of an even background.
    """
    weight, bias = layer.parameters()
    (outputs, inputs), dims, (places, count) = weight.shape[:2], weight.ndim - 2, table.shape
    forth, back, of_weights = _transforms(side, dims, maps.device)
    forth, back = forth.to(maps.dtype), back.to(maps.dtype)
    weights = of_weights @ weight.flatten(2).permute(2, 1, 0).flatten(1)
    weights, offsets = weights.view(places, inputs, outputs).to(maps.dtype), bias.to(maps.dtype)
    at_one = sum((side + 2) ** axis for axis in range(dims))  # which all results take once
    result = large_empty((side**dims * count + 2, outputs), maps)
    result[-2], result[-1] = 0, on_even_background(maps[-1], layer, leak)
    step = max(values_at_once(maps.device) // (places * inputs), _LEAST_BLOCKS)
    parts = result[:-2].view(side**dims, -1).split(step * outputs, 1)
    spare = _Spare(maps, places * min(step, count) * max(inputs, outputs))
    for rows, part in zip(table.split(step, 1), parts, strict=True):
        values = torch.index_select(maps, 0, rows.flatten(), out=spare(rows.numel(), inputs))
        values = _along_axes(forth, values, dims, spare).view(places, -1, inputs)
        values = torch.bmm(values, weights, out=spare(*rows.shape, outputs))
        values[at_one] += offsets
        values = _along_axes(back, values, dims, spare)
        part.copy_(functional.leaky_relu_(values, leak).view(part.shape))
    return result


class _Spare:
    """Two buffers in turn. New memory for each step would cost as much as the step."""

    def __init__(self, like: torch.Tensor, size: int) -> None:
        self.buffers = itertools.cycle(large_empty((2, size), like))

    def __call__(self, *shape: int) -> torch.Tensor:
        return next(self.buffers)[: math.prod(shape)].view(shape)


def on_even_background(maps: torch.Tensor, layer: torch.nn.Module, leak: float) -> torch.Tensor:
    """A layer and its rectifier where all cells have the same ``maps``."""
    weight, bias = layer.parameters()
    return functional.leaky_relu(weight.sum([*range(2, weight.ndim)]) @ maps.float() + bias, leak)


def _along_axes(
    matrix: torch.Tensor, values: torch.Tensor, dims: int, spare: _Spare
) -> torch.Tensor:
    for done in (len(matrix) ** axis for axis in range(dims)):
        values = values.view(done, matrix.shape[1], -1)
        result = spare(done, len(matrix), values.shape[2])
        values = torch.bmm(matrix.expand(done, -1, -1), values, out=result)
    return values


def values_at_once(device: torch.device) -> int:
    return _VALUES_A_THREAD * torch.get_num_threads() if device.type == "cpu" else _DEVICE_VALUES


@lru_cache(maxsize=8)
def _transforms(side: int, dims: int, device: torch.device) -> list[torch.Tensor]:
    """Toom and Cook's: polynomials are multiplied at a few points, and at infinity."""

    def at_points(terms: int) -> np.ndarray:
        return np.vstack([np.vander(_POINTS[side], terms, True), np.eye(terms)[-1]])

    forth, back = np.linalg.inv(at_points(side + 2)).T, at_points(side).T
    matrices = forth, back, reduce(np.kron, [at_points(3)] * dims)
    return [torch.from_numpy(np.ascontiguousarray(m, np.float32)).to(device) for m in matrices]
