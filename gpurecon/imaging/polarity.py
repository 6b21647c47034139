"""Detecting an image's polarity: whether its structures are bright on dark, or dark on bright."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from gpurecon.errors import SettingsError
from gpurecon.runtime.devices import CPU, float_tensor

POLARITIES = ("auto", "bright", "dark")
# These three are empirical. The image is first binned by two along each axis, after every other
# plane of a deep block is dropped.
_WINDOW_SUPERVOXELS = (7, 25)  # the sides of the local mean's window, for neurites and for somas
_EXTREME_SHARE = 0.002  # of the supervoxels count as the brightest, and as many as the darkest
_MIN_DARK_RATIO = 1.25  # of dark to bright contrast, for a dark polarity; pure noise gives 1


def check_polarity(polarity: str) -> None:
    """Raise `SettingsError` unless ``polarity`` is one of `POLARITIES`."""
    if polarity not in POLARITIES:
        raise SettingsError(f"`polarity` must be auto, bright or dark, not {polarity!r}")


def is_dark_on_bright(blocks: Iterable[np.ndarray], device: torch.device = CPU) -> bool:
    """Return whether the strongest local contrasts in (z, y, x) sample blocks are clearly dark.

    The ratio of dark to bright contrast is taken as a geometric mean over the window sizes.
    """
    bright, dark = _extreme_contrasts(blocks, device)
    return bool(dark.prod() > _MIN_DARK_RATIO ** len(dark) * bright.prod())


def _extreme_contrasts(blocks: Iterable[np.ndarray], device: torch.device) -> np.ndarray:
    """Return (2, windows): how far the brightest and the darkest spots are from the local mean."""
    per_block = [torch.zeros(len(_WINDOW_SUPERVOXELS), 1, device=device)]  # so it is never empty
    per_block += [_local_contrasts(block, device) for block in blocks]
    contrasts = torch.cat(per_block, 1)
    count = max(round(_EXTREME_SHARE * contrasts[0].isfinite().sum().item()), 1)
    contrasts = contrasts.nan_to_num(0, 0, 0)
    brightest = contrasts.topk(count, 1, largest=True, sorted=False).values.mean(1)
    darkest = contrasts.topk(count, 1, largest=False, sorted=False).values.mean(1)
    return np.abs(torch.stack([brightest, darkest]).cpu().numpy().astype(np.float64))


def _local_contrasts(block: np.ndarray, device: torch.device) -> torch.Tensor:
    """Return (windows, supervoxels): each supervoxel minus the mean around it in its plane.

    Missing values are left out of the means, and give a contrast that is not finite.
    """
    pixels = float_tensor(block[:: 1 + len(block) // 48], device)  # fewer than 48 planes
    sides = [min(size, 2) for size in pixels.shape]
    supervoxels = functional.avg_pool3d(pixels[None], sides, ceil_mode=True)[0]
    filter_y, filter_x = (float_tensor(_mean_filters(n), device) for n in supervoxels.shape[1:])
    # The values and their validity are filtered together: (2, z, y, x) to (windows, 2 × z × y, x).
    stacked = torch.stack([supervoxels.nan_to_num(0, 0, 0), supervoxels.isfinite().float()])
    filtered = (filter_y[:, None, None] @ stacked).flatten(1, 3) @ filter_x.mT
    totals, weights = filtered.view(len(filtered), 2, -1).unbind(1)
    return supervoxels.flatten() - totals / weights


@lru_cache(maxsize=16)
def _mean_filters(size: int) -> np.ndarray:
    """Return (windows, size, size): each window's moving average along an axis, as a matrix."""
    identity = np.eye(size, dtype=np.float32)
    return np.stack([ndimage.uniform_filter1d(identity, side, 0) for side in _WINDOW_SUPERVOXELS])
