"""The UNet3D that turns an image into a distance field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from gpurecon.imaging.intensity import Levels

__all__ = ["FieldNetwork"]


@dataclass(frozen=True)
class Normalisation:
    """Grey values to network input: asinh((value - background) / scale).

    The scale is ``noises`` times the noise plus the background's unevenness, and at least
    ``signal_share`` of the signal, so that specks in a clean image stay small. The curve is linear
    for faint neurites and logarithmic for somas, so neither needs clipping.
    """

    noises: float = 3.0
    signal_share: float = 0.2

    def __call__(self, image: torch.Tensor, levels: Levels) -> torch.Tensor:
        scale = self.noises * levels.noise + levels.unevenness
        scale = max(scale, self.signal_share * levels.signal)
        scaled = torch.nan_to_num((image - levels.background) / (scale or 1.0), 0.0, 0.0, 0.0)
        # asinh, written out because torch has no vectorised one for the CPU
        size = scaled.abs().clamp(max=1e4)
        return torch.copysign(torch.log(size + torch.sqrt(size * size + 1)), scaled)


class FieldNetwork(nn.Module):
    """MONAI's UNet3D without normalisation layers, so that a voxel does not depend on its tile.

    Parameters
    ----------
    channels
        Feature maps at each level.
    fold
        With 2, each 2 × 2 × 2 cell of voxels enters as eight channels and leaves the same way. No
        detail is lost, and the costly first level runs on an eighth of the positions.

    Maps (batch, 1, z, y, x) normalised images to the logits of their distance fields. Each side
    must be a multiple of `stride`.
    """

    def __init__(self, channels: tuple[int, ...] = (24, 48, 96), fold: int = 2) -> None:
        from monai.networks.nets import DynUNet  # seconds to import

        super().__init__()
        self.channels, self.fold = tuple(channels), fold
        self.normalisation = Normalisation()
        halvings = [2] * (len(channels) - 1)
        self.unet = DynUNet(
            spatial_dims=3,
            in_channels=fold**3,
            out_channels=fold**3,
            kernel_size=[3] * len(channels),
            strides=[1, *halvings],
            upsample_kernel_size=halvings,
            filters=channels,
            norm_name="",
            act_name=("relu", {"inplace": True}),
        )
        for layer in self.unet.modules():
            if isinstance(layer, nn.Conv3d) and layer.bias is None:
                layer.bias = nn.Parameter(torch.zeros(layer.out_channels))
        # Start at the share of foreground, or the first steps only learn to say "nothing".
        *_, output_bias = self.unet.output_block.parameters()
        nn.init.constant_(output_bias, float(np.log(0.03)))

    @property
    def stride(self) -> int:
        """Voxels between positions of the coarsest level."""
        return self.fold * 2 ** (len(self.channels) - 1)

    def place(self, device: torch.device) -> None:
        """Move to ``device``, with channels last: the layout in which convolutions are fastest."""
        self.to(device=device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        batch, fold = len(images), self.fold
        z, y, x = (side // fold for side in images.shape[2:])
        cells = images.reshape(batch, z, fold, y, fold, x, fold).permute(0, 1, 3, 5, 2, 4, 6)
        channels_last = cells.reshape(batch, z, y, x, fold**3).permute(0, 4, 1, 2, 3)
        logits = self.unet(channels_last).permute(0, 2, 3, 4, 1)
        logits = logits.reshape(batch, z, y, x, fold, fold, fold).permute(0, 1, 4, 2, 5, 3, 6)
        return logits.reshape(images.shape)
