"""Evening out a gain that jumps from plane to plane."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import occupied_blocks
from gpurecon.structures.boxes import Box
from gpurecon.structures.volume import LazyArray

logger = logging.getLogger(__name__)

_LARGEST_VOXELS = 640**3  # every plane has to be read
_SLAB_PLANES = 64  # read at once
_SAMPLES_A_SIDE = 96  # enough for a median to 1%
_FLICKER = 0.03  # fitted: the bend in log gain that fading does not reach
_MOST_GAIN = 4.0  # a plane that needs more is blank


def plane_gain_corrected(image: Any) -> Any:
    """A (z, y, x) array with the same background in every plane, if its gain flickers.

    Some programs scale each plane by its own maximum, which makes the debris in an empty plane as
    bright as a neuron. Any other image comes back as it is, and a lazy one stays lazy.
    """
    if math.prod(image.shape) > _LARGEST_VOXELS or len(image) < 8:
        return image
    if occupied_blocks(image, _SLAB_PLANES) is not None and not _has_background(image):
        return image
    try:
        gains = _plane_gains(image)
    except InputError:  # whoever needs the damaged part will report it
        return image
    if gains is None:
        return image
    logger.info("the gain jumps from plane to plane, so it is evened out")
    lazy = LazyArray(tuple(image.shape), np.dtype(np.float32), _Scaled(image, gains))
    return lazy if isinstance(image, LazyArray) else lazy[...]


def _has_background(store: Any) -> bool:
    cells = occupied_blocks(store, _SLAB_PLANES)
    return cells is not None and 2 * len(cells) * _SLAB_PLANES**3 > math.prod(store.shape)


def _plane_gains(image: Any) -> np.ndarray | None:
    y, x = (max(size // _SAMPLES_A_SIDE, 1) for size in image.shape[1:])
    slabs = range(0, len(image), _SLAB_PLANES)
    samples = np.concatenate([np.asarray(image[z : z + _SLAB_PLANES, ::y, ::x]) for z in slabs])
    samples = samples.reshape(len(samples), -1).astype(np.float32)
    samples = np.sort(np.nan_to_num(samples) if image.dtype.kind == "f" else samples)
    low, middle, high = samples[:, np.arange(1, 4) * samples.shape[1] // 4].T.astype(np.float64)
    if not (low > 0).all():
        return None
    # A median also jumps by chance, and by one grey value where values are whole.
    chance = 4 * (high - low) / math.sqrt(samples.shape[1]) + (image.dtype.kind != "f")
    jump = np.median(np.abs(np.diff(middle)))
    rough = np.abs(np.diff(np.log(middle), 2)).mean() > _FLICKER and jump > np.median(chance) / 2
    gains = np.clip(np.median(middle) / middle, 1 / _MOST_GAIN, _MOST_GAIN)
    return gains.astype(np.float32) if rough and np.ptp(middle) > 4 * np.median(chance) else None


@dataclass(frozen=True)
class _Scaled:
    image: Any
    gains: np.ndarray

    def __call__(self, box: Box) -> np.ndarray:
        return np.asarray(self.image[box], np.float32) * self.gains[box[0], None, None]
