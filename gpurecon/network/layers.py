"""The UNet's layers: MONAI's to train with, and a twin in plain torch, which imports at once."""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Sequence

import torch
from torch import nn
from torch.nn import functional


def monai_unet(
    dims: int, inputs: int, outputs: int, channels: Sequence[int], leak: float
) -> nn.Module:
    """`DynUNet` with biases in place of its normalisation layers."""
    from monai.networks.nets import DynUNet  # seconds to import

    halvings = [2] * (len(channels) - 1)
    unet = DynUNet(
        spatial_dims=dims,
        in_channels=inputs,
        out_channels=outputs,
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
    """Computes what `monai_unet` does, from weights with the same names."""

    def __init__(
        self, dims: int, inputs: int, outputs: int, channels: Sequence[int], leak: float
    ) -> None:
        super().__init__()
        steps = list(itertools.pairwise(channels))
        *downs, bottom = (_Block(dims, fine, coarse, 2, leak) for fine, coarse in steps)
        ups = [_Up(dims, coarse, fine, leak) for fine, coarse in reversed(steps)]
        self.input_block = _Block(dims, inputs, channels[0], 1, leak)
        self.downsamples, self.bottleneck = nn.ModuleList(downs), bottom
        self.upsamples = nn.ModuleList(ups)
        self.output_block = _named(_named(_convolution(dims)(channels[0], outputs, 1)))
        levels: nn.Module = bottom
        for down, up in zip(reversed([self.input_block, *downs]), ups, strict=True):
            levels = _Level(down, levels, up)
        self.skip_layers = levels

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        return self.output_block(self.skip_layers(maps))


class _Block(nn.Module):
    def __init__(self, dims: int, inputs: int, outputs: int, stride: int, leak: float) -> None:
        super().__init__()
        self.leak = leak
        self.conv1 = _named(_convolution(dims)(inputs, outputs, 3, stride, 1))
        self.conv2 = _named(_convolution(dims)(outputs, outputs, 3, 1, 1))

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        maps = functional.leaky_relu_(self.conv1(maps), self.leak)
        return functional.leaky_relu_(self.conv2(maps), self.leak)


class _Up(nn.Module):
    def __init__(self, dims: int, inputs: int, outputs: int, leak: float) -> None:
        super().__init__()
        transposed = {2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}[dims]
        self.transp_conv = _named(transposed(inputs, outputs, 2, 2, bias=False))
        self.conv_block = _Block(dims, 2 * outputs, outputs, 1, leak)

    def forward(self, coarse: torch.Tensor, skipped: torch.Tensor) -> torch.Tensor:
        return self.conv_block(torch.cat([self.transp_conv(coarse), skipped], 1))


class _Level(nn.Module):
    def __init__(self, down: nn.Module, below: nn.Module, up: nn.Module) -> None:
        super().__init__()
        self.downsample, self.next_layer, self.upsample = down, below, up

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        skipped = self.downsample(maps)
        return self.upsample(self.next_layer(skipped), skipped)


def _convolution(dims: int) -> type[nn.Conv2d | nn.Conv3d]:
    return nn.Conv3d if dims == 3 else nn.Conv2d


def _named(layer: nn.Module) -> nn.Module:
    return nn.Sequential(OrderedDict(conv=layer))
