"""Filters on (z, y, x) tensors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch

from gpurecon.imaging.intensity import Levels
from gpurecon.kernels.matrices import identity_like, longest_axes, trace


def variance_stabilised(image: torch.Tensor, levels: Levels) -> torch.Tensor:
    """The square root above the background, in which photon noise is about the same everywhere."""
    return (image - levels.background + levels.dark).clamp(min=0).sqrt() - levels.dark**0.5


def gaussian_blur(volume: torch.Tensor, sigmas: Sequence[float]) -> torch.Tensor:
    """Blur the last axes, one deviation in voxels for each; a flat volume stays flat at its faces.

    Each axis is one matrix product. On tiles that is faster than a convolution, costs the same for
    any width, and is not subject to cuDNN's TF32 rounding.
    """
    batch = volume.ndim - len(sigmas)
    for sigma in sigmas:
        place = torch.arange(volume.shape[batch], device=volume.device, dtype=volume.dtype)
        steps = (place[:, None] - place) / max(sigma, 1e-3)
        weights = torch.exp(-0.5 * steps.square().clamp(max=60)) * (steps.abs() <= 4)
        volume = volume.movedim(batch, -1) @ (weights / weights.sum(0))
    return volume


def ridge_points(volume: torch.Tensor, floor: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Points on the ridge lines of a smooth volume, above ``floor``.

    Returns their (n, 3) positions to a fraction of a voxel, and (n, 3) measures: the height,
    the weaker curvature across the ridge, and the slope along it.
    """
    padded = torch.nn.functional.pad(volume[None, None], (1,) * 6, "replicate")[0, 0]
    voxels = (volume > floor).nonzero()
    strides = padded.stride()
    flat, index = padded.flatten(), sum((voxels[:, a] + 1) * strides[a] for a in range(3))
    height = flat[index]
    ahead, behind = (torch.stack([flat[index + way * s] for s in strides], 1) for way in (1, -1))
    slope, bend = (ahead - behind) / 2, torch.diag_embed(2 * height[:, None] - ahead - behind)
    for first, second in itertools.combinations(range(3), 2):
        same, opposite = strides[first] + strides[second], strides[first] - strides[second]
        twist = flat[index + opposite] + flat[index - opposite]
        twist = (twist - flat[index + same] - flat[index - same]) / 4
        bend[:, first, second] = bend[:, second, first] = twist

    # The ridge runs along the axis of least curvature; a Newton step across it finds the ridge.
    size = bend.square().sum((1, 2)).sqrt().clamp(min=1e-20)
    bend, slope, identity = bend / size[:, None, None], slope / size[:, None], identity_like(bend)
    level, along = longest_axes(1.001 * identity - bend)
    least = 1.001 - level
    mean = (trace(bend) - least) / 2
    spread = ((1 - least.square()) / 2 - mean.square()).clamp(min=0).sqrt()
    weaker, stronger = mean - spread, mean + spread
    climb = (slope * along).sum(1)
    across = slope - along * climb[:, None]
    step = 2 * mean[:, None] * across - (bend * across[:, None]).sum(2)
    step = step / (weaker * stronger).clamp(min=1e-6)[:, None]
    rows = ((weaker > 0.05) & (step.abs().amax(1) <= 0.6)).nonzero()[:, 0]
    measures = torch.stack([height, weaker * size, climb.abs() * size], 1)
    return (voxels + step)[rows], measures[rows]


def gaussian_peaks(
    points: torch.Tensor, heights: torch.Tensor, shape: Sequence[int], sigma: float
) -> torch.Tensor:
    """The upper envelope, on a grid of ``shape``, of one Gaussian of each height at each point."""
    span = torch.arange(-round(2 * sigma), round(2 * sigma) + 1, device=points.device)
    envelope = points.new_zeros(shape[0] * shape[1] * shape[2])
    for part, scale in zip(points.split(1 << 13), heights.split(1 << 13), strict=True):
        z, y, x = (
            (part[:, axis, None].round().long() + span).clamp(0, size - 1)
            for axis, size in enumerate(shape)
        )
        high, deep, wide = (
            torch.exp(-0.5 * ((cells - part[:, axis, None]) / sigma).square())
            for axis, cells in enumerate((z, y, x))
        )
        index = (z[:, :, None] * shape[1] + y[:, None])[..., None] * shape[2] + x[:, None, None]
        values = ((scale[:, None] * high)[:, :, None] * deep[:, None])[..., None]
        envelope.scatter_reduce_(
            0, index.flatten(), (values * wide[:, None, None]).flatten(), "amax"
        )
    return envelope.reshape(*shape)


def second_derivatives(volume: torch.Tensor) -> torch.Tensor:
    """(3, z, y, x) central second differences along each axis, with the faces repeated outward."""
    steps = (
        volume.diff(dim=axis, prepend=volume.narrow(axis, 0, 1), append=volume.narrow(axis, -1, 1))
        for axis in range(3)
    )
    return torch.stack([step.diff(dim=axis) for axis, step in enumerate(steps)])


def local_maximum(volume: torch.Tensor, radii: Sequence[int]) -> torch.Tensor:
    """The largest value in a box around each voxel, one radius for each axis."""
    for axis, radius in enumerate(radii):
        size, reach = volume.shape[axis], 0
        while reach < min(radius, size - 1):  # each turn up to doubles the width
            step = min(reach + 1, radius - reach, size - 1)
            before, after = (volume.narrow(axis, start, size - step) for start in (0, step))
            volume, reach = volume.clone(), reach + step
            volume.narrow(axis, step, size - step).clamp_(min=before)
            volume.narrow(axis, 0, size - step).clamp_(min=after)
    return volume
