"""K-means on intensity and second derivatives, and which of its classes are neuron."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.kernels.clustering import kmeans, nearest_centres
from gpurecon.kernels.filters import gaussian_blur, second_derivatives
from gpurecon.runtime.devices import float_tensor
from gpurecon.tissue.settings import SegmentSettings

_FLOOR_SHARES = (0.02, 0.085)  # of the signal
_DERIVATIVE_WEIGHT = 0.5  # fitted: their spread against that of the intensity
_CLASS_COUNTS = range(4, 11)
_SAMPLE_SIDE, _SAMPLES = 64, 48  # voxels, and blocks: enough for stable centres


@dataclass(frozen=True)
class VoxelClasses:
    """The classes at one scale, shared by all tiles.

    Attributes
    ----------
    centres : (k, 4)
        Mean intensity and second derivatives along z, y and x, in ``units``; the dimmest first.
    is_neuron : (k,)
        The classes that are brighter than their surroundings, and the brightest of all.
    """

    levels: Levels
    flatness: float
    scale: float
    floor: float
    transform: str
    units: np.ndarray
    centres: np.ndarray
    is_neuron: np.ndarray

    def above_background(self, pixels: np.ndarray, device: torch.device) -> torch.Tensor:
        return float_tensor(filled(pixels, self.levels), device) - self.levels.background

    def blurred(self, image: torch.Tensor, scale: float) -> torch.Tensor:
        return gaussian_blur(image, (scale * min(self.flatness, 2), scale, scale))

    def features(self, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The (n,) flat indices of the voxels above the floor, and their (n, 4) features."""
        smooth = self.blurred(image, self.scale)
        index = (smooth > self.floor).flatten().nonzero()[:, 0]
        if self.transform != "none":
            lifted = smooth.clamp(min=0) / self.floor + 1
            smooth = lifted.sqrt() if self.transform == "sqrt" else lifted.log()
        bends = second_derivatives(smooth).flatten(1)[:, index]
        bends[0] *= min(self.flatness, 2) ** 2
        features = torch.cat([smooth.flatten()[index][None], bends]).T
        return index, features / float_tensor(self.units, image.device)

    def classify(self, image: torch.Tensor) -> torch.Tensor:
        """The class of each voxel, from 1; 0 for the background."""
        index, features = self.features(image)
        labels = torch.zeros(image.numel(), dtype=torch.uint8, device=image.device)
        if len(self.centres):
            found = nearest_centres(features, float_tensor(self.centres, image.device))
            labels[index] = (found + 1).to(torch.uint8)
        return labels.reshape(image.shape)


def fit_classes(
    image: Any,
    levels: Levels,
    flatness: float,
    settings: SegmentSettings,
    *,
    device: torch.device,
    seed: int = 0,
) -> list[VoxelClasses]:
    """The classes at each scale, from samples spread over a (z, y, x) image."""
    least, most = (share * levels.signal for share in _FLOOR_SHARES)
    floor = np.clip(settings.background_noises * levels.noise, least, most) + levels.unevenness
    floor = float(max(floor, settings.background_noises * levels.noise / 3, 1e-30))
    nothing = np.ones(4), np.zeros((0, 4)), np.zeros(0, bool)
    models = [
        VoxelClasses(levels, flatness, s, floor, settings.transform, *nothing)
        for s in settings.scales_vox
    ]
    samples: list[list[torch.Tensor]] = [[] for _ in models]
    for block in sample_blocks(image, _SAMPLE_SIDE, _SAMPLES):
        for model, found in zip(models, samples, strict=True):
            found.append(model.features(model.above_background(block, device))[1])
    return [
        _fitted(model, torch.cat(found), settings.classes, seed) if sum(map(len, found)) else model
        for model, found in zip(models, samples, strict=True)
    ]


def _fitted(model: VoxelClasses, features: torch.Tensor, count: int, seed: int) -> VoxelClasses:
    some = features[:: len(features) // 100_000 + 1].cpu().numpy()
    distinct = len(np.unique(some, axis=0))
    if distinct < (count or _CLASS_COUNTS[0]):
        raise InputError(
            f"only {distinct} distinct voxels stand out from the background, fewer than the "
            f"{count or _CLASS_COUNTS[0]} classes; check the channel, or lower classes in [segment]"
        )
    bend = np.sqrt((some[:, 1:] ** 2).mean()) / _DERIVATIVE_WEIGHT
    units = np.array([some[:, 0].std() or 1, *[bend or 1] * 3])
    features = features / float_tensor(units, features.device)
    for k in [count] if count else [k for k in _CLASS_COUNTS if k <= distinct]:
        centres = kmeans(features, k, seed=seed).centres.cpu().numpy()
        # The paper's rule: each axis has its own class for the outer border.
        if len(set(centres[:, 1:].argmax(0))) == 3 and (centres[:, 1:].max(0) > 0).all():
            break
    centres = centres[centres[:, 0].argsort()]
    is_neuron = centres[:, 1:].sum(1) < 0
    is_neuron[-1] = True
    return replace(model, units=units, centres=centres, is_neuron=is_neuron)
