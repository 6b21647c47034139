"""The size and contrast of a typical nucleus, from blobs in a difference-of-Gaussians pyramid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from gpurecon.imaging.binning import binned
from gpurecon.imaging.intensity import Levels, measure_levels, robust_deviation
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.kernels.filters import gaussian_blur, local_maximum, variance_stabilised
from gpurecon.runtime.devices import float_tensor
from gpurecon.structures.boxes import grid_shape

_SAMPLE_SIDE = 320  # voxels: room for several large nuclei
_SAMPLES = 6  # blocks; bounds the time
_MOST_SAMPLES = 24  # further blocks are read only while there are too few blobs
_ENOUGH_BLOBS = 20  # for a median
_VOXELS_AN_OCTAVE = 1 << 21  # in all the samples; bounds the time
_CROPS = 4  # at least, over which those voxels are spread
_STEP = 2 ** (1 / 3)  # between blurs: three an octave
_LEAST_SIGMA = 0.8  # pixels
_RADIUS_SIGMAS = 1.6  # a disc's radius over the finer blur with the strongest response
_HALF_HEIGHT_RADII = 0.8  # where along z a ball's response has fallen to half
_SIZE_TOLERANCE = 0.4  # fitted: on a log scale
_SIZE_POWER = 1.5  # fitted: larger blobs weigh more, or chromatin would set the median
_LEAST_SHARE = 0.02  # of the strongest response
_LOPSIDEDNESS = 1.2  # fitted: the most that a half depth may exceed its shorter side
_NOISES = 6.0  # fitted: a blob's least response
_LEAST_ROUNDNESS = 0.4  # that of curvatures of 1 to 8; under it lie streaks and vessels
_MOST_BLOBS = 400  # an octave; the strongest


@dataclass(frozen=True)
class Typical:
    """A nucleus's (z, y, x) ``radii`` in voxels, and the square stabilised of its contrast."""

    radii: np.ndarray
    brightness: float


