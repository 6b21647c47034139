"""Evening out an image whose large regions differ in background or gain.

Tiles that were taken with different exposures are such regions, and so is tissue beside empty
medium. One set of grey levels cannot suit them all, and the dim ones would count as empty.

`measure_regions` learns from samples how the noise grows with the background. `evened_out` then
reads each pixel's background from the *floor* under it, subtracts that, and divides by the noise
that belongs to it. The floor is a grey opening, which removes the neurites and somas but keeps a
step between two regions sharp. So no false edge is left along the step.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from gpurecon.imaging.intensity import BlockMeasures, patch_statistics

RegionLevels = tuple[tuple[float, float], ...]  # (background, noise), by rising background

_WINDOW_PX = 129  # of the opening: wider than a soma, and narrower than a tile
MARGIN_PX = _WINDOW_PX  # how far the correction of a pixel looks
_FLOOR_NOISES = 2  # about how far the floor lies under the background
_SLAB_LAYERS = 2  # of patches. Blocks are judged in slabs, as the gain may change with depth too.
# These are empirical. A slab is flat if its background varies by less than its noise.
_MIN_FLAT_SHARE = 0.5  # haze and dense tissue are not flat, and the networks know them as they are
_MIN_STEP_NOISES = 10  # between the dim and the bright slabs, in the dim ones' noise
_MAX_GROUPS = 5
_OVER_SHOT_NOISE = 1.3


def measure_regions(blocks: Iterable[BlockMeasures]) -> RegionLevels:
    """Return the levels of the regions in an image's sample blocks, or () if they are alike."""
    slabs = [_slab_levels(block) for block in blocks]
    levels = np.vstack([np.zeros((0, 3)), *slabs])
    backgrounds, noises, unevenness = levels[np.argsort(levels[:, 0])].T
    is_flat = unevenness < noises
    if is_flat.sum() < max(2, _MIN_FLAT_SHARE * len(levels)):
        return ()
    groups = np.array_split(np.flatnonzero(is_flat), min(is_flat.sum(), _MAX_GROUPS))
    pairs = [(np.median(backgrounds[rows]), np.median(noises[rows])) for rows in groups]
    (dimmest, its_noise), (brightest, _) = pairs[0], pairs[-1]
    if brightest - dimmest < _MIN_STEP_NOISES * its_noise:
        return ()
    return tuple((float(background), float(noise)) for background, noise in pairs)


def differ_in_gain(levels: RegionLevels) -> bool:
    """Return whether the noise grows faster with the background than more light alone explains."""
    if not levels or levels[0][0] <= 0:
        return False
    background_ratio, noise_ratio = np.divide(levels[-1], levels[0])
    return bool(noise_ratio > _OVER_SHOT_NOISE * np.sqrt(background_ratio))


def evened_out(pixels: np.ndarray, levels: RegionLevels) -> np.ndarray:
    """Return (z, y, x) float32 pixels that all have the brightest region's background and noise.

    Within `MARGIN_PX` of their faces in y and x, the result depends on where they were cut.
    """
    values = pixels.astype(np.float32)
    backgrounds, noises = np.array(levels, np.float32).T
    floor = _floor(values)
    floors = np.maximum.accumulate(backgrounds - _FLOOR_NOISES * noises)  # rising, to interpolate
    noise = np.interp(floor, floors, noises).astype(np.float32)
    return np.asarray((values - floor) * (noises[-1] / noise) + floors[-1])


def _slab_levels(block: BlockMeasures) -> np.ndarray:
    """Return (slabs, 3): the background, noise and unevenness of each slab of a block."""
    rows = []
    for start in range(0, len(block.patches), _SLAB_LAYERS):
        backgrounds, noises, _ = patch_statistics(block.patches[start : start + _SLAB_LAYERS]).T
        if len(backgrounds) >= 8:
            low, median, high = _quartiles(backgrounds)
            rows.append((median, _quartiles(noises)[0], high - low))
    return np.reshape(rows, (-1, 3))


def _quartiles(values: np.ndarray) -> np.ndarray:
    """Return the three quartiles. For a few values, `numpy.quantile` takes ten times as long."""
    ranks = np.arange(len(values))
    return np.interp(np.array([0.25, 0.5, 0.75]) * ranks[-1], ranks, np.sort(values))


def _floor(values: np.ndarray) -> np.ndarray:
    """Return the grey opening of each plane, after a median filter. Missing values are left out."""
    finite = np.where(np.isfinite(values), values, np.float32(np.inf))
    window = (1, _WINDOW_PX, _WINDOW_PX)
    eroded = ndimage.minimum_filter(ndimage.median_filter(finite, (1, 3, 3)), window)
    floor = ndimage.maximum_filter(np.where(np.isinf(eroded), -np.inf, eroded), window)
    return np.where(np.isfinite(floor), floor, 0)
