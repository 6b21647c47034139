"""The size and contrast of a typical nucleus, from the scales at which blobs stand out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gpurecon.imaging.binning import binned
from gpurecon.imaging.intensity import Levels, measure_levels, robust_deviation
from gpurecon.imaging.missing import filled
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.kernels.filters import gaussian_blur, local_maximum, root_of_light
from gpurecon.runtime.devices import float_tensor

_SAMPLE_SIDE = 320
_MOST_SAMPLES = 6
_ENOUGH_BLOBS = 20
_VOXELS_AN_OCTAVE = 1 << 20
_STEP = 2 ** (1 / 3)
_LEAST_SIGMA = 0.8
_RADIUS_SIGMAS = 1.6
_HALF_HEIGHT_RADII = 0.8  # where along z a ball's response has fallen to half
_NOISES = 6.0
_MOST_BLOBS = 400


@dataclass(frozen=True)
class Typical:
    """A nucleus's (z, y, x) ``radii`` in voxels, and its ``brightness`` over the rest."""

    radii: np.ndarray
    brightness: float


def typical_nucleus(image: Any, radius: float, device: torch.device) -> Typical | None:
    """None if nothing stands out from the noise. A ``radius`` in the plane, unless 0, is kept.

    The depth is measured, not taken from the voxel size, as microscopes draw nuclei out along z.
    """
    levels, found = measure_levels(image), [np.zeros((0, 4))]
    for block in sample_blocks(image, _SAMPLE_SIDE, _MOST_SAMPLES):
        found += _blobs(filled(block, levels), levels, device)
        if sum(map(len, found)) >= _ENOUGH_BLOBS:
            break
    weights, radii, depths, brightness = np.concatenate(found).T
    if not len(radii):
        return None

    def median(values: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    radius = radius or median(radii)
    weights = weights / (1 + (np.log(radii / radius) / 0.4) ** 8)
    return Typical(radius * np.array([median(depths / radii), 1, 1]), median(brightness))


def _blobs(pixels: np.ndarray, levels: Levels, device: torch.device) -> Iterator[np.ndarray]:
    """Rows of weight, radius, half depth and brightness, an octave at a time."""
    factor = 1
    while min(pixels.shape[1:]) >= 10:
        half = max(int((_VOXELS_AN_OCTAVE / len(pixels)) ** 0.5) // 2, 24)
        y, x = (slice(max(n // 2 - half, 0), n // 2 + half) for n in pixels.shape[1:])
        sample = pixels[:, y, x]
        rows = _octave(float_tensor(sample, device), levels, factor == 1)
        yield rows * (pixels.size / sample.size * factor**1.5, factor, 1, 1)
        pixels, factor = np.asarray(binned(pixels, (1, 2, 2))), 2 * factor


def _octave(light: torch.Tensor, levels: Levels, is_finest: bool) -> np.ndarray:
    root = gaussian_blur(root_of_light(light, levels), (0.8, 0, 0))
    sigmas = _LEAST_SIGMA * _STEP ** np.arange(0 if is_finest else 1, 7)
    blurs = torch.stack([gaussian_blur(root, (sigma, sigma)) for sigma in sigmas])
    responses = blurs[:-1] - blurs[1:]
    noise = robust_deviation(responses[0].flatten()[::7].cpu().numpy()) * sigmas[0] / _LEAST_SIGMA
    is_peak = (responses == local_maximum(responses, (1, 2, 1, 1)))[1:-1]
    scale, z, y, x = (is_peak & (responses[1:-1] > 0.02 * responses.max())).nonzero().T
    scale = scale + 1
    strength = responses[scale, z, y, x]
    sigma = sigmas[0] * _STEP ** scale.float()
    clear = (strength * sigma > _NOISES * _LEAST_SIGMA * noise).nonzero()[:, 0]
    rows = clear[(strength * sigma)[clear].argsort(descending=True, stable=True)[:_MOST_BLOBS]]
    scale, z, y, x, strength, sigma = (part[rows] for part in (scale, z, y, x, strength, sigma))
    below, above = responses[scale - 1, z, y, x], responses[scale + 1, z, y, x]
    sigma = sigma * _STEP ** ((above - below) / 2 / (2 * strength - below - above + 1e-12))
    offsets = torch.arange(len(light), device=light.device) - z[:, None]
    is_faint = responses[scale, :, y, x] < strength[:, None] / 2
    gaps = [
        torch.where(is_faint & (way * offsets > 0), way * offsets, len(light)) for way in (1, -1)
    ]
    up, down = (gap.amin(1) - 0.5 for gap in gaps)
    # One side may run on into a neighbour, or out of the stack.
    depth = torch.minimum((up + down) / 2, 1.2 * up.minimum(down))
    columns = [
        strength * sigma**1.5 * len(clear) / max(len(rows), 1),
        _RADIUS_SIGMAS * sigma,
        depth / _HALF_HEIGHT_RADII,
        blurs[0, z, y, x],
    ]
    return torch.stack(columns, 1).double().cpu().numpy()
