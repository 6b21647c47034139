"""Tissue that is as bright as nuclei, but in which none were found.

There the nuclei are usually packed too tightly for the microscope. A density that took such tissue
for empty would be too low.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from gpurecon.imaging.binning import binned, unbinned
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.shapes import Shape

_BIN_VOX = 4  # averages the noise away, and divides the stride at which tiles start
_LEAST_WIDTH_RADII = 3  # anything narrower may be one nucleus that was missed
_MOST_LABELLED_SHARE = 0.1  # of a bin, which the rim of a neighbouring nucleus may take
_MOST_BINS = 5  # across; a wider window would reach past a tile's margin


def unresolved_mask(pixels: np.ndarray, shapes: Iterable[Shape], search: Search) -> np.ndarray:
    """Mark the wide, bright regions of a (z, y, x) tile that hold none of the ``shapes``."""
    bins = (_BIN_VOX,) * 3
    is_bright = np.asarray(binned(pixels, bins)) > search.tissue_level
    window = np.ceil(_LEAST_WIDTH_RADII * search.radii / _BIN_VOX).astype(int).clip(2, _MOST_BINS)
    window = np.minimum(window, is_bright.shape)
    if not ndimage.binary_erosion(is_bright, np.ones(window)).any():
        return np.zeros(pixels.shape, bool)
    is_labelled = np.zeros(pixels.shape, bool)
    for shape in shapes:
        is_labelled[shape.box] |= shape.mask
    is_empty = np.asarray(binned(is_labelled, bins)) < _MOST_LABELLED_SHARE
    is_wide = ndimage.binary_opening(is_bright & is_empty, np.ones(window))
    return unbinned(is_wide, bins, pixels.shape)[...] & ~is_labelled
