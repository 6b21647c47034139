"""The UNet, in 2D and 3D, that every trained task uses, and the normalisation of its input.

`FieldNetwork` builds the input channels and names the outputs. The convolutions between the two
are in `layers`.
"""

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
    """The mapping from grey values to network input: asinh((value - background) / scale).

    The curve is linear for faint neurites and logarithmic for somas, so neither needs clipping.
    Each checkpoint stores the two attributes that its network was trained with.

    Attributes
    ----------
    noises
        The scale is this multiple of the noise, plus the unevenness of the background.
    signal_share
        The scale is at least this share of the signal, so that specks in a clean image stay small.
    """

    noises: float = 3.0
    signal_share: float = 0.2

    def scale(self, levels: Levels) -> float:
        """Return the contrast, in grey values, that `linear` maps to 1."""
        noise = self.noises * levels.noise + levels.unevenness
        return max(noise, self.signal_share * levels.signal) or 1.0

    def linear(self, image: torch.Tensor, levels: Levels) -> torch.Tensor:
        """Return (image - background) / scale within ±10,000, with 0 for NaN and infinity."""
        scaled = (image - levels.background).div_(self.scale(levels))
        return scaled.nan_to_num_(0.0, 0.0, 0.0).clamp_(-1e4, 1e4)

    def __call__(self, image: torch.Tensor, levels: Levels) -> torch.Tensor:
        return asinh(self.linear(image, levels))


def asinh(values: torch.Tensor) -> torch.Tensor:
    """Return sign(x) log(|x| + √(x² + 1)). `torch.asinh` is not vectorised on the CPU."""
    magnitude = values.abs()
    return torch.copysign((magnitude * magnitude).add_(1).sqrt_().add(magnitude).log_(), values)


@dataclass(frozen=True)
class Output:
    """The description of one of a network's named outputs (heads).

    Attributes
    ----------
    maps
        Its number of channels, such as 1 for a probability or 3 for a vector.
    is_fine
        True if it has values for each voxel, and False if only for each supervoxel.
    start
        The initial bias of its last layer. For a probability, use the logit of the share of
        positives.
    """

    maps: int = 1
    is_fine: bool = False
    start: float = 0.0


# The default outputs. About 3% of the voxels are near a neurite, and logit(0.03) is -3.5.
FIELD_ONLY = {"field": Output(is_fine=True, start=-3.5)}


