"""Banks of oriented filters on (y, x) tensors, applied in the frequency domain."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch

DIRECTIONS = (8, 8, 12, 12)  # the number of shearlets at each scale, from coarse to fine


def _frequencies(plane: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the (y, 1) and (x/2 + 1,) frequencies of ``rfft2(plane)``, in cycles per pixel."""
    height, width = plane.shape
    rows, columns = (torch.arange(n, device=plane.device) for n in (height, width // 2 + 1))
    signed_rows = (rows + height // 2) % height - height // 2
    return (signed_rows / height)[:, None], columns / width


def _cosine_window(distance: torch.Tensor) -> torch.Tensor:
    """Return a window that falls from 1 to 0 at ±1. Squares of copies one apart sum to 1."""
    return torch.cos(math.pi / 2 * distance.abs().clamp(max=1))


def shearlet_windows(plane: torch.Tensor) -> Iterator[torch.Tensor]:
    """Yield each scale's (directions, y, x/2 + 1) windows of a cone-adapted shearlet frame.

    A single low-pass window comes first. The squares of all windows sum to 1, so the frame is its
    own inverse.
    """
    y, x = _frequencies(plane)
    # The scale counts octaves of frequency, from -len(DIRECTIONS) at the low pass up to 0.
    scale = (torch.log2(torch.hypot(y, x).clamp(min=1e-9)) + 1.5).clamp(-len(DIRECTIONS), 0)
    # The shear is the slope within each of the two cones, so it runs once round from 0 to 4.
    shear = torch.where(y.abs() <= x, 1 + y / x.clamp(min=1e-9), 3 - x / (y + 1e-12))
    yield _cosine_window(scale + len(DIRECTIONS))[None]
    for level, count in enumerate(DIRECTIONS, 1 - len(DIRECTIONS)):
        offsets = shear * (count / 4) - torch.arange(count, device=plane.device)[:, None, None]
        wrapped = (offsets + count / 2) % count - count / 2  # directions are periodic
        yield _cosine_window(scale - level) * _cosine_window(wrapped)


def shearlet_denoise(plane: torch.Tensor, threshold: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Denoise a (y, x) plane by shrinking its shearlet coefficients.

    Coefficients no larger than is typical for white noise of deviation ``threshold`` become 0.
    Returns the denoised plane, and each scale's largest and smallest shrunk coefficient over the
    directions, as (2 × scales, y, x).
    """
    spectrum = torch.fft.rfft2(plane)
    windows = shearlet_windows(plane)
    extremes = []
    total = spectrum * next(windows)[0].square()  # the low pass is kept as it is
    for window in windows:
        coefficients = torch.fft.irfft2(spectrum * window, plane.shape)
        squared_threshold = threshold**2 * window.square().mean((1, 2), keepdim=True)
        # Breiman's non-negative garrote.
        shrinkage = 1 - squared_threshold / coefficients.square().clamp(min=1e-20)
        coefficients *= shrinkage.clamp_(min=0)
        del shrinkage  # as large as all the coefficients
        total += (torch.fft.rfft2(coefficients) * window).sum(0)
        extremes += [coefficients.amax(0), coefficients.amin(0)]
    return torch.fft.irfft2(total, plane.shape), torch.stack(extremes)


def directional_ratio(plane: torch.Tensor, length: float, count: int = 10) -> torch.Tensor:
    """Return each pixel's weakest response to oriented filters, squared, over its strongest.

    The filters are ``count`` Gaussians with a deviation of ``length`` pixels along their direction
    and a tenth of that across. On a mask the ratio is near 1 within blobs, and low elsewhere.
    """
    y, x = _frequencies(plane)
    angles = torch.arange(count, device=plane.device)[:, None, None] * (math.pi / count)
    along = x * angles.cos() + y * angles.sin()
    across = y * angles.cos() - x * angles.sin()
    spread = length**2 * (along.square() + 0.01 * across.square())
    windows = torch.exp((-2 * math.pi**2 * spread).clamp(min=-40))
    responses = torch.fft.irfft2(torch.fft.rfft2(plane) * windows, plane.shape)
    return responses.amin(0).clamp(min=0).square() / responses.amax(0).clamp(min=1e-3)
