"""A plane's light on a common scale, and filtering it tile by tile."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from scipy.fft import next_fast_len
from skimage.filters import threshold_otsu

from gpurecon.imaging.intensity import robust_deviation
from gpurecon.imaging.tiler import Tiling, map_tiles, stitch
from gpurecon.runtime.devices import float_tensor
from gpurecon.structures.boxes import Tile, box_shape

TILE_VOX = 512  # bounds memory
_LEAST_CONTRAST = 2.0  # noise deviations
_MOST_PEAK = 5  # fitted: times the typical neuron's contrast; somas reach about 3


def normalised(
    plane: np.ndarray, is_imaged: np.ndarray | None = None, may_be_sparse: bool = False
) -> tuple[np.ndarray, float]:
    """The intensity's square root, about 0 on the background and 1 on neurons, and its noise."""
    is_imaged = np.ones(plane.shape, bool) if is_imaged is None else is_imaged
    if not is_imaged[1::2, 1::2].any() or not is_imaged[::2, ::2].any():
        return np.zeros(plane.shape, np.float32), 0.0
    low, high = np.quantile(plane[is_imaged], [0.005, 0.999])
    root = np.sqrt((plane - low).clip(0) + 0.01 * (high - low)).astype(np.float32)
    noise = (
        robust_deviation(np.diff(np.diff(root, axis=0), axis=1)[is_imaged[1:, 1:]]) / 2
    )  # of four pixels
    sample = ndimage.uniform_filter(root, 3)[::2, ::2][is_imaged[::2, ::2]]
    if not np.ptp(sample) > 1e-5 * sample.max():
        return np.zeros_like(root), 0.0
    is_bright = sample >= threshold_otsu(sample)
    ground, contrast = _ground_and_contrast(sample, is_bright)
    peak = np.quantile(sample, 0.999) - ground
    if may_be_sparse and peak > _MOST_PEAK * contrast:
        # With a marker of axons alone, the threshold can part the background's haze in two.
        ground, contrast = _ground_and_contrast(sample, sample >= threshold_otsu(sample[is_bright]))
    contrast = max(contrast, _LEAST_CONTRAST * noise)
    return is_imaged * (root - ground) / np.float32(contrast), float(noise / contrast)


def _ground_and_contrast(sample: np.ndarray, is_bright: np.ndarray) -> tuple[float, float]:
    ground = float(np.median(sample[~is_bright]))
    return ground, float(np.median(sample[is_bright])) - ground


def filtered(
    plane: np.ndarray,
    work: Callable[[torch.Tensor], torch.Tensor],
    margin: int,
    device: torch.device,
    progress: bool = False,
) -> np.ndarray:
    """``work`` on each tile with mirrored margins. It may put further axes in front."""
    padded = np.pad(plane, (margin, margin + 64), "symmetric")

    def filter_tile(_: np.ndarray, tile: Tile) -> np.ndarray:
        """It reads on past its margin, to a size at which the Fourier transform is fast."""
        height, width = box_shape(tile.core)
        box = (
            slice(p.start, p.start + next_fast_len(p.stop - p.start + 2 * margin, True))
            for p in tile.core
        )
        part = work(float_tensor(padded[*box], device))
        return part[..., margin : margin + height, margin : margin + width].cpu().numpy()

    tiling = Tiling(TILE_VOX, 0, least=32, dims=2)
    return stitch(
        map_tiles(filter_tile, plane, tiling, label="filtering", progress=progress), plane.shape
    )
