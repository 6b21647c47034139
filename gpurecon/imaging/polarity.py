"""Whether an image's structures are bright on dark, or dark on bright."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.errors import SettingsError
from gpurecon.imaging.binning import binned
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.structures.volume import LazyArray, mapped

logger = logging.getLogger(__name__)

POLARITIES = ("auto", "bright", "dark")
_WIDEST_CELLS = 9  # of the structures that are looked at, in cells of 2 × 2 pixels
_STRONGEST_SHARE = 0.005  # of the pixels
_CLEARLY = 1.4  # times the other polarity's contrast; plain noise gives 1


def check_polarity(polarity: str) -> None:
    if polarity not in POLARITIES:
        raise SettingsError(f"`polarity` must be auto, bright or dark, not {polarity!r}")


def choose_polarity(image: Any, polarity: str, name: str) -> str:
    """The polarity of a (z, y, x) array. For "auto" it looks, and warns if that is "dark"."""
    check_polarity(polarity)
    if polarity != "auto":
        return polarity
    ridges, valleys = _thin_contrasts(image)
    if valleys <= _CLEARLY * ridges:
        return "bright"
    logger.warning("%s: shows dark structures on a bright ground, so it is inverted", name)
    return "dark"


def _thin_contrasts(image: Any) -> tuple[float, float]:
    """The contrast of the strongest thin bright and dark structures.

    A top-hat filter does not answer to steps, such as the edge of the tissue or of padding.
    """
    window, tails = (1, _WIDEST_CELLS, _WIDEST_CELLS), [np.zeros((2, 0))]
    for block in sample_blocks(image, 64, 48):
        planes = block[len(block) // 16 :: max(len(block) // 8, 1)].astype(np.float32)
        planes = planes[np.isfinite(planes).all((1, 2))]
        planes = (
            binned(planes, (1, 2, 2)) if len(planes) else planes
        )  # against noise and hot pixels
        hats = ndimage.white_tophat(planes, window), ndimage.black_tophat(planes, window)
        middle = slice(_WIDEST_CELLS // 2, -(_WIDEST_CELLS // 2))  # a face would mirror a step
        tails.append(np.stack([hat[:, middle, middle].ravel() for hat in hats]))
    values = np.concatenate(tails, 1)
    if not values.size:
        return 0.0, 0.0
    count = max(round(_STRONGEST_SHARE * values.shape[1]), 1)
    ridges, valleys = np.partition(values, -count, 1)[:, -count:].mean(1)
    return float(ridges), float(valleys)


def inverted(image: Any) -> LazyArray:
    """The negative of an array, as a lazy float32 view."""
    return mapped(image, _negative)


def _negative(pixels: np.ndarray) -> np.ndarray:
    return -pixels.astype(np.float32)
