"""Masks of the neuronal and vessel markers, freed of light that bleeds in from other channels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from skimage.filters import threshold_otsu

from gpurecon.imaging.tiler import Tiling, map_tiles, stitch
from gpurecon.imaging.tiling import tiles
from gpurecon.kernels.filters import gaussian_blur, local_maximum
from gpurecon.runtime.devices import float_tensor
from gpurecon.structures.boxes import Box, Tile
from gpurecon.structures.volume import LazyArray

_TILE_VOX = 160  # bounds memory
_SAMPLE_VOX = 96  # the side of the blocks that the unmixing is fitted to
_SAMPLES = 8  # such blocks
_BLUR = 0.15  # of a nucleus's radius
_PURE_QUANTILE = 0.1  # fitted: of the ratios, the one that is bleed-through alone
_MOST_BLEED = 0.4  # fitted: a larger ratio is true double labelling
_FAINTEST_SHARE = 0.2  # fitted: of the typical marked voxel
_NOISES = 6.0  # fitted: the least marker over the noise


def marker_masks(channels: Sequence[Any], radii: np.ndarray, device: torch.device) -> np.ndarray:
    """(markers, z, y, x). The first channel is the nuclear stain; each may bleed into later ones.

    A voxel is marked if it is over a global floor, and over half of the brightest nearby.
    """
    shape, sigmas = channels[0].shape, np.maximum(_BLUR * radii, 0.7).tolist()
    reach = np.ceil(radii / 2).astype(int).tolist()

    def read(box: Box) -> np.ndarray:
        return np.nan_to_num(np.stack([c[box] for c in channels], dtype=np.float32), False, 0, 0, 0)

    boxes = tiles(shape, _SAMPLE_VOX, 0)
    rows = np.unique(np.linspace(0, len(boxes) - 1, _SAMPLES).astype(int))
    samples = (gaussian_blur(torch.from_numpy(read(boxes[row].core)), sigmas) for row in rows)
    values = np.hstack([sample[:, ::2, ::2, ::2].flatten(1).numpy() for sample in samples])
    ground = np.quantile(values, 0.3, axis=1, keepdims=True)
    unmixing, floors = _unmixing(values - ground)
    weights, zero, least = (float_tensor(a, device) for a in (unmixing[1:], ground, floors[1:]))

    def work(pixels: np.ndarray, tile: Tile) -> np.ndarray:
        light = gaussian_blur(float_tensor(pixels, device), sigmas)
        pure = (weights @ (light.flatten(1) - zero)).reshape(-1, *light.shape[1:])
        bar = torch.maximum(local_maximum(pure, [0, *reach]) / 2, least[:, None, None, None])
        return (pure > bar)[:, *tile.inner].cpu().numpy()

    stacked = LazyArray((len(channels), *shape), np.dtype("f4"), lambda box: read(box[1:]))
    tiling = Tiling(_TILE_VOX, int(4 * max(sigmas)) + max(reach) + 1)
    return stitch(map_tiles(work, stacked, tiling, label="markers"), shape)


def _unmixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that gives each channel's own light, and the least of it that counts.

    Among the voxels that are bright in one channel, the dimmest in another show what bleeds over.
    """
    matrix, floors = np.eye(len(values)), np.zeros(len(values))
    for target in range(len(values)):
        for source in range(target):
            own, other = matrix[[target, source]] @ values
            bright = other > max(threshold_otsu(other), floors[source])
            if bright.any():
                low, high = np.quantile(own[bright] / other[bright], [_PURE_QUANTILE, 0.95])
                if low > 0 and (low < _MOST_BLEED or high > 4 * low):
                    matrix[target] -= low * matrix[source]
                    floors[target] += 0.5 * low * np.median(other[bright])
        own = matrix[target] @ values
        noise = np.diff(np.quantile(own, [0.02, 0.16])).item()
        level = np.quantile(own[own >= threshold_otsu(own)], 0.75) if np.ptp(own) else np.inf
        floors[target] = max(floors[target], _NOISES * noise, _FAINTEST_SHARE * level)
    return matrix, floors
