"""The UNet, in 2D and 3D, that every trained task uses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from gpurecon.imaging.intensity import Levels
from gpurecon.network.layers import PlainUNet, monai_unet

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

    def scale(self, levels: Levels) -> float:
        noise = self.noises * levels.noise + levels.unevenness
        return max(noise, self.signal_share * levels.signal) or 1.0

    def linear(self, image: torch.Tensor, levels: Levels) -> torch.Tensor:
        """Before the asinh."""
        scaled = (image - levels.background).div_(self.scale(levels))
        return scaled.nan_to_num_(0.0, 0.0, 0.0).clamp_(-1e4, 1e4)

    def __call__(self, image: torch.Tensor, levels: Levels) -> torch.Tensor:
        return asinh(self.linear(image, levels))


def asinh(values: torch.Tensor) -> torch.Tensor:
    """Written out, because torch has no vectorised one for the CPU."""
    size = values.abs()
    return torch.copysign((size * size).add_(1).sqrt_().add(size).log_(), values)


@dataclass(frozen=True)
class Output:
    """One of a network's results.

    Attributes
    ----------
    maps
        How many values it has at each place.
    is_fine
        Whether it has them for each voxel, or only for each cell of ``fold`` voxels a side.
    start
        Its value before training: for a probability, the logit of how often it holds.
    """

    maps: int = 1
    is_fine: bool = False
    start: float = 0.0


FIELD_ONLY = {"field": Output(is_fine=True, start=-3.5)}  # 3% of the voxels are near a neurite


class FieldNetwork(nn.Module):
    """MONAI's UNet without normalisation layers, so that a voxel does not depend on its tile.

    Called with (batch, 1, z, y, x) normalised images, it gives the logits of its first output, the
    distance field. Each side must be a multiple of `stride`. A 2D network takes no z.

    Parameters
    ----------
    channels
        Feature maps at each level.
    fold
        With 2, each 2 × 2 × 2 cell of voxels enters as eight channels and leaves the same way. No
        detail is lost, and the costly first level runs on an eighth of the positions.
    outputs
        What it predicts, by name.
    dims
        2 for planes, 3 for stacks.
    local_contrast
        Whether it also sees each voxel as a share of the brightest one nearby. That input is the
        same for a dim and a bright neurite, and linear where the other is logarithmic.
    hints
        How many numbers it is told about the whole image, such as the size of what it looks for.
    leak
        The slope of its rectifiers below zero.
    with_monai
        Without it, the same layers are built in plain torch, which saves seconds of imports.
    """

    def __init__(
        self,
        channels: Sequence[int] = (24, 48, 96),
        fold: int = 2,
        *,
        outputs: Mapping[str, Output] = FIELD_ONLY,
        dims: int = 3,
        local_contrast: bool = False,
        hints: int = 0,
        leak: float = 0.0,
        with_monai: bool = True,
    ) -> None:
        super().__init__()
        self.channels, self.fold, self.outputs = tuple(channels), fold, dict(outputs)
        self.dims, self.local_contrast, self.hints = dims, local_contrast, hints
        self.leak, self.normalisation = float(leak), Normalisation()
        self.extras: dict[str, Any] = {}  # what travels with it, such as a join model of its own
        self.widths = [out.maps * (fold**dims if out.is_fine else 1) for out in outputs.values()]
        layers = monai_unet if with_monai else PlainUNet
        inputs = fold**dims * (1 + local_contrast) + hints
        self.unet: Any = layers(dims, inputs, sum(self.widths), self.channels, leak)
        # Or the first steps only learn to say "nothing".
        for bias, output in zip(self.bias.data.split(self.widths), outputs.values(), strict=True):
            bias.fill_(output.start)

    @property
    def bias(self) -> nn.Parameter:
        """That of the last layer, for all outputs in turn."""
        *_, bias = self.unet.output_block.parameters()
        return bias

    @property
    def stride(self) -> int:
        """Voxels between positions of the coarsest level."""
        return self.fold * 2 ** (len(self.channels) - 1)

    def place(self, device: torch.device) -> None:
        """Move to ``device``, with channels last: the layout in which convolutions are fastest."""
        layout = torch.channels_last_3d if self.dims == 3 else torch.channels_last
        self.to(device=device, memory_format=layout)  # type: ignore[call-overload]

    def forward(
        self, images: torch.Tensor, *, all_outputs: bool = False, hints: torch.Tensor | None = None
    ) -> Any:
        """With ``all_outputs``, a dictionary of (batch, maps, z, y, x) tensors.

        ``hints`` are (batch, hints), and 0 by default.
        """
        cells = self._folded(images)
        if self.local_contrast:
            cells = torch.cat([cells, self._against_surroundings(cells)], -1)
        if self.hints:
            told = cells.new_zeros(len(cells), self.hints) if hints is None else hints
            told = told.reshape(len(cells), *[1] * self.dims, -1).expand(*cells.shape[:-1], -1)
            cells = torch.cat([cells, told], -1)
        parts = self.unet(cells.movedim(-1, 1)).split(self.widths, 1)
        results = {
            name: self._unfolded(part) if output.is_fine else part
            for (name, output), part in zip(self.outputs.items(), parts, strict=True)
        }
        return results if all_outputs else next(iter(results.values()))

    def _folded(self, images: torch.Tensor) -> torch.Tensor:
        """(batch, z, y, x, voxels of a cell)"""
        grid = [side // self.fold for side in images.shape[2:]]
        split = images.reshape(len(images), *(n for side in grid for n in (side, self.fold)))
        order = (0, *range(1, split.ndim, 2), *range(2, split.ndim, 2))
        return split.permute(order).reshape(len(images), *grid, -1)

    def _unfolded(self, cells: torch.Tensor) -> torch.Tensor:
        batch, _, *grid = cells.shape
        split = cells.reshape(batch, -1, *[self.fold] * self.dims, *grid)
        pairs = (axis for n in range(2, 2 + self.dims) for axis in (n + self.dims, n))
        return split.permute(0, 1, *pairs).reshape(batch, -1, *(self.fold * n for n in grid))

    def _against_surroundings(self, cells: torch.Tensor) -> torch.Tensor:
        """Intensity over the local maximum, of about two cells each way, and at most 3."""
        growth = cells.exp()
        intensity = (growth - 1 / growth) / 2  # sinh, which undoes the normalisation
        return against_peak(intensity, nearby_peak(intensity.amax(-1)))


def nearby_peak(peak: torch.Tensor) -> torch.Tensor:
    """From the (batch, z, y, x) peak of each cell: the mean of the maxima around it."""
    peak = peak.clamp(min=0)
    for combine in (torch.maximum, torch.add):
        for axis in range(1, peak.ndim):
            size = peak.shape[axis]
            ends = peak.narrow(axis, 0, 1), peak, peak.narrow(axis, size - 1, 1)
            padded = torch.cat(ends, axis)
            peak = combine(
                combine(padded.narrow(axis, 0, size), padded.narrow(axis, 2, size)), peak
            )
    return peak / 3 ** (peak.ndim - 1)


def against_peak(intensity: torch.Tensor, peak: torch.Tensor) -> torch.Tensor:
    return (3 * intensity / (peak[..., None] + 1)).clamp_(-3, 3)
