"""Banks of oriented filters on (y, x) tensors, applied in the frequency domain."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch

DIRECTIONS = (8, 8, 12, 12)  # at each scale, from coarse to fine


def _frequencies(plane: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """In cycles a pixel, as ``rfft2`` orders them."""
    height, width = plane.shape
    rows, columns = (torch.arange(n, device=plane.device) for n in (height, width // 2 + 1))
    return (((rows + height // 2) % height - height // 2) / height)[:, None], columns / width


def _bump(distance: torch.Tensor) -> torch.Tensor:
    """Windows a unit apart, whose squares sum to 1."""
    return torch.cos(math.pi / 2 * distance.abs().clamp(max=1))


def shearlet_windows(plane: torch.Tensor) -> Iterator[torch.Tensor]:
    """For each scale, the (directions, y, x/2 + 1) windows of a cone-adapted shearlet frame.

    The first is the low pass. The squares of all sum to 1, so the frame inverts itself.
    """
    y, x = _frequencies(plane)
    scale = (torch.log2(torch.hypot(y, x).clamp(min=1e-9)) + 1.5).clamp(-len(DIRECTIONS), 0)
    # The shear is the slope within each of the two cones, so it runs once round from 0 to 4.
    shear = torch.where(y.abs() <= x, 1 + y / x.clamp(min=1e-9), 3 - x / (y + 1e-12))
    yield _bump(scale + len(DIRECTIONS))[None]
    for level, count in enumerate(DIRECTIONS, 1 - len(DIRECTIONS)):
        offsets = shear * (count / 4) - torch.arange(count, device=plane.device)[:, None, None]
        yield _bump(scale - level) * _bump((offsets + count / 2) % count - count / 2)


def shearlet_denoise(plane: torch.Tensor, threshold: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Shrink the coefficients that white noise of deviation ``threshold`` would typically give.

    Returns the denoised plane, and each scale's largest and smallest coefficient over the
    directions: (2 × scales, y, x).
    """
    spectrum, windows, extremes = torch.fft.rfft2(plane), shearlet_windows(plane), []
    total = spectrum * next(windows)[0].square()
    for window in windows:
        parts = torch.fft.irfft2(spectrum * window, plane.shape)
        bar = threshold**2 * window.square().mean((1, 2), keepdim=True)
        parts *= (1 - bar / parts.square().clamp(min=1e-20)).clamp_(min=0)  # Breiman's garrote
        total += (torch.fft.rfft2(parts) * window).sum(0)
        extremes += [parts.amax(0), parts.amin(0)]
    return torch.fft.irfft2(total, plane.shape), torch.stack(extremes)


def directional_ratio(plane: torch.Tensor, length: float, count: int = 10) -> torch.Tensor:
    """The weakest response to long Gaussians, squared, over the strongest.

    On a mask it is near 1 within blobs, and low on lines and outside.
    """
    y, x = _frequencies(plane)
    angles = torch.arange(count, device=plane.device)[:, None, None] * (math.pi / count)
    along, across = x * angles.cos() + y * angles.sin(), y * angles.cos() - x * angles.sin()
    spread = length**2 * (along.square() + 0.01 * across.square())
    windows = torch.exp((-2 * math.pi**2 * spread).clamp(min=-40))
    responses = torch.fft.irfft2(torch.fft.rfft2(plane) * windows, plane.shape)
    return responses.amin(0).clamp(min=0).square() / responses.amax(0).clamp(min=1e-3)
