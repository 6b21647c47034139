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
_DENOISE_VOX = 1.6  # fitted: the blur, along the finest axis
_LEAST_BLUR_VOX = 0.6  # along a coarse axis
_WIDER = 1.6  # the local mean over that blur, as in a difference of Gaussians
_NOISES = 7.0  # fitted: the least height of the mask
_IN_FOCUS = 0.7  # of the brightest above or below: half its light
_FOCUS_VOX = 3  # fitted: planes above and below
_HEAD_UM = 0.24  # fitted: a head's deviation
_HEAD_BLUR_VOX = 0.9  # the least, against the noise of single voxels
_SPOT_NOISES = 4.5  # fitted: a head's least response


def threshold_stack(
    pixels: np.ndarray,
    size: np.ndarray,
    settings: SpineSettings,
    device: torch.device,
    progress: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The mask, and the (n, 3) centres of spots of a head's size, in voxels.

    The mask is above (1 − t) × a global level + t × the local mean, which keeps dim necks. Both
    work on the square root of the intensity, in which photon noise is the same beside a bright
    shaft as far from it.
    """
    levels, weight = measure_levels(pixels), settings.local_weight
    sample = pixels[:, ::2, ::2]
    sample = sample[~find_missing(sample, levels)].astype(np.float32) - levels.background
    mask = np.zeros(pixels.shape, bool)
    if not sample.size or not np.ptp(sample):
        return mask, np.zeros((0, 3))
    fine = np.maximum(_DENOISE_VOX * size.min() / size, _LEAST_BLUR_VOX)
    window = np.maximum(settings.window_um / size, _WIDER * fine)
    base = (1 - weight) * settings.base_share * threshold_otsu(np.sqrt(sample.clip(0)))
    # What is left of the noise after the root and the blur.
    noise = levels.noise / (2 * levels.dark**0.5 or 1) / np.sqrt(np.prod(2 * np.pi**0.5 * fine))
    offset, head = max(base, _NOISES * noise), np.maximum(_HEAD_UM / size, _HEAD_BLUR_VOX)
    least_spot = settings.strictness * offset * _SPOT_NOISES / _NOISES

    def work(block: np.ndarray, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        root = variance_stabilised(float_tensor(filled(block, levels), device), levels)
        smooth = gaussian_blur(root, fine.tolist())
        above = smooth - weight * gaussian_blur(root, window.tolist()) > offset
        above &= smooth > _IN_FOCUS * local_maximum(smooth, (_FOCUS_VOX, 0, 0))
        is_imaged = ~find_missing(block[tile.inner], levels)
        spots = _spots(root, head, least_spot, tile.inner)
        spots = spots[
            is_imaged[*spots.round().astype(int).clip(0, np.subtract(is_imaged.shape, 1)).T]
        ]
        return above[tile.inner].cpu().numpy() & is_imaged, spots + box_origin(tile.core)

    tiling, found = Tiling(_TILE_VOX, int(4 * max(*window, *head)) + 1), []
    for tile, (above, spots) in map_tiles(
        work, pixels, tiling, label="thresholding", progress=progress
    ):
        mask[tile.core] = above
        found.append(spots)
    spots = np.concatenate(found)
    return mask, spots[np.lexsort(spots.T[::-1])]


def _spots(
    root: torch.Tensor, sigmas: np.ndarray, least: float, inner: tuple[slice, ...]
) -> np.ndarray:
    """Peaks of the Laplacian in the plane, with their depth to a fraction of a voxel."""
    bends = second_derivatives(gaussian_blur(root, sigmas.tolist()))
    response = (bends[1] * sigmas[1] ** 2 + bends[2] * sigmas[2] ** 2) / -2
    widest = local_maximum(response, np.ceil(1.5 * sigmas).astype(int).tolist())
    found = ((response == widest) & (response > least))[inner].nonzero().double()
    z, y, x = (found[:, axis].long() + part.start for axis, part in enumerate(inner))
    below, at, above = (response[(z + n).clamp(0, len(root) - 1), y, x] for n in (-1, 0, 1))
    found[:, 0] += (above - below) / 2 / (2 * at - below - above).clamp(min=1e-9)
    return found.cpu().numpy()
