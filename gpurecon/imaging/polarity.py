"""Detecting an image's polarity: whether its structures are bright on dark, or dark on bright."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from gpurecon.errors import SettingsError
from gpurecon.runtime.devices import CPU, batches_on_device, float_tensor

POLARITIES = ("auto", "bright", "dark")
# These three are empirical. The image is first binned by two along each axis, after every other
# plane of a deep block is dropped.
_WINDOW_SUPERVOXELS = (7, 25)  # the sides of the local mean's window, for neurites and for somas
_EXTREME_SHARE = 0.002  # of the supervoxels count as the brightest, and as many as the darkest
_MIN_DARK_RATIO = 1.25  # of dark to bright contrast, for a dark polarity; pure noise gives 1
# The second look sums the most extreme supervoxels of the most extreme blocks: about one neurite.
_MEDIAN_SUPERVOXELS = 11
_SECOND_LOOK_SUPERVOXELS = 24
_SECOND_LOOK_BLOCKS = 3
_SECOND_LOOK_RATIO = 1.56  # higher than the first look's, as so few values vary more by chance


def check_polarity(polarity: str) -> None:
    """Raise `SettingsError` unless ``polarity`` is one of `POLARITIES`."""
    if polarity not in POLARITIES:
        raise SettingsError(f"`polarity` must be auto, bright or dark, not {polarity!r}")


def is_dark_on_bright(
    blocks: Iterable[np.ndarray],
    device: torch.device = CPU,
    more_blocks: Iterable[np.ndarray] = (),
) -> bool:
    """Return whether the strongest local contrasts in (z, y, x) sample blocks are clearly dark.

    The first look is quick, and compares each place with the mean around it. That says nothing if
    the blocks hold only noise, or if edges dominate them, as those of a solid soma or of dark
    corners do: an edge has a bright side and a dark one. Only then are ``more_blocks`` read, for a
    second look, which compares with the median and so sees no edges.
    """
    by_window = _extreme_contrasts(blocks, device)
    bright, dark = by_window.prod(1) ** (1 / len(_WINDOW_SUPERVOXELS))  # their geometric means
    if max(bright, dark) > _MIN_DARK_RATIO * min(bright, dark):
        return bool(dark > bright)
    samples = [_supervoxels(batch) for batch in _thinned(more_blocks, CPU)]
    usual = torch.tensor([sample.nanmedian() for sample in samples]).nanmedian()
    by_block = np.array([(0.0, 0.0), *(_extremes_over_median(one, usual) for one in samples)])
    bright, dark = np.sort(by_block, 0)[-_SECOND_LOOK_BLOCKS:].sum(0)
    return bool(dark > _SECOND_LOOK_RATIO * bright)


def _extremes_over_median(supervoxels: torch.Tensor, usual: torch.Tensor) -> tuple[float, float]:
    """Return how far a block's brightest and darkest spots are from the median around them.

    The median is that of a row and then of a column, which keeps a straight or gently curved edge.
    A spot counts only as far as it also lies beyond the image's ``usual`` value, so that the gap
    between two bright cells is not dark.
    """
    median = supervoxels
    side = _MEDIAN_SUPERVOXELS
    for _ in range(2):  # each pass filters the last axis, and then swaps y with x
        padded = functional.pad(median, (side // 2,) * 2, "replicate")
        median = padded.unfold(-1, side, 1).nanmedian(-1).values.mT
    brighter = supervoxels - median.maximum(usual)
    darker = median.minimum(usual) - supervoxels
    contrasts = torch.stack([brighter, darker]).flatten(1).nan_to_num(0, 0, 0)
    count = min(_SECOND_LOOK_SUPERVOXELS, contrasts.shape[1])
    bright, dark = contrasts.topk(count).values.mean(1).clamp(min=0).tolist()
    return bright, dark


def _extreme_contrasts(blocks: Iterable[np.ndarray], device: torch.device) -> np.ndarray:
    """Return (2, windows): how far the brightest and the darkest spots are from the local mean."""
    per_block = [torch.zeros(len(_WINDOW_SUPERVOXELS), 1, device=device)]  # so it is never empty
    per_block += [_local_contrasts(_supervoxels(batch)) for batch in _thinned(blocks, device)]
    contrasts = torch.cat(per_block, 1)
    count = max(round(_EXTREME_SHARE * contrasts[0].isfinite().sum().item()), 1)
    contrasts = contrasts.nan_to_num(0, 0, 0)
    brightest = contrasts.topk(count, 1, largest=True, sorted=False).values.mean(1)
    darkest = contrasts.topk(count, 1, largest=False, sorted=False).values.mean(1)
    return np.abs(torch.stack([brightest, darkest]).cpu().numpy().astype(np.float64))


def _local_contrasts(supervoxels: torch.Tensor) -> torch.Tensor:
    """Return (windows, supervoxels): each supervoxel minus the mean around it in its plane.

    Missing values are left out of the means, and give a contrast that is not finite.
    """
    filter_y, filter_x = (_mean_filters(n, supervoxels.device) for n in supervoxels.shape[1:])
    # The values and their validity are filtered together: (2, z, y, x) to (windows, 2 × z × y, x).
    stacked = torch.stack([supervoxels.nan_to_num(0, 0, 0), supervoxels.isfinite().float()])
    filtered = (filter_y[:, None, None] @ stacked).flatten(1, 3) @ filter_x.mT
    totals, weights = filtered.view(len(filtered), 2, -1).unbind(1)
    return supervoxels.flatten() - totals / weights


def _thinned(blocks: Iterable[np.ndarray], device: torch.device) -> Iterator[torch.Tensor]:
    """Yield batches of (z, y, x) blocks, with planes skipped so that each has under 48."""
    return batches_on_device((block[:: 1 + len(block) // 48] for block in blocks), device)


def _supervoxels(blocks: torch.Tensor) -> torch.Tensor:
    """Bin (blocks, z, y, x) by two along each axis, and return all their planes as one stack."""
    sides = [min(size, 2) for size in blocks.shape[1:]]
    return functional.avg_pool3d(blocks, sides, ceil_mode=True).flatten(0, 1)


@lru_cache(maxsize=16)
def _mean_filters(size: int, device: torch.device) -> torch.Tensor:
    """Return (windows, size, size): each window's moving average along an axis, as a matrix."""
    identity = np.eye(size, dtype=np.float32)
    matrices = [ndimage.uniform_filter1d(identity, side, 0) for side in _WINDOW_SUPERVOXELS]
    return float_tensor(np.stack(matrices), device)
