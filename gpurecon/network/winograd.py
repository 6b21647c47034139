"""A convolution of size 3 on small bricks, by Winograd's minimal filtering (Lavin and Gray 2016).

In one dimension, the outputs for a brick are Aᵀ [(G g) ⊙ (Bᵀ d)], where g is the kernel, d is the
brick with its halo, and ⊙ multiplies element by element. In more dimensions the three transforms
are applied along each axis. In 3D this takes (side + 2)³ / side³ products for each output and pair
of channels: 8 for bricks of side 2 and 3.4 for side 4, where a direct convolution takes 27.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache, reduce

import numpy as np
import torch
from torch.nn import functional

from gpurecon.runtime.devices import large_empty

# The interpolation points for each side of brick. These keep the rounding errors small. The second
# must be 1, because `convolve_bricks` adds the bias there.
_POINTS = {2: (0, 1, -1), 4: (0, 1, -1, 2, -0.5)}

# The sizes of the chunks in which work is done. They are empirical.
_CHUNK_VALUES_PER_THREAD = 1 << 19  # fits a processor's cache
_CHUNK_VALUES_ON_GPU = 1 << 25  # enough to keep a GPU busy
_MIN_CHUNK_BRICKS = 24  # with fewer, reading the weights takes longer than using them


def convolve_bricks(
    features: torch.Tensor, halo_rows: torch.Tensor, side: int, layer: torch.nn.Module, leak: float
) -> torch.Tensor:
    """Apply a convolution of size 3 and stride 1, and then a leaky ReLU, to m bricks.

    Parameters
    ----------
    features
        (m × side ** dims + 2, input channels): a feature matrix, as `supervoxels` describes. It
        ends with the zero row and the background row.
    halo_rows
        ((side + 2) ** dims, m): the rows in and around each brick, from `Bricks.halo_rows`.
    side
        The side of the bricks: 2 or 4.
    layer
        The ``Conv2d`` or ``Conv3d`` whose weight and bias are used.
    leak
        The slope of the leaky ReLU below zero.

    Returns
    -------
    A feature matrix with the same rows, and the layer's output channels.
    """
    weight, bias = layer.parameters()
    out_channels, in_channels = weight.shape[:2]
    dims = weight.ndim - 2
    points, brick_count = halo_rows.shape  # a transformed brick has as many points as it reads
    input_transform, output_transform, kernel_transform = _transforms(side, dims, features.device)
    input_transform = input_transform.to(features.dtype)
    output_transform = output_transform.to(features.dtype)
    # G g, as one (in, out) matrix for each point.
    kernels = kernel_transform @ weight.flatten(2).permute(2, 1, 0).flatten(1)
    kernels = kernels.view(points, in_channels, out_channels).to(features.dtype)
    # Aᵀ adds the value at the point (1, 1, 1) once to every output, so the bias can be added there.
    bias_point = sum((side + 2) ** axis for axis in range(dims))
    point_bias = bias.to(features.dtype)

    result = large_empty((side**dims * brick_count + 2, out_channels), features)
    result[-2] = 0
    result[-1] = _convolve_uniform(features[-1], layer, leak)
    step = max(values_per_chunk(features.device) // (points * in_channels), _MIN_CHUNK_BRICKS)
    # Each chunk is a (side ** dims, bricks × out) view of the result, for up to `step` bricks.
    chunks = result[:-2].view(side**dims, -1).split(step * out_channels, 1)
    buffer_size = points * min(step, brick_count) * max(in_channels, out_channels)
    buffers = _DoubleBuffer(features, buffer_size)
    for rows, chunk in zip(halo_rows.split(step, 1), chunks, strict=True):
        gathered = buffers.take(rows.numel(), in_channels)
        values = torch.index_select(features, 0, rows.flatten(), out=gathered)  # d
        values = _transform_each_axis(input_transform, values, dims, buffers)  # Bᵀ d
        values = values.view(points, -1, in_channels)
        # The product with G g also sums over the input channels: (points, bricks, out).
        values = torch.bmm(values, kernels, out=buffers.take(*rows.shape, out_channels))
        values[bias_point] += point_bias
        values = _transform_each_axis(output_transform, values, dims, buffers)  # Aᵀ [...]
        chunk.copy_(functional.leaky_relu_(values, leak).view(chunk.shape))
    return result


def values_per_chunk(device: torch.device) -> int:
    """Return how many values a chunked loop should handle in one step on ``device``."""
    if device.type == "cpu":
        return _CHUNK_VALUES_PER_THREAD * torch.get_num_threads()
    return _CHUNK_VALUES_ON_GPU


class _DoubleBuffer:
    """Two scratch buffers that alternate, so that each step reads one and writes the other.

    Allocating new memory for each step would take as long as the step itself.
    """

    def __init__(self, like: torch.Tensor, size: int) -> None:
        self.buffers = itertools.cycle(large_empty((2, size), like))

    def take(self, *shape: int) -> torch.Tensor:
        """Return an uninitialised tensor, which shares memory with the one from two calls ago."""
        return next(self.buffers)[: math.prod(shape)].view(shape)


def _convolve_uniform(features: torch.Tensor, layer: torch.nn.Module, leak: float) -> torch.Tensor:
    """Apply a convolution and its leaky ReLU where all positions have the same (in,) features."""
    weight, bias = layer.parameters()
    kernel_sums = weight.sum([*range(2, weight.ndim)])  # (out, in)
    return functional.leaky_relu(kernel_sums @ features.float() + bias, leak)


def _transform_each_axis(
    matrix: torch.Tensor, values: torch.Tensor, dims: int, buffers: _DoubleBuffer
) -> torch.Tensor:
    """Multiply by an (a, b) ``matrix`` along each of the ``dims`` leading axes of ``values``.

    In memory, ``values`` is (b, b, b, rest) and the result is (a, a, a, rest).
    """
    new_size, old_size = matrix.shape
    for axis in range(dims):
        batch = new_size**axis  # the axes that are already transformed
        values = values.view(batch, old_size, -1)
        result = buffers.take(batch, new_size, values.shape[2])
        values = torch.bmm(matrix.expand(batch, -1, -1), values, out=result)
    return values


@lru_cache(maxsize=8)
def _transforms(side: int, dims: int, device: torch.device) -> list[torch.Tensor]:
    """Return the float32 matrices Bᵀ, Aᵀ and G, by the Toom–Cook construction.

    Bᵀ is (side + 2, side + 2) and Aᵀ is (side, side + 2), each for one axis. G is
    ((side + 2) ** dims, 3 ** dims), for all axes at once.
    """

    def evaluation_matrix(terms: int) -> np.ndarray:
        """Map a polynomial's coefficients to its values at `_POINTS` and at infinity."""
        at_points = np.vander(_POINTS[side], terms, increasing=True)
        at_infinity = np.eye(terms)[-1]  # the leading coefficient
        return np.vstack([at_points, at_infinity])

    input_transform = np.linalg.inv(evaluation_matrix(side + 2)).T
    output_transform = evaluation_matrix(side).T
    kernel_transform = reduce(np.kron, [evaluation_matrix(3)] * dims)
    matrices = input_transform, output_transform, kernel_transform
    return [torch.from_numpy(np.ascontiguousarray(m, np.float32)).to(device) for m in matrices]
