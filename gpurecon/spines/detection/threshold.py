"""The voxels of dendrites and spines, and the bright spots that may be heads."""

from __future__ import annotations

import numpy as np
import torch
from skimage.filters import threshold_otsu

from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.kernels.filters import (
    gaussian_blur,
    local_maximum,
    second_derivatives,
    variance_stabilised,
)
from gpurecon.runtime.devices import float_tensor
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.boxes import Tile, box_origin

_TILE_VOX = 224  # bounds memory
_DENOISE_VOX = 1.6  # fitted: the deviation of the denoising blur along the finest axis
_MIN_BLUR_VOX = 0.6  # its least deviation along a coarse axis
_WINDOW_RATIO = 1.6  # the local mean's least deviation over that, as in a difference of Gaussians
_MASK_NOISES = 7.0  # fitted: the least global term of the threshold, in noise deviations
_IN_FOCUS = 0.7  # the least share of the brightest square root along z, so half the intensity
_FOCUS_VOX = 3  # fitted: the planes above and below that are compared
_HEAD_UM = 0.24  # fitted: the deviation of a Gaussian as large as a head
_HEAD_BLUR_VOX = 0.9  # the least such deviation, against the noise of single voxels
_SPOT_NOISES = 4.5  # fitted: a head's least response, on the scale of _MASK_NOISES


def threshold_stack(
    pixels: np.ndarray,
    voxel_um: np.ndarray,
    settings: SpineSettings,
    device: torch.device,
    progress: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of dendrites and spines, and the (n, 3) spots of a head's size, in voxels.

    The mask is above (1 − t) × a global level + t × the local mean, which keeps dim necks. Both
    work on the square root of the intensity, in which photon noise is the same beside a bright
    shaft as far from it.
    """
    levels = measure_levels(pixels)
    sample = pixels[:, ::2, ::2]
    sample = sample[~find_missing(sample, levels)].astype(np.float32) - levels.background
    mask = np.zeros(pixels.shape, bool)
    if not sample.size or not np.ptp(sample):
        return mask, np.zeros((0, 3))

    # The (z, y, x) deviations of the three blurs, in voxels.
    denoise_sigmas = np.maximum(_DENOISE_VOX * voxel_um.min() / voxel_um, _MIN_BLUR_VOX)
    window_sigmas = np.maximum(settings.window_um / voxel_um, _WINDOW_RATIO * denoise_sigmas)
    head_sigmas = np.maximum(_HEAD_UM / voxel_um, _HEAD_BLUR_VOX)

    # The global term is a share of Otsu's level, but stays above the noise that the blur leaves.
    weight = settings.local_weight
    otsu_term = (1 - weight) * settings.base_share * threshold_otsu(np.sqrt(sample.clip(0)))
    root_noise = levels.noise / (2 * levels.dark**0.5 or 1)
    blurred_noise = root_noise / np.sqrt(np.prod(2 * np.pi**0.5 * denoise_sigmas))
    global_term = max(otsu_term, _MASK_NOISES * blurred_noise)
    min_response = settings.strictness * global_term * _SPOT_NOISES / _MASK_NOISES

    def threshold_tile(block: np.ndarray, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        root = variance_stabilised(float_tensor(filled(block, levels), device), levels)
        smooth = gaussian_blur(root, denoise_sigmas.tolist())
        is_foreground = smooth - weight * gaussian_blur(root, window_sigmas.tolist()) > global_term
        is_foreground &= smooth > _IN_FOCUS * local_maximum(smooth, (_FOCUS_VOX, 0, 0))
        is_imaged = ~find_missing(block[tile.inner], levels)
        spots = _find_spots(root, head_sigmas, min_response, tile.inner)
        spot_voxels = spots.round().astype(int).clip(0, np.subtract(is_imaged.shape, 1))
        spots = spots[is_imaged[*spot_voxels.T]]
        return is_foreground[tile.inner].cpu().numpy() & is_imaged, spots + box_origin(tile.core)

    tiling = Tiling(_TILE_VOX, int(4 * max(*window_sigmas, *head_sigmas)) + 1)
    tiles = map_tiles(threshold_tile, pixels, tiling, label="thresholding", progress=progress)
    spots_by_tile = []
    for tile, (tile_mask, tile_spots) in tiles:
        mask[tile.core] = tile_mask
        spots_by_tile.append(tile_spots)
    spots = np.concatenate(spots_by_tile)
    return mask, spots[np.lexsort(spots.T[::-1])]


def _find_spots(
    root: torch.Tensor, sigmas: np.ndarray, min_response: float, inner: tuple[slice, ...]
) -> np.ndarray:
    """Return the (n, 3) peaks of the in-plane Laplacian of Gaussian, within the box ``inner``.

    They count from that box's corner. A parabola gives their depth to a fraction of a voxel.
    """
    derivatives = second_derivatives(gaussian_blur(root, sigmas.tolist()))
    response = (derivatives[1] * sigmas[1] ** 2 + derivatives[2] * sigmas[2] ** 2) / -2
    strongest_nearby = local_maximum(response, np.ceil(1.5 * sigmas).astype(int).tolist())
    is_peak = (response == strongest_nearby) & (response > min_response)
    spots = is_peak[inner].nonzero().double()
    z, y, x = (spots[:, axis].long() + span.start for axis, span in enumerate(inner))
    below, at, above = (response[(z + step).clamp(0, len(root) - 1), y, x] for step in (-1, 0, 1))
    spots[:, 0] += (above - below) / 2 / (2 * at - below - above).clamp(min=1e-9)
    return spots.cpu().numpy()
