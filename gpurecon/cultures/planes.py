"""A plane's light on a common scale, and filtering it tile by tile."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from scipy.fft import next_fast_len

from gpurecon.imaging.intensity import otsu_threshold
from gpurecon.imaging.tiling import tiles
from gpurecon.runtime.devices import float_tensor, halving_on_oom
from gpurecon.runtime.progress import progress_bar

TILE_VOX = 512
_LEAST_CONTRAST = 2.0  # noise deviations


def normalised(plane: np.ndarray) -> tuple[np.ndarray, float]:
    """The root of the light, about 0 on the background and 1 on neurons, and its noise."""
    low, high = np.quantile(plane, [0.005, 0.999])
    root = np.sqrt((plane - low).clip(0) + 0.01 * (high - low)).astype(np.float32)
    noise = 1.48 * np.median(np.abs(np.diff(np.diff(root, axis=0), axis=1))) / 2
    sample = ndimage.uniform_filter(root, 3)[::2, ::2]
    if not np.ptp(sample) > 1e-5 * sample.max():
        return np.zeros_like(root), 0.0
    is_bright = sample >= otsu_threshold(sample)
    ground = np.median(sample[~is_bright])
    contrast = max(np.median(sample[is_bright]) - ground, _LEAST_CONTRAST * noise)
    return (root - ground) / np.float32(contrast), float(noise / contrast)


def filtered(
    plane: np.ndarray,
    work: Callable[[torch.Tensor], torch.Tensor],
    margin: int,
    device: torch.device,
) -> np.ndarray:
    """``work`` on each tile with mirrored margins. It may put further axes in front."""
    padded = np.pad(plane, (margin, margin + 64), "symmetric")

    def run(side: int) -> np.ndarray:
        result = None
        for tile in progress_bar(tiles(plane.shape, side, 0), "filtering", False):
            y, x = tile.core
            spans = [(p.start, next_fast_len(p.stop - p.start + 2 * margin, True)) for p in (y, x)]
            part = work(float_tensor(padded[tuple(slice(a, a + n) for a, n in spans)], device))
            part = part[..., margin:, margin:][..., : y.stop - y.start, : x.stop - x.start]
            if result is None:
                result = np.empty((*part.shape[:-2], *plane.shape), np.float32)
            result[..., y, x] = part.cpu().numpy()
        assert result is not None
        return result

    return halving_on_oom(run, TILE_VOX, 32)
