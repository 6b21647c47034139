"""Putting a plane's intensity on a common scale, and filtering a plane tile by tile."""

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
_MIN_CONTRAST_NOISES = 2.0  # the least contrast that is scaled to 1, in noise deviations
_MAX_PEAK_CONTRAST = 5  # fitted: the brightest pixels over a typical neuron; somas reach about 3


def normalise_plane(
    plane: np.ndarray, is_imaged: np.ndarray | None = None, may_be_sparse: bool = False
) -> tuple[np.ndarray, float]:
    """Return a plane's square root, scaled to about 0 on the background and 1 on neurons.

    The second result is the deviation of its noise. Pixels outside the mask ``is_imaged`` become 0,
    and so does all of a blank plane. ``may_be_sparse`` allows for a marker that covers very few
    pixels.
    """
    is_imaged = np.ones(plane.shape, bool) if is_imaged is None else is_imaged
    if not is_imaged[1::2, 1::2].any() or not is_imaged[::2, ::2].any():
        return np.zeros(plane.shape, np.float32), 0.0
    low, high = np.quantile(plane[is_imaged], [0.005, 0.999])
    root = np.sqrt((plane - low).clip(0) + 0.01 * (high - low)).astype(np.float32)
    # A mixed difference sums four pixels, and so has twice the noise of one.
    mixed_differences = np.diff(np.diff(root, axis=0), axis=1)[is_imaged[1:, 1:]]
    noise = robust_deviation(mixed_differences) / 2

    sample = ndimage.uniform_filter(root, 3)[::2, ::2][is_imaged[::2, ::2]]
    if not np.ptp(sample) > 1e-5 * sample.max():
        return np.zeros_like(root), 0.0
    is_bright = sample >= threshold_otsu(sample)
    background, contrast = _background_and_contrast(sample, is_bright)
    peak = np.quantile(sample, 0.999) - background
    if may_be_sparse and peak > _MAX_PEAK_CONTRAST * contrast:
        # With a marker of axons alone, the threshold can split the background's haze in two.
        is_bright = sample >= threshold_otsu(sample[is_bright])
        background, contrast = _background_and_contrast(sample, is_bright)
    contrast = max(contrast, _MIN_CONTRAST_NOISES * noise)
    return is_imaged * (root - background) / np.float32(contrast), float(noise / contrast)


def _background_and_contrast(sample: np.ndarray, is_bright: np.ndarray) -> tuple[float, float]:
    """Return the median of the dim pixels, and how far that of the bright ones is above it."""
    background = float(np.median(sample[~is_bright]))
    return background, float(np.median(sample[is_bright])) - background


def filter_in_tiles(
    plane: np.ndarray,
    apply_filter: Callable[[torch.Tensor], torch.Tensor],
    margin: int,
    device: torch.device,
    progress: bool = False,
) -> np.ndarray:
    """Filter a (y, x) plane tile by tile, with a ``margin`` that is mirrored at the plane's edges.

    ``apply_filter`` maps a (y, x) tensor to (..., y, x), and the result has those leading axes too.
    """
    # A tile is read past its margin, to a size at which the Fourier transform is fast. The padding
    # at the far edges leaves room for that.
    padded = np.pad(plane, (margin, margin + 64), "symmetric")

    def filter_tile(_: np.ndarray, tile: Tile) -> np.ndarray:
        height, width = box_shape(tile.core)
        box = (
            slice(span.start, span.start + next_fast_len(span.stop - span.start + 2 * margin, True))
            for span in tile.core
        )
        response = apply_filter(float_tensor(padded[*box], device))
        return response[..., margin : margin + height, margin : margin + width].cpu().numpy()

    tiling = Tiling(TILE_VOX, 0, least=32, dims=2)
    tiles = map_tiles(filter_tile, plane, tiling, label="filtering", progress=progress)
    return stitch(tiles, plane.shape)
