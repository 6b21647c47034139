"""Finding captions and scale bars that were drawn onto a picture in its brightest value.

A saturated neurite has that value too, but the optics blur it, so the intensity rises gradually
towards it. At ink it jumps straight from the background.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.imaging.padding import is_padding

MARGIN_PX = 128  # so that a box sees all of a letter, and enough of a bar, to judge it
_MAX_PIXELS = 8192**2  # a larger plane is no exported picture, and is not read for this
# These are empirical.
_MIN_GREY_VALUES = 16  # a picture with fewer is a drawing or a mask, whose neurites jump too
_MIN_INK_PIXELS = 40  # a short, thin scale bar
_MAX_RIM_HEIGHT = 0.25  # of the way from the background to the ink
_MIN_DARK_SHARE = 0.97  # of a piece's rim is under that height
_MIN_RIM_PIXELS = 14  # a smaller piece is a speck
_MIN_SPECIMEN_IQRS = 5  # noise alone reaches 2.3 interquartile ranges in one pixel of 1,000
_RIM_PX = 3  # the background of a stroke is read within this distance


def ink_value(image: Any, padding: float | None) -> float | None:
    """Return the value of the lettering in a (1, y, x) picture, or None if it has none."""
    if len(image) > 1 or image.shape[1] * image.shape[2] > _MAX_PIXELS:
        return None
    pixels = np.asarray(image[:, :, :])
    brightest = float(np.fmax.reduce(pixels, None))
    is_brightest = pixels == brightest
    if brightest == padding:  # straight strokes pass for padding, but curved ones do not
        is_brightest &= ~is_padding(pixels, brightest)
    if np.count_nonzero(is_brightest) < _MIN_INK_PIXELS:
        return None
    if len(np.unique(pixels[:, ::2, ::2])) < _MIN_GREY_VALUES:
        return None
    ink = _ink(pixels, brightest)
    rest = pixels[~ndimage.maximum_filter(ink, (1, 5, 5)) & np.isfinite(pixels)]
    if np.count_nonzero(ink & is_brightest) < _MIN_INK_PIXELS or not len(rest):
        return None
    # Something else must stand out from the noise, or the ink is the specimen itself.
    lower, median, upper, top = np.quantile(rest, [0.25, 0.5, 0.75, 0.999])
    return brightest if top - median > _MIN_SPECIMEN_IQRS * (upper - lower) else None


def is_lettering(pixels: np.ndarray, value: float) -> np.ndarray:
    """Return the mask of the ink in a part of a picture, and of its smoothed edges."""
    return np.asarray(ndimage.maximum_filter(_ink(pixels, value), (1, 3, 3)))


def _ink(pixels: np.ndarray, value: float) -> np.ndarray:
    """Return the mask of those pieces of ``value`` whose rim is as dark as its surround."""
    is_brightest = pixels == value
    pieces, count = ndimage.label(is_brightest, np.ones((3, 3, 3)))
    piece_beside = ndimage.maximum_filter(pieces, (1, 3, 3))
    is_rim = (piece_beside > 0) & ~is_brightest
    side = 2 * _RIM_PX + 1
    background = ndimage.minimum_filter(pixels, (1, side, side))[is_rim].astype(np.float64)
    heights = (pixels[is_rim] - background) / (value - background)
    rim_pixels = np.bincount(piece_beside[is_rim], minlength=count + 1)
    dark_pixels = np.bincount(piece_beside[is_rim], heights < _MAX_RIM_HEIGHT, count + 1)
    is_ink = (dark_pixels >= _MIN_DARK_SHARE * rim_pixels) & (rim_pixels >= _MIN_RIM_PIXELS)
    return np.asarray(is_ink[pieces])
