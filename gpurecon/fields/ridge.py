"""A distance field without a network: the image's ridge lines, each drawn at a fixed width."""

from __future__ import annotations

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

MASK_THRESHOLD = 0.02  # fitted: under the height of a mask one voxel wide
_SCALES = (1.0, 2.0, 4.0)  # voxels; octaves from thin to thick neurites
_BACKGROUND_SCALE = 8.0  # voxels; the next octave
_THINNEST_BLUR_VOX = 0.7  # less would leave the noise of single planes
_NOISE_DEVIATIONS = 4.5  # fitted: the least height of a ridge
_SIGNAL_SHARE = 0.25  # fitted: the least height of a ridge, as a share of Otsu's threshold
_LEAST_CURVATURE = 0.01  # fitted: across a ridge, for each unit of its height
_STEEPNESS = 0.8  # fitted: the further curvature that is asked for each unit of slope along it
_SHEET_FLANK = 0.85  # a Gaussian with a deviation of 1.75, one voxel from its top


def ridge_field(
    pixels: np.ndarray,
    levels: Levels,
    inverse_anisotropy: float,
    threshold: float,
    device: torch.device,
) -> torch.Tensor:
    """Return the (z, y, x) field of the ridges that stand higher than ``threshold``.

    The field reaches 1 on a ridge that is twice as high and twice as sharp as it must be.
    """
    points, measures = _ridge_points(
        _band_pass(pixels, levels, inverse_anisotropy, device), threshold
    )
    height, curvature, slope = measures.T
    # The flank of a blob is curved across too, but it is steep.
    sharpness = curvature / (_LEAST_CURVATURE * height + _STEEPNESS * slope)
    confidence = torch.minimum(height / threshold, sharpness)
    field = gaussian_peaks(points, (confidence / 2).clamp(max=1), pixels.shape, FIELD_SIGMA_VOX)
    missing = find_missing(pixels, levels)
    return field.masked_fill(torch.from_numpy(missing).to(device), 0) if missing.any() else field


def ridge_threshold(
    image: Any, levels: Levels, inverse_anisotropy: float, device: torch.device
) -> float:
    """Return one threshold for a whole image: above its noise, and not far below its signal."""
    samples = [
        _band_pass(block, levels, inverse_anisotropy, device)[::2, ::2, ::2].cpu().numpy().ravel()
        for block in sample_blocks(image, 64, 48)
    ]
    if not samples:
        return np.inf
    heights = np.concatenate(samples)
    noise = robust_deviation(heights - np.median(heights))
    signal = threshold_otsu(np.sqrt(heights.clip(0))) ** 2
    return float(max(_NOISE_DEVIATIONS * noise, _SIGNAL_SHARE * signal))


def _band_pass(
    pixels: np.ndarray, levels: Levels, inverse_anisotropy: float, device: torch.device
) -> torch.Tensor:
    """Return the mean of three blurs of the image, less a wider one for its surroundings.

    Blurs of several widths give even a thick, saturated neurite a single ridge.
    """
    image = float_tensor(filled(pixels, levels), device) - levels.background
    *blurs, background = (
        gaussian_blur(image, (max(scale * inverse_anisotropy, _THINNEST_BLUR_VOX), scale, scale))
        for scale in (*_SCALES, _BACKGROUND_SCALE)
    )
    return sum(blurs, -len(blurs) * background) / len(blurs)


def _ridge_points(heights: torch.Tensor, threshold: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the `ridge_points` of a stack, or of a single plane."""
    if len(heights) > 1:
        return ridge_points(heights, threshold)
    # A plane is made a sheet in a stack, as sharp along z as a thin neurite is across.
    flank = _SHEET_FLANK * heights
    points, measures = ridge_points(torch.cat([flank, heights, flank]), threshold)
    is_in_sheet = (points[:, 0] - 1).abs() < 0.5
    points, measures = points[is_in_sheet], measures[is_in_sheet]
    points[:, 0] = 0
    return points, measures
