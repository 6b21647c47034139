"""Masks of the markers of cell types, corrected for bleed-through from other channels.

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

_SAMPLE_VOX = 64  # the side of the blocks that the unmixing is fitted to
_SAMPLES = 24  # blocks; bounds the time
_BLUR = 0.15  # of a nucleus's radius
_COPY_TOLERANCE = 0.2  # fitted: a voxel this close to the usual ratio copies the other channel
_COPY_SHARE = 0.75  # fitted: with so many such voxels, the channel shows only bleed-through
_UNMARKED_RATIO = 0.25  # fitted: of the marked cells' ratio; their own scatter stays above it
_LEAST_UNMARKED = 0.01  # of the voxels
_FAINTEST_SHARE = 0.2  # fitted: of the typical marked voxel
_NOISES = 6.0  # fitted: the least marker over the noise


@dataclass(frozen=True)
class Markers:
    """A linear unmixing of channels, nuclear stain first. Each may bleed into later ones.

    Attributes
    ----------
    ground : (channels, 1)
        Each channel's background.
    unmixing : (markers, channels)
        The weights that give each marker's unmixed intensity.
    floors : (markers,)
        The least unmixed intensity that is taken as marked.
    """

    ground: np.ndarray
    unmixing: np.ndarray
    floors: np.ndarray

    @classmethod
    def fit(cls, channels: Any, radii: np.ndarray) -> Markers:
        """Fit the unmixing to samples of a (channels, z, y, x) array, with nuclei of ``radii``."""
        samples = [np.zeros((len(channels), 1), np.float32)]
        for block in sample_blocks(channels, _SAMPLE_VOX, _SAMPLES):
            smoothed = _smooth(block, radii, torch.device("cpu")).numpy()
            is_imaged = np.isfinite(block).all(0)[::2, ::2, ::2]
            samples.append(smoothed[:, ::2, ::2, ::2][:, is_imaged])
        values = np.hstack(samples[1:] or samples)
        ground = np.quantile(values, 0.3, axis=1, keepdims=True)
        unmixing, floors = _unmixing(values - ground)
        return cls(ground, unmixing[1:], floors[1:])

    def masks(self, pixels: np.ndarray, radii: np.ndarray, device: torch.device) -> np.ndarray:
        """Return (markers, z, y, x) masks of what is over its floor and half the local maximum."""
        weights, background, least = (
            float_tensor(array, device) for array in (self.unmixing, self.ground, self.floors)
        )
        smoothed = _smooth(pixels, radii, device)
        unmixed = (weights @ (smoothed.flatten(1) - background)).reshape(-1, *smoothed.shape[1:])
        nearby = local_maximum(unmixed, [0, *np.ceil(radii / 2).astype(int).tolist()])
        is_marked = unmixed > torch.maximum(nearby / 2, least[:, None, None, None])
        return is_marked.cpu().numpy() & np.isfinite(pixels[1:])


def _smooth(pixels: np.ndarray, radii: np.ndarray, device: torch.device) -> torch.Tensor:
    """Blur each channel against noise, leaving missing voxels out of the means."""
    sigmas: Sequence[float] = np.maximum(_BLUR * radii, 0.7).tolist()
    values = float_tensor(pixels, device)
    if np.isfinite(pixels).all():
        return gaussian_blur(values, sigmas)
    share = gaussian_blur(values.isfinite().float(), sigmas)
    return gaussian_blur(values.nan_to_num(0, 0, 0), sigmas) / share.clamp(min=1e-6)


def _unmixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unmixing matrix and the floors, from (channels, n) intensities over background."""
    matrix, floors = np.eye(len(values)), np.zeros(len(values))
    for target in range(len(values)):
        for source in range(target):
            intensity, other = matrix[[target, source]] @ values
            bright = other > max(threshold_otsu(other), floors[source])
            if bright.any():
                bleed = _bleed(intensity[bright], other[bright], _noise(intensity))
                matrix[target] -= bleed * matrix[source]
                floors[target] += 0.5 * bleed * np.median(other[bright])
        intensity = matrix[target] @ values
        level = (
            np.quantile(intensity[intensity >= threshold_otsu(intensity)], 0.75)
            if np.ptp(intensity)
            else np.inf
        )
        floors[target] = max(floors[target], _NOISES * _noise(intensity), _FAINTEST_SHARE * level)
    return matrix, floors


def _noise(values: np.ndarray) -> float:
    return np.diff(np.quantile(values, [0.02, 0.16])).item()  # one deviation, on the dark side


def _bleed(intensity: np.ndarray, other: np.ndarray, noise: float) -> float:
    """Estimate the share of the ``other`` channel that shows in this one, where that is bright.

    The size of their ratio does not tell, because it depends on two gains. Bleed-through is
    recognised by its pattern: it copies the other channel, in all cells or in those that lack the
    marker.
    """
    ratios = intensity / other
    usual = np.median(ratios)
    is_copy = np.abs(intensity - usual * other) < _COPY_TOLERANCE * usual * other + 2 * noise
    if is_copy.mean() > _COPY_SHARE:
        return max(float(usual), 0.0)
    logs = np.log(np.maximum(intensity, max(noise, 1e-3 * np.abs(intensity).max(), 1e-30)) / other)
    is_unmarked = ratios < _UNMARKED_RATIO * np.exp(np.median(logs[logs >= threshold_otsu(logs)]))
    if is_unmarked.mean() < _LEAST_UNMARKED:
        return 0.0
    return max(float(np.median(ratios[is_unmarked])), 0.0)