def typical_nucleus(image: Any, radius: float, device: torch.device) -> Typical | None:
    """Measure a typical nucleus in a (z, y, x) image; return None if it holds only noise.

    A ``radius`` in the plane, unless it is 0, is taken as given. The depth is always measured, and
    not derived from the voxel size, because microscopes blur nuclei along z.
    """
    levels, found = measure_levels(image), [np.zeros((0, 4))]
    samples = min(math.prod(grid_shape(image.shape, _SAMPLE_SIDE)), _SAMPLES)
    for count, block in enumerate(sample_blocks(image, _SAMPLE_SIDE, _MOST_SAMPLES), 1):
        for box in ndimage.find_objects((~find_missing(block, levels)).view(np.uint8)):
            found += _find_blobs(filled(block[box], levels), levels, 1 / samples, device)
        if count >= samples and sum(map(len, found)) >= _ENOUGH_BLOBS:
            break
    weights, radii, depths, brightness = np.concatenate(found).T
    if not len(radii):
        return None

    def median(values: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    radius = radius or median(radii)
    # The depth and the brightness come only from blobs of about that size.
    size_errors = np.log(radii / radius) / _SIZE_TOLERANCE
    weights = weights / (1 + size_errors**8)  # a window with a flat top
    return Typical(radius * np.array([median(depths / radii), 1, 1]), median(brightness))


def _find_blobs(
    pixels: np.ndarray, levels: Levels, share: float, device: torch.device
) -> Iterator[np.ndarray]:
    """Yield (n, 4) arrays of weight, radius, half depth and brightness, octave by octave.

    The block may use a ``share`` of the voxels that are examined in each octave.
    """
    factor = 1
    while min(pixels.shape[1:]) >= 10:
        crops = _crops(pixels, share)
        weight = pixels.size / sum(crop.size for crop in crops) * factor**_SIZE_POWER
        for crop in crops:
            rows = _blobs_in_octave(float_tensor(crop, device), levels, factor == 1)
            yield rows * (weight, factor, 1, 1)  # in the image's own voxels
        pixels, factor = np.asarray(binned(pixels, (1, 2, 2))), 2 * factor


def _crops(pixels: np.ndarray, share: float) -> list[np.ndarray]:
    """Return the block itself, or columns through it if it is over its ``share`` of voxels."""
    if pixels.size <= share * _VOXELS_AN_OCTAVE:
        return [pixels]
    count = math.ceil(_CROPS * share)
    side = max(int((share * _VOXELS_AN_OCTAVE / count / len(pixels)) ** 0.5), 48)
    # Steps of the golden ratio along x give each crop rows and columns of its own.
    places = ((np.arange(count)[:, None] + 0.5) * (1 / count, 0.618)) % 1
    corners = (places * np.subtract(pixels.shape[1:], side).clip(0)).astype(int)
    return [pixels[:, y : y + side, x : x + side] for y, x in corners]


def _blobs_in_octave(image: torch.Tensor, levels: Levels, is_finest: bool) -> np.ndarray:
    """Return rows as `_find_blobs` does, for the peaks over position and scale in one octave."""
    stabilised = gaussian_blur(variance_stabilised(image, levels), (_LEAST_SIGMA, 0, 0))
    sigmas = _LEAST_SIGMA * _STEP ** np.arange(0 if is_finest else 1, 7)  # an octave and its rims
    blurs = torch.stack([gaussian_blur(stabilised, (sigma, sigma)) for sigma in sigmas])
    responses = blurs[:-1] - blurs[1:]
    is_peak = (responses == local_maximum(responses, (1, 2, 1, 1)))[1:-1]
    scale, z, y, x = (is_peak & (responses[1:-1] > _LEAST_SHARE * responses.max())).nonzero().T
    scale = scale + 1
    strength, sigma = responses[scale, z, y, x], sigmas[0] * _STEP ** scale.float()

    # The noise in a response falls as 1 / σ, so strength × σ measures a peak against it.
    noise = robust_deviation(responses[0].flatten()[::7].cpu().numpy()) * sigmas[0]
    is_round = _roundness(responses, scale, z, y, x) > _LEAST_ROUNDNESS
    significant = (is_round & (strength * sigma > _NOISES * noise)).nonzero()[:, 0]
    order = (strength * sigma)[significant].argsort(descending=True, stable=True)
    rows = significant[order[:_MOST_BLOBS]]
    scale, z, y, x, strength, sigma = (part[rows] for part in (scale, z, y, x, strength, sigma))

    finer, coarser = responses[scale - 1, z, y, x], responses[scale + 1, z, y, x]
    vertex = (coarser - finer) / 2 / (2 * strength - finer - coarser + 1e-12)  # of their parabola
    sigma = sigma * _STEP**vertex
    depth = _half_depths(responses[scale, :, y, x], z, strength)
    blobs_per_row = len(significant) / max(len(rows), 1)  # only the strongest were kept
    weight = strength * sigma**_SIZE_POWER * blobs_per_row
    columns = [weight, _RADIUS_SIGMAS * sigma, depth / _HALF_HEIGHT_RADII, blurs[0, z, y, x]]
    return torch.stack(columns, 1).double().cpu().numpy()


def _roundness(responses: torch.Tensor, *peaks: torch.Tensor) -> torch.Tensor:
    """Return 1 for a round peak and 0 for a ridge, from in-plane curvatures (Lowe 2004)."""
    scale, z, y, x = (index[:, None, None] for index in peaks)
    steps = torch.arange(-2, 3, 2, device=responses.device)
    rows = (y + steps[:, None]).clamp(0, responses.shape[2] - 1)
    # (n, 3, 3): the response around each peak, two pixels apart
    around = responses[scale, z, rows, (x + steps).clamp(0, responses.shape[3] - 1)]
    yy, xx = (line.diff(2)[:, 0] for line in (around[:, :, 1], around[:, 1]))
    yx = (around[:, 0, 0] + around[:, 2, 2] - around[:, 0, 2] - around[:, 2, 0]) / 4
    return 4 * (yy * xx - yx**2) / ((yy + xx) ** 2 + 1e-12)


def _half_depths(profiles: torch.Tensor, z: torch.Tensor, peaks: torch.Tensor) -> torch.Tensor:
    """Return how many planes from its peak each of (n, planes) profiles falls to half."""
    planes = profiles.shape[1]
    offsets = torch.arange(planes, device=profiles.device) - z[:, None]
    is_faint = profiles < peaks[:, None] / 2
    up, down = (
        torch.where(is_faint & (way * offsets > 0), way * offsets, planes).amin(1) - 0.5
        for way in (1, -1)
    )
    # One side may run on into a neighbour, or out of the stack.
    return torch.minimum((up + down) / 2, _LOPSIDEDNESS * up.minimum(down))
