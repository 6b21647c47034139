"""Correcting flicker: a gain that jumps from one plane of a stack to the next."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import occupied_blocks
from gpurecon.structures.boxes import Box
from gpurecon.structures.volume import LazyArray, LostInputError

logger = logging.getLogger(__name__)

_MAX_VOXELS = 640**3  # a larger stack is left as it is, because every plane has to be read
_MIN_PLANES = 8  # so is a stack with fewer planes
_SLAB_PLANES = 64  # read at once
_SAMPLES_PER_SIDE = 96  # of a plane; enough for a median to 1%
# Fitted: planes flicker if the mean absolute second difference of their medians is above this share
# of a plane's interquartile range. Smooth fading with depth stays below it.
_MIN_ROUGHNESS = 0.1
_MAX_GAIN = 4.0  # gains are clipped to this and its inverse, or an empty plane would flare up


def plane_gain_corrected(image: Any) -> Any:
    """Bring the planes of a (z, y, x) array to the same median and gain, if its gain flickers.

    Some programs scale each plane by its own maximum, which makes the debris in an empty plane as
    bright as a neuron. Any other image comes back as it is, and a lazy one stays lazy. Only
    differences between grey values are used, so a camera's offset changes nothing.
    """
    if math.prod(image.shape) > _MAX_VOXELS or len(image) < _MIN_PLANES:
        return image
    if occupied_blocks(image, _SLAB_PLANES) is not None and not _is_mostly_stored(image):
        return image
    try:
        correction = _plane_correction(image)
    except LostInputError:
        raise
    except InputError:  # a damaged file is reported later, by the step that needs that part
        return image
    if correction is None:
        return image
    logger.info("the gain jumps from plane to plane, so it is evened out")
    lazy = LazyArray(tuple(image.shape), np.dtype(np.float32), _GainReader(image, *correction))
    return lazy if isinstance(image, LazyArray) else lazy[...]


def _is_mostly_stored(store: Any) -> bool:
    """Return whether a sparse store holds over half of its volume, as a median needs."""
    blocks = occupied_blocks(store, _SLAB_PLANES)
    return blocks is not None and 2 * len(blocks) * _SLAB_PLANES**3 > math.prod(store.shape)


def _plane_correction(image: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the (z,) gains and offsets that even the planes out, or None without flicker."""
    step_y, step_x = (max(size // _SAMPLES_PER_SIDE, 1) for size in image.shape[1:])
    starts = range(0, len(image), _SLAB_PLANES)
    samples = np.concatenate(
        [np.asarray(image[z : z + _SLAB_PLANES, ::step_y, ::step_x]) for z in starts]
    )
    samples = samples.reshape(len(samples), -1).astype(np.float32)  # (z, samples of a plane)
    # This runs before `Preparation`. Missing voxels count as the lowest value, so a plane with many
    # of them fails the test below, and the stack is left as it is.
    samples[~np.isfinite(samples)] = -np.inf
    samples.sort()
    count = samples.shape[1]
    quartile_ranks = np.arange(1, 4) * count // 4
    lower, medians, upper = samples[:, quartile_ranks].T.astype(np.float64)
    # A background that is clipped or padded shows no gain.
    lowest = samples.min(initial=np.inf, where=samples > -np.inf)
    if (lower <= lowest).any() or np.isinf(samples[:, count // 8]).any():
        return None
    spreads = upper - lower

    # A median also varies by chance, here by four standard errors, and by one grey value in an
    # image of integers. Flicker is above that, from plane to plane and over the whole stack.
    quantisation = int(image.dtype.kind != "f")
    chance_variation = np.median(4 * spreads / math.sqrt(count) + quantisation)
    roughness = np.abs(np.diff(medians, 2)).mean()
    typical_jump = np.median(np.abs(np.diff(medians)))
    flickers = (
        roughness > _MIN_ROUGHNESS * np.median(spreads)
        and typical_jump > chance_variation / 2
        and np.ptp(medians) > 4 * chance_variation
    )
    if not flickers:
        return None

    # A gain scales a plane's median above the offset, and the spread of its darker half, alike. So
    # the two lie on a line, which gives the gain with less noise than the spread itself does.
    eighths = np.array_split(samples, 8, axis=1)
    dark_spreads = eighths[3].mean(1, np.float64) - eighths[1].mean(1, np.float64)
    usual_median = np.median(medians)
    slope = max(_median_slope(medians, dark_spreads), 0)
    usual_spread = np.median(dark_spreads - slope * (medians - usual_median))
    if not 0 < usual_spread < np.inf:
        return None
    plane_gains = 1 + slope * (medians - usual_median) / usual_spread
    gains = 1 / np.clip(plane_gains, 1 / _MAX_GAIN, _MAX_GAIN)
    return gains.astype(np.float32), (usual_median - gains * medians).astype(np.float32)


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Return the slope of a line through the points, as the median over pairs (Theil and Sen).

    Each point is paired with the one half of the points further along x. The few planes that hold
    much of a neuron then do not count.
    """
    order = np.argsort(x)
    low, high = order[: len(x) // 2], order[-(len(x) // 2) :]
    return float(np.median((y[high] - y[low]) / np.maximum(x[high] - x[low], 1e-30)))


@dataclass(frozen=True)
class _GainReader:
    """Reads a box of ``image`` with (z,) ``gains`` and ``offsets``. It can be pickled."""

    image: Any
    gains: np.ndarray
    offsets: np.ndarray

    def __call__(self, box: Box) -> np.ndarray:
        planes = (box[0], None, None)
        return np.asarray(self.image[box], np.float32) * self.gains[planes] + self.offsets[planes]
