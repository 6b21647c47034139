"""The UNet's layers, in two equivalent forms that load each other's weights.

Training uses MONAI's `DynUNet`. Inference uses `PlainUNet`, because MONAI takes seconds to import.
The attribute names here (``conv1``, ``transp_conv``, ``skip_layers`` and so on) are MONAI's. They
are the keys of the weights in every checkpoint, and `sparse` reads the layers by them.
"""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Sequence

import torch
from torch import nn
from torch.nn import functional


def monai_unet(
    dims: int, in_channels: int, out_channels: int, channels: Sequence[int], leak: float
) -> nn.Module:
    """Build MONAI's `DynUNet`, with biases in place of its normalisation layers.

    ``channels`` are the feature maps of each level, and ``leak`` is the leaky ReLUs' slope below 0.
    """
    from monai.networks.nets import DynUNet  # seconds to import

    halvings = [2] * (len(channels) - 1)
    unet = DynUNet(
        spatial_dims=dims,
        in_channels=in_channels,
        out_channels=out_channels,
        kernel_size=[3] * len(channels),
        strides=[1, *halvings],
        upsample_kernel_size=halvings,
        filters=channels,
        norm_name="",
        act_name=("leakyrelu", {"inplace": True, "negative_slope": leak}),
    )
    for layer in unet.modules():
        if isinstance(layer, nn.Conv2d | nn.Conv3d) and layer.bias is None:
            layer.bias = nn.Parameter(torch.zeros(layer.out_channels))
    return unet


class PlainUNet(nn.Module):
    """The network that `monai_unet` builds, in plain torch and with the same names for weights.

    It maps (batch, in_channels, z, y, x) to (batch, out_channels, z, y, x). Each level of the
    encoder is a `_ConvBlock`, each of the decoder an `_UpBlock`, and a convolution of size 1
    comes last.
    """

    def __init__(
        self, dims: int, in_channels: int, out_channels: int, channels: Sequence[int], leak: float
    ) -> None:
        super().__init__()
        channel_pairs = list(itertools.pairwise(channels))
        *downs, bottom = (_ConvBlock(dims, fine, coarse, 2, leak) for fine, coarse in channel_pairs)
        ups = [_UpBlock(dims, coarse, fine, leak) for fine, coarse in reversed(channel_pairs)]
        self.input_block = _ConvBlock(dims, in_channels, channels[0], 1, leak)
        self.downsamples = nn.ModuleList(downs)
        self.bottleneck = bottom
        self.upsamples = nn.ModuleList(ups)
        last_layer = _conv_class(dims)(channels[0], out_channels, 1)
        self.output_block = _wrap_as_conv(_wrap_as_conv(last_layer))  # MONAI nests it twice
        # As in MONAI, the same blocks are also nested from the bottleneck outwards, to be run.
        nested: nn.Module = bottom
        for down, up in zip(reversed([self.input_block, *downs]), ups, strict=True):
            nested = _SkipLevel(down, nested, up)
        self.skip_layers = nested

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.output_block(self.skip_layers(features))


class _ConvBlock(nn.Module):
    """Two convolutions of size 3, each with a leaky ReLU. Only the first has the ``stride``."""

    def __init__(
        self, dims: int, in_channels: int, out_channels: int, stride: int, leak: float
    ) -> None:
        super().__init__()
        self.leak = leak
        self.conv1 = _wrap_as_conv(_conv_class(dims)(in_channels, out_channels, 3, stride, 1))
        self.conv2 = _wrap_as_conv(_conv_class(dims)(out_channels, out_channels, 3, 1, 1))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        features = functional.leaky_relu_(self.conv1(features), self.leak)
        return functional.leaky_relu_(self.conv2(features), self.leak)


class _UpBlock(nn.Module):
    """Doubles the resolution, appends the skip connection, and applies a `_ConvBlock`."""

    def __init__(self, dims: int, in_channels: int, out_channels: int, leak: float) -> None:
        super().__init__()
        transposed = {2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}[dims]
        self.transp_conv = _wrap_as_conv(transposed(in_channels, out_channels, 2, 2, bias=False))
        self.conv_block = _ConvBlock(dims, 2 * out_channels, out_channels, 1, leak)

    def forward(self, coarse: torch.Tensor, skip: torch.Tensor) -> torch.Tensor:
        return self.conv_block(torch.cat([self.transp_conv(coarse), skip], 1))


class _SkipLevel(nn.Module):
    """One level of the U: its encoder block, all coarser levels, and then its decoder block."""

    def __init__(self, down: nn.Module, below: nn.Module, up: nn.Module) -> None:
        super().__init__()
        self.downsample = down
        self.next_layer = below
        self.upsample = up

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        skip = self.downsample(features)
        return self.upsample(self.next_layer(skip), skip)


def _conv_class(dims: int) -> type[nn.Conv2d | nn.Conv3d]:
    return nn.Conv3d if dims == 3 else nn.Conv2d


def _wrap_as_conv(layer: nn.Module) -> nn.Module:
    """Nest a layer under the name ``conv``, as MONAI does, to give its weights the same keys."""
    return nn.Sequential(OrderedDict(conv=layer))