class FieldNetwork(nn.Module):
    """A UNet with named outputs. It serves every task, not only the distance field.

    Called with (batch, 1, z, y, x) normalised images, it returns the logits of its first output,
    which for neurites is the distance field. Each side must be a multiple of `stride`. A 2D network
    takes no z. There are no normalisation layers, whose statistics would make a voxel's result
    depend on the rest of its tile.

    Parameters
    ----------
    channels
        The number of feature maps at each level, from the finest to the coarsest.
    fold
        The side of a supervoxel. With 2, each 2 × 2 × 2 voxels enter as eight channels of one
        position, and leave the same way (space-to-depth). No detail is lost, and the costly first
        level runs on an eighth of the positions.
    outputs
        What it predicts, by name.
    dims
        2 for planes, 3 for stacks.
    local_contrast
        Whether each voxel has a second input: its intensity relative to the brightest one nearby.
        That input is about the same for a dim and a bright neurite, and linear where the first is
        logarithmic.
    hints
        How many numbers about the whole image it takes, such as the expected size of a nucleus.
        Each becomes a constant input channel.
    leak
        The slope of its leaky ReLUs below zero.
    with_monai
        Whether to use MONAI's layers. Otherwise the same layers are built in plain torch, which
        saves seconds of imports.

    Attributes
    ----------
    normalisation
        Maps grey values to the input. The caller applies it, and `forward` does not.
    widths
        How many channels of the last layer belong to each output, in the order of ``outputs``.
    extras
        Further data that is saved in its checkpoint, such as the weights of the model that joins
        centrelines, if that was trained with it.
    unet
        The layers.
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
        self.channels = tuple(channels)
        self.fold = fold
        self.outputs = dict(outputs)
        self.dims = dims
        self.local_contrast = local_contrast
        self.hints = hints
        self.leak = float(leak)
        self.normalisation = Normalisation()
        self.extras: dict[str, Any] = {}
        voxels = fold**dims  # in a supervoxel
        self.widths = [out.maps * (voxels if out.is_fine else 1) for out in outputs.values()]
        in_channels = voxels * (2 if local_contrast else 1) + hints
        build_layers = monai_unet if with_monai else PlainUNet
        self.unet: Any = build_layers(dims, in_channels, sum(self.widths), self.channels, leak)
        # Without this, the first steps of training would only learn that most voxels are empty.
        for bias, output in zip(self.bias.data.split(self.widths), outputs.values(), strict=True):
            bias.fill_(output.start)

    @property
    def bias(self) -> nn.Parameter:
        """The last layer's bias, with the channels of all outputs side by side."""
        *_, bias = self.unet.output_block.parameters()
        return bias

    @property
    def stride(self) -> int:
        """The distance in voxels between neighbouring positions of the coarsest level."""
        return self.fold * 2 ** (len(self.channels) - 1)

    def place(self, device: torch.device) -> None:
        """Move the weights to ``device``, in the channels-last layout, which convolves fastest."""
        layout = torch.channels_last_3d if self.dims == 3 else torch.channels_last
        self.to(device=device, memory_format=layout)  # type: ignore[call-overload]

    def forward(
        self, images: torch.Tensor, *, all_outputs: bool = False, hints: torch.Tensor | None = None
    ) -> Any:
        """Map (batch, 1, z, y, x) normalised images to the first output.

        With ``all_outputs``, return a dictionary of all of them. Each is (batch, maps, z, y, x),
        on the grid of supervoxels unless it is fine. ``hints`` are (batch, hints), 0 by default.
        Columns beyond the number of hints that this network takes are ignored.
        """
        inputs = self._space_to_depth(images)  # channels come last until the layers are called
        if self.local_contrast:
            inputs = torch.cat([inputs, self._local_contrast_channels(inputs)], -1)
        if self.hints:
            batch = len(inputs)
            hints = inputs.new_zeros(batch, self.hints) if hints is None else hints[:, : self.hints]
            hint_maps = hints.reshape(batch, *[1] * self.dims, -1).expand(*inputs.shape[:-1], -1)
            inputs = torch.cat([inputs, hint_maps], -1)
        maps_by_output = self.unet(inputs.movedim(-1, 1)).split(self.widths, 1)
        results = {
            name: self._depth_to_space(maps) if output.is_fine else maps
            for (name, output), maps in zip(self.outputs.items(), maps_by_output, strict=True)
        }
        return results if all_outputs else next(iter(results.values()))

    def _space_to_depth(self, images: torch.Tensor) -> torch.Tensor:
        """Rearrange (batch, 1, Z, Y, X) voxels as (batch, z, y, x, fold ** dims) supervoxels."""
        grid = [side // self.fold for side in images.shape[2:]]
        # (batch, z, fold, y, fold, x, fold)
        split = images.reshape(len(images), *(n for side in grid for n in (side, self.fold)))
        grid_axes = range(1, split.ndim, 2)
        fold_axes = range(2, split.ndim, 2)
        return split.permute(0, *grid_axes, *fold_axes).reshape(len(images), *grid, -1)

    def _depth_to_space(self, maps: torch.Tensor) -> torch.Tensor:
        """Rearrange (batch, maps × fold ** dims, z, y, x) as (batch, maps, Z, Y, X) voxels."""
        batch, _, *grid = maps.shape
        # (batch, maps, fold, fold, fold, z, y, x)
        split = maps.reshape(batch, -1, *[self.fold] * self.dims, *grid)
        # The order z, fold, y, fold, x, fold.
        interleaved = (axis for n in range(2, 2 + self.dims) for axis in (n + self.dims, n))
        return split.permute(0, 1, *interleaved).reshape(batch, -1, *(self.fold * n for n in grid))

    def _local_contrast_channels(self, normalised: torch.Tensor) -> torch.Tensor:
        """Return `relative_to_peak` for (batch, z, y, x, voxels) normalised supervoxels."""
        exponential = normalised.exp()
        intensity = (exponential - 1 / exponential) / 2  # sinh, which undoes the asinh
        return relative_to_peak(intensity, local_peak(intensity.amax(-1)))


def local_peak(maxima: torch.Tensor) -> torch.Tensor:
    """Return a smooth measure of the highest intensity within two supervoxels of each one.

    ``maxima`` is (batch, z, y, x): the maximum of each supervoxel. Negative values count as 0. A
    maximum filter and then a mean filter are applied, both of size 3 and with the faces repeated.
    """
    peak = maxima.clamp(min=0)
    for combine in (torch.maximum, torch.add):
        for axis in range(1, peak.ndim):
            size = peak.shape[axis]
            padded = torch.cat(
                [peak.narrow(axis, 0, 1), peak, peak.narrow(axis, size - 1, 1)], axis
            )
            before = padded.narrow(axis, 0, size)
            after = padded.narrow(axis, 2, size)
            peak = combine(combine(before, after), peak)
    return peak / 3 ** (peak.ndim - 1)


def relative_to_peak(intensity: torch.Tensor, peak: torch.Tensor) -> torch.Tensor:
    """Return the local-contrast input, 3 × intensity / (peak + 1), clamped to ±3.

    ``intensity`` is (..., voxels of a supervoxel) and ``peak`` is (...), both in the units of
    `Normalisation.linear`. The 1 keeps noise from being amplified where there is no signal. These
    numbers are not stored in a checkpoint, so changing them means training again.
    """
    return (3 * intensity / (peak[..., None] + 1)).clamp_(-3, 3)
