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

_FLOOR_SHARES = (0.02, 0.085)  # the range of the foreground threshold, as shares of the signal
_DERIVATIVE_WEIGHT = 0.5  # fitted: the derivatives' spread, relative to that of the intensity
_CLASS_COUNTS = range(4, 11)  # the values of K that are tried when the settings give none
# The classes are fitted to this many blocks of this side, which is enough for stable centres.
_SAMPLE_BLOCKS = 48
_SAMPLE_SIDE_VOX = 64


@dataclass(frozen=True)
class VoxelClasses:
    """The K-means classes at one scale, which all tiles share.

    Attributes
    ----------
    levels, flatness
        The image's grey levels, and a voxel's side in the plane over its depth.
    scale
        The deviation of the blur in the plane, in voxels.
    floor
        Only voxels more than this above the background are classified.
    transform
        What is applied to the intensities first: "sqrt", "log" or "none".
    units : (4,)
        The divisor of each feature.
    centres : (k, 4)
        Mean intensity and second derivatives along z, y and x, in ``units``; the dimmest first.
    is_neuron : (k,)
        True for the classes that are brighter than their surroundings, and the brightest of all.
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
        """Return the intensity less the background, with missing voxels filled in."""
        return float_tensor(filled(pixels, self.levels), device) - self.levels.background

    def blurred(self, image: torch.Tensor, scale: float) -> torch.Tensor:
        """Blur by ``scale`` voxels in the plane, and by about the same distance along z."""
        return gaussian_blur(image, (scale * min(self.flatness, 2), scale, scale))

    def features(self, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the (n,) flat indices of the voxels above the floor, and their (n, 4) features."""
        smooth = self.blurred(image, self.scale)
        index = (smooth > self.floor).flatten().nonzero()[:, 0]
        if self.transform != "none":
            relative = smooth.clamp(min=0) / self.floor + 1
            smooth = relative.sqrt() if self.transform == "sqrt" else relative.log()
        derivatives = second_derivatives(smooth).flatten(1)[:, index]  # (3, n)
        derivatives[0] *= min(self.flatness, 2) ** 2  # from steps of a plane to steps of a pixel
        features = torch.cat([smooth.flatten()[index][None], derivatives]).T
        return index, features / float_tensor(self.units, image.device)

    def classify(self, image: torch.Tensor) -> torch.Tensor:
        """Return the class of each voxel, counted from 1; the background is 0."""
        index, features = self.features(image)
        labels = torch.zeros(image.numel(), dtype=torch.uint8, device=image.device)
        if len(self.centres):
            nearest = nearest_centres(features, float_tensor(self.centres, image.device))
            labels[index] = (nearest + 1).to(torch.uint8)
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
    """Fit the classes at each scale to sample blocks spread over a (z, y, x) image.

    A scale at which no voxel is above the floor gets no classes.
    """
    floor = _foreground_floor(levels, settings.background_noises)
    models = [
        VoxelClasses(
            levels,
            flatness,
            scale,
            floor,
            settings.transform,
            units=np.ones(4),
            centres=np.zeros((0, 4)),
            is_neuron=np.zeros(0, bool),
        )
        for scale in settings.scales_vox
    ]
    samples: list[list[torch.Tensor]] = [[] for _ in models]
    for block in sample_blocks(image, _SAMPLE_SIDE_VOX, _SAMPLE_BLOCKS):
        for model, features in zip(models, samples, strict=True):
            features.append(model.features(model.above_background(block, device))[1])
    return [
        _fit_centres(model, torch.cat(features), settings.classes, seed)
        if sum(map(len, features))
        else model
        for model, features in zip(models, samples, strict=True)
    ]


def _foreground_floor(levels: Levels, noise_multiple: float) -> float:
    """Return how far above the background a voxel must be to be clustered."""
    lowest, highest = (share * levels.signal for share in _FLOOR_SHARES)
    noise_floor = noise_multiple * levels.noise
    floor = np.clip(noise_floor, lowest, highest) + levels.unevenness
    return float(max(floor, noise_floor / 3, 1e-30))


def _fit_centres(
    model: VoxelClasses, features: torch.Tensor, count: int, seed: int
) -> VoxelClasses:
    """Cluster (n, 4) unscaled features into ``count`` classes; 0 chooses by the paper's rule."""
    sample = features[:: len(features) // 100_000 + 1].cpu().numpy()
    distinct = len(np.unique(sample, axis=0))
    if distinct < (count or _CLASS_COUNTS[0]):
        raise InputError(
            f"only {distinct} distinct voxels stand out from the background, fewer than the "
            f"{count or _CLASS_COUNTS[0]} classes; check the channel, or lower classes in [segment]"
        )
    intensity_unit = sample[:, 0].std() or 1
    derivative_unit = np.sqrt((sample[:, 1:] ** 2).mean()) / _DERIVATIVE_WEIGHT or 1
    units = np.array([intensity_unit, *[derivative_unit] * 3])
    features = features / float_tensor(units, features.device)
    for k in [count] if count else [k for k in _CLASS_COUNTS if k <= distinct]:
        centres = kmeans(features, k, seed=seed).centres.cpu().numpy()
        if _has_border_class_per_axis(centres):
            break
    centres = centres[centres[:, 0].argsort()]
    is_neuron = centres[:, 1:].sum(1) < 0  # a negative Laplacian: brighter than the surroundings
    is_neuron[-1] = True
    return replace(model, units=units, centres=centres, is_neuron=is_neuron)


def _has_border_class_per_axis(centres: np.ndarray) -> bool:
    """Test the paper's rule for K: each axis has its own class for the neurons' outer border.

    The second derivative across a border is positive just outside it.
    """
    derivatives = centres[:, 1:]
    return len(set(derivatives.argmax(0))) == 3 and bool((derivatives.max(0) > 0).all())
