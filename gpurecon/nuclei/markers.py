"""Masks of the neuronal and vessel markers, freed of light that bleeds in from other channels.

No step compares the grey values of two channels with a constant, so no gain changes a mask.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from skimage.filters import threshold_otsu

from gpurecon.imaging.tiling import sample_blocks
from gpurecon.kernels.filters import gaussian_blur, local_maximum
from gpurecon.runtime.devices import float_tensor

_SAMPLE_VOX, _SAMPLES = 64, 24  # the side of the blocks that the unmixing is fitted to; how many
_BLUR = 0.15  # of a nucleus's radius
_COPY_TOLERANCE, _COPY_SHARE = 0.2, 0.75  # fitted: so close, in so many voxels, is a mere copy
_UNMARKED_RATIO = 0.25  # fitted: of the marked cells' ratio; their own scatter stays above it
_LEAST_UNMARKED = 0.01  # of the voxels
_FAINTEST_SHARE = 0.2  # fitted: of the typical marked voxel
_NOISES = 6.0  # fitted: the least marker over the noise


@dataclass(frozen=True)
class Markers:
    """For channels of which the first is the nuclear stain. Each may bleed into later ones.

    Attributes
    ----------
    ground : (channels, 1)
        Each channel's background.
    unmixing : (markers, channels)
        Gives each marker's own light.
    floors : (markers,)
        The least of it that counts.
    """

    ground: np.ndarray
    unmixing: np.ndarray
    floors: np.ndarray

    @classmethod
    def fit(cls, channels: Any, radii: np.ndarray) -> Markers:
        """To samples of a (channels, z, y, x) array, with nuclei of ``radii``."""
        samples = [np.zeros((len(channels), 1), np.float32)]
        for block in sample_blocks(channels, _SAMPLE_VOX, _SAMPLES):
            light = _smooth(block, radii, torch.device("cpu")).numpy()
            is_imaged = np.isfinite(block).all(0)[::2, ::2, ::2]
            samples.append(light[:, ::2, ::2, ::2][:, is_imaged])
        values = np.hstack(samples[1:] or samples)
        ground = np.quantile(values, 0.3, axis=1, keepdims=True)
        unmixing, floors = _unmixing(values - ground)
        return cls(ground, unmixing[1:], floors[1:])

    def masks(self, pixels: np.ndarray, radii: np.ndarray, device: torch.device) -> np.ndarray:
        """(markers, z, y, x): what is over its floor, and over half of the brightest nearby."""
        weights, zero, least = (
            float_tensor(array, device) for array in (self.unmixing, self.ground, self.floors)
        )
        light = _smooth(pixels, radii, device)
        pure = (weights @ (light.flatten(1) - zero)).reshape(-1, *light.shape[1:])
        nearby = local_maximum(pure, [0, *np.ceil(radii / 2).astype(int).tolist()])
        is_marked = pure > torch.maximum(nearby / 2, least[:, None, None, None])
        return is_marked.cpu().numpy() & np.isfinite(pixels[1:])


def _smooth(pixels: np.ndarray, radii: np.ndarray, device: torch.device) -> torch.Tensor:
    sigmas: Sequence[float] = np.maximum(_BLUR * radii, 0.7).tolist()
    values = float_tensor(pixels, device)
    if np.isfinite(pixels).all():
        return gaussian_blur(values, sigmas)
    share = gaussian_blur(values.isfinite().float(), sigmas)
    return gaussian_blur(values.nan_to_num(0, 0, 0), sigmas) / share.clamp(min=1e-6)


def _unmixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that gives each channel's own light, and the least of it that counts."""
    matrix, floors = np.eye(len(values)), np.zeros(len(values))
    for target in range(len(values)):
        for source in range(target):
            own, other = matrix[[target, source]] @ values
            bright = other > max(threshold_otsu(other), floors[source])
            if bright.any():
                bleed = _bleed(own[bright], other[bright], _noise(own))
                matrix[target] -= bleed * matrix[source]
                floors[target] += 0.5 * bleed * np.median(other[bright])
        own = matrix[target] @ values
        level = np.quantile(own[own >= threshold_otsu(own)], 0.75) if np.ptp(own) else np.inf
        floors[target] = max(floors[target], _NOISES * _noise(own), _FAINTEST_SHARE * level)
    return matrix, floors


def _noise(values: np.ndarray) -> float:
    return np.diff(np.quantile(values, [0.02, 0.16])).item()  # one deviation, on the dark side


def _bleed(own: np.ndarray, other: np.ndarray, noise: float) -> float:
    """How much of the ``other`` channel shows in this one, from voxels where the other is bright.

    The size of their ratio says nothing, as it is that of two gains. Bleed-through is told by its
    pattern: it copies the other channel, in all cells or in those that lack the marker.
    """
    ratios = own / other
    usual = np.median(ratios)
    is_copy = np.abs(own - usual * other) < _COPY_TOLERANCE * usual * other + 2 * noise
    if is_copy.mean() > _COPY_SHARE:
        return max(float(usual), 0.0)
    logs = np.log(np.maximum(own, max(noise, 1e-3 * np.abs(own).max(), 1e-30)) / other)
    is_unmarked = ratios < _UNMARKED_RATIO * np.exp(np.median(logs[logs >= threshold_otsu(logs)]))
    if is_unmarked.mean() < _LEAST_UNMARKED:
        return 0.0
    return max(float(np.median(ratios[is_unmarked])), 0.0)
