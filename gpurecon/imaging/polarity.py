"""Whether an image's structures are bright on dark, or dark on bright."""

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
_SURROUNDINGS_CELLS = (7, 25)  # for neurites and for cell bodies, in cells of 2 × 2 pixels
_STRONGEST_SHARE = 0.002  # of the cells
_CLEARLY = 1.25  # times the other polarity's contrast; plain noise gives 1


def check_polarity(polarity: str) -> None:
    if polarity not in POLARITIES:
        raise SettingsError(f"`polarity` must be auto, bright or dark, not {polarity!r}")


def is_dark_on_bright(blocks: Iterable[np.ndarray], device: torch.device = CPU) -> bool:
    """Whether what stands out most from its surroundings, at two sizes, is dark."""
    bright, dark = _contrasts(blocks, device)
    return bool(dark.prod() > _CLEARLY ** len(dark) * bright.prod())


def _contrasts(blocks: Iterable[np.ndarray], device: torch.device) -> np.ndarray:
    """For each size, how far the brightest and the darkest cells lie from their surroundings."""
    reliefs = [torch.zeros(len(_SURROUNDINGS_CELLS), 1, device=device)]
    for block in blocks:
        pixels = float_tensor(block[:: 1 + len(block) // 48], device)
        sides = [min(size, 2) for size in pixels.shape]
        cells = functional.avg_pool3d(pixels[None], sides, ceil_mode=True)[0]
        down, along = (float_tensor(_box_means(size), device) for size in cells.shape[1:])
        known = torch.stack([cells.nan_to_num(0, 0, 0), cells.isfinite().float()])
        sums = (down[:, None, None] @ known).flatten(1, 3) @ along.mT
        totals, weights = sums.view(len(sums), 2, -1).unbind(1)
        reliefs.append(cells.flatten() - totals / weights)
    values = torch.cat(reliefs, 1)
    count = max(round(_STRONGEST_SHARE * values[0].isfinite().sum().item()), 1)
    values = values.nan_to_num(0, 0, 0)
    means = [values.topk(count, 1, top, sorted=False).values.mean(1) for top in (True, False)]
    return np.abs(torch.stack(means).cpu().numpy().astype(np.float64))


@lru_cache(maxsize=16)
def _box_means(size: int) -> np.ndarray:
    """(sizes of surroundings, size, size) as matrices."""
    identity = np.eye(size, dtype=np.float32)
    return np.stack([ndimage.uniform_filter1d(identity, wide, 0) for wide in _SURROUNDINGS_CELLS])
