"""A distance field without a network: the ridge lines of the image, at a fixed radius."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from skimage.filters import threshold_otsu

from gpurecon.imaging.distance_field import FIELD_SIGMA_VOX
from gpurecon.imaging.intensity import Levels, robust_deviation
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.kernels.filters import gaussian_blur, gaussian_peaks, ridge_points
from gpurecon.runtime.devices import float_tensor

_SCALES = (1.0, 2.0, 4.0)  # voxels; octaves from thin to thick neurites
_BACKGROUND_SCALE = 8.0  # voxels; the next octave
_THINNEST_BLUR_VOX = 0.7  # less would leave the noise of single planes
_NOISE_DEVIATIONS = 4.5  # fitted: the least height of a ridge
_SIGNAL_SHARE = 0.25  # fitted: the same, of Otsu's threshold
_LEAST_CURVATURE = 0.01  # fitted: across a ridge, against its height
_STEEPNESS = 0.8  # fitted: the same, against its slope along
_SHEET_FLANK = 0.85  # a Gaussian with a deviation of 1.75, one voxel from its top
_MASK_FLOOR = 0.02  # fitted: under the height of a mask one voxel wide


@dataclass(frozen=True)
class RidgeFilter:
    """Summing blurs of several widths gives even a thick, saturated neurite a single ridge.

    Attributes
    ----------
    flatness
        A voxel's side in the plane over its depth.
    floor
        The least height of a ridge above its surroundings.
    """

    levels: Levels
    flatness: float
    floor: float

    @classmethod
    def for_image(
        cls, image: Any, levels: Levels, flatness: float, device: torch.device
    ) -> RidgeFilter:
        """With one floor for the whole image: above its noise, and not far below its signal."""
        unset = cls(levels, flatness, np.inf)
        samples = [
            unset.relief(block, device)[::2, ::2, ::2].cpu().numpy().ravel()
            for block in sample_blocks(image, 64, 48)
        ]
        if not samples:
            return unset
        heights = np.concatenate(samples)
        noise = robust_deviation(heights - np.median(heights))
        signal = threshold_otsu(np.sqrt(heights.clip(0))) ** 2
        return replace(unset, floor=float(max(_NOISE_DEVIATIONS * noise, _SIGNAL_SHARE * signal)))

    @classmethod
    def for_mask(cls, flatness: float) -> RidgeFilter:
        return cls(Levels(0.0, 0.0), flatness, _MASK_FLOOR)

    def relief(self, pixels: np.ndarray, device: torch.device) -> torch.Tensor:
        """How far the image, blurred at all scales, stands above its surroundings."""
        image = float_tensor(filled(pixels, self.levels), device) - self.levels.background
        *blurs, background = (
            gaussian_blur(image, (max(scale * self.flatness, _THINNEST_BLUR_VOX), scale, scale))
            for scale in (*_SCALES, _BACKGROUND_SCALE)
        )
        return sum(blurs, -len(blurs) * background) / len(blurs)

    def __call__(self, pixels: np.ndarray, device: torch.device) -> torch.Tensor:
        relief = self.relief(pixels, device)
        if len(pixels) > 1:
            points, measures = ridge_points(relief, self.floor)
        else:  # as a sheet in a stack, as sharp along z as a thin neurite is across
            flank = _SHEET_FLANK * relief
            points, measures = ridge_points(torch.cat([flank, relief, flank]), self.floor)
            is_middle = (points[:, 0] - 1).abs() < 0.5
            points, measures = points[is_middle], measures[is_middle]
            points[:, 0] = 0
        height, curvature, climb = measures.T
        # The flank of a blob is curved across too, but it is steep.
        sharpness = curvature / (_LEAST_CURVATURE * height + _STEEPNESS * climb)
        sureness = torch.minimum(height / self.floor, sharpness)
        field = gaussian_peaks(points, (sureness / 2).clamp(max=1), pixels.shape, FIELD_SIGMA_VOX)
        missing = find_missing(pixels, self.levels)
        return (
            field.masked_fill(torch.from_numpy(missing).to(device), 0) if missing.any() else field
        )
