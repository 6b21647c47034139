"""Whether an image's structures are bright on dark, or dark on bright."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from gpurecon.errors import SettingsError
from gpurecon.imaging.binning import binned

POLARITIES = ("auto", "bright", "dark")
_SURROUNDINGS_CELLS = (7, 25)  # for neurites and for cell bodies, in cells of 2 × 2 pixels
_STRONGEST_SHARE = 0.002  # of the cells
_CLEARLY = 1.25  # times the other polarity's contrast; plain noise gives 1


def check_polarity(polarity: str) -> None:
    if polarity not in POLARITIES:
        raise SettingsError(f"`polarity` must be auto, bright or dark, not {polarity!r}")


def is_dark_on_bright(blocks: Iterable[np.ndarray]) -> bool:
    """Whether what stands out most from its surroundings, at two sizes, is dark."""
    bright, dark = _contrasts(blocks)
    return bool(dark.prod() > _CLEARLY ** len(dark) * bright.prod())


def _contrasts(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each size, how far the brightest and the darkest cells lie from their surroundings."""
    reliefs = [np.zeros((len(_SURROUNDINGS_CELLS), 1), np.float32)]
    for block in blocks:
        cells = np.asarray(binned(block[:: 1 + len(block) // 48], (2, 2, 2)), np.float32)
        is_known = np.isfinite(cells)
        cells, weights = np.where(is_known, cells, 0), is_known.astype(np.float32)
        means = [
            ndimage.uniform_filter(cells, size, axes=(1, 2))
            / (
                1
                if is_known.all()
                else ndimage.uniform_filter(weights, size, axes=(1, 2)).clip(1e-6)
            )
            for size in _SURROUNDINGS_CELLS
        ]
        reliefs.append(np.stack([(cells - mean)[is_known] for mean in means]))
    values = np.concatenate(reliefs, 1)
    count = max(round(_STRONGEST_SHARE * values.shape[1]), 1)
    bright, dark = (
        np.partition(v, -count, 1)[:, -count:].mean(1, float) for v in (values, -values)
    )
    return bright, dark
