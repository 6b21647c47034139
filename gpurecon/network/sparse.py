"""The UNet's forward pass on selected supervoxels, at a cost in proportion to their number.

It mirrors `layers.PlainUNet` layer by layer, and reads the same weights. Each level's features are
a *feature matrix*: a row for each selected position, then a zero row and a background row, as
`supervoxels` describes. A convolution gathers its neighbours' rows and multiplies matrices.

With every supervoxel selected, the result equals the dense one up to rounding. Otherwise it is an
approximation, in which background takes the place of everything that was not selected. Only the
finest level differs: there, a neighbour that was not selected repeats its brick's edge.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import torch
from torch.nn import functional

from gpurecon.network.supervoxels import Bricks, max_pool_by_two
from gpurecon.network.unet import FieldNetwork
from gpurecon.network.winograd import convolve_bricks, values_per_chunk
from gpurecon.runtime.devices import large_empty


def sparse_outputs(
    network: FieldNetwork, inputs: torch.Tensor, bricks: Bricks, is_background: torch.Tensor
) -> torch.Tensor:
    """Run the network's layers on the n supervoxels in ``bricks``.

    Parameters
    ----------
    network
        Supplies the weights.
    inputs
        (n, input channels), in the order of `Bricks.positions`. Their type sets the precision.
    bricks
        The selected supervoxels.
    is_background
        (n,): the rows that are away from the foreground, and were selected only to fill a brick.
        The mean of their features becomes the background row, which is 0 if there are none.

    Returns
    -------
    (n, output channels) float32: all outputs side by side, as `FieldNetwork.widths` lists them.
    """
    unet: Any = network.unet
    bricks = replace(bricks, replicates_edges=True)
    # The padding appends the zero row and a placeholder for the background row.
    features = _conv_block(unet.input_block, functional.pad(inputs, (0, 0, 0, 2)), bricks)
    background_weights = is_background / is_background.sum().clamp(min=1)
    features[-1] = background_weights @ features[:-2].float()

    # The encoder. Each level's bricks and features are stacked up for the skip connections.
    level_bricks = [bricks]
    level_features = [features]
    for block in (*unet.downsamples, unet.bottleneck):
        fine = level_bricks[-1]
        has_children = max_pool_by_two(fine.mask)
        coarse = Bricks.covering(has_children)
        # The strided convolution runs only where the finer level has features. The remaining
        # positions of the coarse bricks get the background.
        computed = has_children.nonzero()
        features = _strided_conv(
            block.conv1.conv, block.leak, level_features[-1], fine.downsampling_rows(computed)
        )
        features = _feature_matrix(features, coarse.indices_in(computed), background=features[-1])
        level_features.append(
            convolve_bricks(features, coarse.halo_rows, coarse.side, block.conv2.conv, block.leak)
        )
        level_bricks.append(coarse)

    # The decoder takes them off again, from the coarsest level to the finest.
    features = level_features.pop()
    for up in unet.upsamples:
        coarse = level_bricks.pop()
        fine = level_bricks[-1]
        features = _upsample_and_concatenate(
            skip=level_features.pop(),
            parents=features[fine.parent_rows(coarse)],
            background=features[-1],
            weight=up.transp_conv.conv.weight,
            fine=fine,
        )
        features = _conv_block(up.conv_block, features, fine)
    weight, bias = unet.output_block.parameters()  # a convolution of size 1
    return functional.linear(features[:-2].float(), weight.flatten(1), bias)


def _conv_block(block: Any, features: torch.Tensor, bricks: Bricks) -> torch.Tensor:
    """Apply a block's two convolutions of stride 1, with their activations, to a feature matrix."""
    for layer in (block.conv1.conv, block.conv2.conv):
        features = convolve_bricks(features, bricks.halo_rows, bricks.side, layer, block.leak)
    return features


def _strided_conv(
    layer: Any, leak: float, features: torch.Tensor, input_rows: torch.Tensor
) -> torch.Tensor:
    """Apply a downsampling convolution and its leaky ReLU, as a gather and a product (im2col).

    ``input_rows`` is (p, 3 ** dims): the rows of ``features`` that each of p outputs reads. The
    result is (p + 1, channels), and its last row is the output for pure background.
    """
    background_row = len(features) - 1
    input_rows = functional.pad(input_rows, (0, 0, 0, 1), value=background_row)
    # (out, in, 3, 3, 3) becomes (3 ** dims × in, out), to match the gathered rows laid end to end.
    weight = layer.weight.movedim(1, -1).flatten(1).T.contiguous().to(features.dtype)
    bias = layer.bias.to(features.dtype)
    step = values_per_chunk(features.device) // len(weight) + 1
    result = large_empty((len(input_rows), weight.shape[1]), features)
    buffer = large_empty((input_rows[:step].numel(), features.shape[1]), features)
    for rows, chunk in zip(input_rows.split(step), result.split(step), strict=True):
        gathered = torch.index_select(features, 0, rows.flatten(), out=buffer[: rows.numel()])
        torch.addmm(bias, gathered.view(len(rows), -1), weight, out=chunk)
    return functional.leaky_relu_(result, leak)


def _feature_matrix(
    source: torch.Tensor, rows: torch.Tensor, background: torch.Tensor
) -> torch.Tensor:
    """Return ``source[rows]``, followed by a zero row and the ``background`` row."""
    matrix = large_empty((len(rows) + 2, source.shape[1]), source)
    torch.index_select(source, 0, rows, out=matrix[:-2])
    matrix[-2] = 0
    matrix[-1] = background
    return matrix


def _upsample_and_concatenate(
    skip: torch.Tensor,
    parents: torch.Tensor,
    background: torch.Tensor,
    weight: torch.Tensor,
    fine: Bricks,
) -> torch.Tensor:
    """Apply a transposed convolution of size and stride 2, and append the skip connection.

    Parameters
    ----------
    skip
        (n + 2, channels): the encoder's feature matrix at the fine level.
    parents
        (side / 2, side / 2, side / 2, m, coarse channels): the features at `Bricks.parent_rows`.
    background
        (coarse channels,): the coarse level's background row.
    weight
        (coarse channels, channels, 2, 2, 2).
    fine
        The m bricks of the fine level.

    Returns
    -------
    (n + 2, 2 × channels): a feature matrix with the upsampled channels first.
    """
    channels = skip.shape[1]
    result = large_empty((len(skip), 2 * channels), skip)
    # (2, 2, 2, coarse channels, channels): one matrix for each of a parent's children.
    matrices = weight.movedim((0, 1), (-2, -1)).contiguous().to(skip.dtype)
    offsets = itertools.product(range(fine.side), repeat=len(fine.shape))
    rows_by_offset = result[:-2, :channels].split(len(fine.corners))  # each is (m, channels)
    for offset, rows in zip(offsets, rows_by_offset, strict=True):
        parent = tuple(coordinate // 2 for coordinate in offset)
        child = tuple(coordinate % 2 for coordinate in offset)
        torch.mm(parents[parent], matrices[child], out=rows)
    result[-2] = 0
    result[-1, :channels] = background @ matrices.flatten(0, -3).mean(0)  # the children's mean
    result[:, channels:] = skip
    return result
