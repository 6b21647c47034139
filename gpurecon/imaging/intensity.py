"""Measuring the background, noise and signal of a whole image.

Blocks are sampled from the image and cut into small cubes, the *patches*. Each patch gives a
background, a noise and a peak, and quantiles of those over all patches give the `Levels`.
Background and noise hold however sparse the signal is.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from scipy import special

from gpurecon.imaging.tiling import sample_blocks
from gpurecon.runtime.devices import CPU, batches_on_device
from gpurecon.runtime.transfers import fetch_together

__all__ = ["Levels", "measure_levels"]

SAMPLE_SIDE = 64  # the side of a sampled block, in voxels
SAMPLES = 64  # the most blocks that are sampled, which hold 32,768 patches
_PATCH_VOX = 8  # the side of a patch: wider than a neurite, and narrower than haze

_QUARTILE_SIGMAS = 0.67  # from a normal distribution's lower quartile to its mean
_SIGNAL_QUANTILE = 0.997  # fitted: the signal is this quantile of the patches' peaks
# Fitted: `Levels.bright` is capped at the larger of these two.
_BRIGHT_CAP_NOISES = 60  # times the noise
_BRIGHT_CAP_SHARE = 0.25  # of the signal
_SPECK_PATCHES = 8  # a speck on a corner of the patches lies in this many
_SPECK_RATIO = 10  # empirical: it glares if it is this many times as bright as all else
_STRUCTURE_NOISES = 4  # the peak of a patch of pure noise is 2.3 deviations
_MIN_NOISE_SHARE = 1e-3  # of the signal: what `Levels.dark` is in an image without noise
_MIN_TRUE_SNR = 30  # fitted: in a mostly constant image, a lower signal / noise is not true noise
# Noise never takes the background this many deviations down, so a value so low is padding.
ZERO_NOISES = 6


@dataclass(frozen=True)
class Levels:
    """The characteristic grey levels of a volume, in its own grey values.

    The derived levels `bright` and `dark` have nothing to do with the polarities of those names.

    Attributes
    ----------
    background
        The typical value where there is no signal.
    noise
        The background's standard deviation from voxel to voxel; 0 for an image without noise.
    unevenness
        How much the background differs from place to place, as an interquartile range.
    signal
        How far the brightest structures stand above their surroundings. If they fill less than
        about a thousandth of the volume, this measures only the peaks of the noise.
    """

    background: float
    noise: float
    unevenness: float = 0.0
    signal: float = 0.0

    @property
    def bright(self) -> float:
        """The contrast of a bright neurite: `signal`, capped where it is far above the noise.

        The cap keeps one glaring structure from making all other neurites count as faint.
        """
        cap = max(_BRIGHT_CAP_NOISES * self.noise, _BRIGHT_CAP_SHARE * self.signal)
        return min(self.signal, cap)

    @property
    def dark(self) -> float:
        """The noise floor: `noise`, but at least a thousandth of the signal."""
        return max(self.noise, _MIN_NOISE_SHARE * self.signal)


def measure_levels(image: Any, device: torch.device = CPU) -> Levels:
    """Measure the `Levels` of a (z, y, x) array, which may be lazy and of any size.

    They come from small patches in blocks spread over the volume. Background and noise are those of
    a typical patch, so they hold however little signal there is. Constant patches (padding, masked
    regions, saturation) and patches with NaN are left out.
    """
    return levels_of_blocks(sample_blocks(image, SAMPLE_SIDE, SAMPLES), device)


def levels_of_blocks(blocks: Iterable[np.ndarray], device: torch.device = CPU) -> Levels:
    """Measure `Levels` from (z, y, x) blocks that were already sampled from an image."""
    return levels_of_measures(measure_blocks(blocks, device))


@dataclass(frozen=True)
class BlockMeasures:
    """What is measured in one sampled block.

    Attributes
    ----------
    patches : (layers along z, patches in a layer, 7)
        Each patch's minimum, lower quartile, median, peak, maximum, noise and least magnitude.
    minimum, share_at_minimum
        The block's lowest value, and the share of its voxels that have it.
    """

    patches: np.ndarray
    minimum: float
    share_at_minimum: float


def measure_blocks(blocks: Iterable[np.ndarray], device: torch.device = CPU) -> list[BlockMeasures]:
    """Measure (z, y, x) blocks and their patches. A GPU is waited for only once."""
    tables, floors = [], []
    for batch in batches_on_device(blocks, device):
        values = batch.flatten(1)
        minima = values.nan_to_num(torch.inf, torch.inf, -torch.inf).amin(1, keepdim=True)
        shares = values.eq(minima).count_nonzero(1)[:, None] / values.shape[1]
        floors.append(torch.cat([minima, shares], 1))
        tables.append(_patch_tables(batch))
    fetched = fetch_together(tables + floors)
    by_block = zip(chain(*fetched[: len(tables)]), chain(*fetched[len(tables) :]), strict=True)
    return [BlockMeasures(table, *floor.tolist()) for table, floor in by_block]


def levels_of_measures(blocks: Sequence[BlockMeasures]) -> Levels:
    """Combine the measures of sampled blocks into the levels of their image."""
    statistics = [np.zeros((0, 3)), *(patch_statistics(block.patches) for block in blocks)]
    levels = _levels_of_patches(np.concatenate(statistics))

    # In a drawn or thresholded image, the only patches that vary are at the edges of neurites, and
    # are mistaken for noise. Such an image has its minimum as its background, and no noise.
    shares_at_minimum = [block.share_at_minimum for block in blocks]
    is_mostly_constant = bool(blocks) and np.median(shares_at_minimum) > 0.5
    noise_is_edges = _MIN_TRUE_SNR * levels.noise > levels.signal > 0
    if is_mostly_constant and noise_is_edges:
        floor = float(np.median([block.minimum for block in blocks]))
        if levels.background - floor < ZERO_NOISES * levels.noise:  # a lower floor is padding
            return Levels(floor, 0.0, 0.0, levels.signal)
    return levels


def _patch_tables(blocks: torch.Tensor) -> torch.Tensor:
    """Return `BlockMeasures.patches` for each of (blocks, z, y, x) float32 blocks."""
    sides = [min(size, _PATCH_VOX) for size in blocks.shape[1:]]
    counts = [size // side for size, side in zip(blocks.shape[1:], sides, strict=True)]
    z, y, x = (count * side for count, side in zip(counts, sides, strict=True))
    split_shape = (n for pair in zip(counts, sides, strict=True) for n in pair)
    split = blocks[:, :z, :y, :x].view(len(blocks), *split_shape)
    patches = split.permute(0, 1, 3, 5, 2, 4, 6).reshape(-1, math.prod(sides))  # (n, voxels)
    size = patches.shape[1]
    if size < 2:
        return blocks.new_zeros((len(blocks), 0, 0, 7))

    # The peak is the fifth brightest of 512 voxels, so that a few hot pixels do not set it.
    peak_rank = size - 1 - size // 128
    rising = _sort_rows(patches)
    ranked = torch.stack([rising[:, n] for n in (0, size // 4, size // 2, peak_rank, size - 1)], 1)
    # The noise comes from differences between voxels two rows apart. Direct neighbours share noise
    # in an interpolated image, and planes may differ in gain.
    lag = min(2 * sides[2], size // 2)
    value_range = ranked[:, 4:] - ranked[:, :1]
    differences = (patches[:, lag:] - patches[:, :-lag]).div_(value_range)  # or squares overflow
    noise = differences.norm(dim=1, keepdim=True) * value_range / (2 * (size - lag)) ** 0.5
    nearest_to_zero = patches.abs().amin(1, keepdim=True)
    return torch.cat([ranked, noise, nearest_to_zero], 1).view(len(blocks), counts[0], -1, 7)


def patch_statistics(patches: np.ndarray) -> np.ndarray:
    """Return (n, 3): each patch's lower quartile, its noise, and its peak above its median.

    ``patches`` are some layers of `BlockMeasures.patches`. Those that are constant, not finite, or
    partly padded with zeros are left out.
    """
    table = patches.reshape(-1, 7)
    table = table[np.isfinite(table).all(1)].astype(np.float64)
    minima, quartiles, medians, peaks, maxima, noises, least_magnitudes = table.T
    is_used = maxima > minima
    # If the patches without a zero typically lie well above zero, the zeros are padding.
    has_no_zero = is_used & (least_magnitudes > 0)
    heights_over_zero = minima[has_no_zero] / (maxima - minima)[has_no_zero]
    if 0 < has_no_zero.sum() < is_used.sum() and np.median(heights_over_zero) > 0.5:
        is_used = has_no_zero
    return np.column_stack([quartiles, noises, peaks - medians])[is_used]


def _sort_rows(rows: torch.Tensor) -> torch.Tensor:
    """Sort each row. On the CPU this uses NumPy, which is ten times as fast there."""
    return torch.from_numpy(np.sort(rows.numpy())) if rows.device == CPU else rows.sort().values


def _levels_of_patches(statistics: np.ndarray) -> Levels:
    """Combine the (n, 3) rows from `patch_statistics` into the levels of the image."""
    if not len(statistics):
        return Levels(0.0, 0.0)
    quartiles, noises, peaks = statistics.T
    low, median, high = np.quantile(quartiles, [0.25, 0.5, 0.75])
    # A low quantile picks patches without a neurite, whose edges would count as noise.
    noise = np.quantile(noises[noises > 0], 0.25) if noises.any() else 0.0
    background = median + _QUARTILE_SIGMAS * noise
    unevenness = high - low
    signal = _signal_without_specks(peaks, noise)
    return Levels(float(background), float(noise), float(unevenness), float(signal))


def _signal_without_specks(peaks: np.ndarray, noise: float) -> float:
    """Return a high quantile of the patches' peaks, unless one glaring speck would set it.

    That can happen in a small image. The signal is then that of the next brightest structures.
    """
    signal = float(np.quantile(peaks, _SIGNAL_QUANTILE))
    others = float(np.sort(peaks)[-_SPECK_PATCHES - 1]) if len(peaks) > _SPECK_PATCHES else 0.0
    is_speck = signal > _SPECK_RATIO * others and others > _STRUCTURE_NOISES * noise > 0
    return others if is_speck else signal


def robust_deviation(values: np.ndarray, quantile: float = 0.5) -> float:
    """Estimate the standard deviation of zero-mean normal noise from a quantile of abs(values).

    The median tolerates signal in up to half of the values, and a lower ``quantile`` in more.
    """
    return float(np.quantile(np.abs(values), quantile) / special.ndtri(0.5 + quantile / 2))
