"""Real stacks that have no tracing, and the labels that can be made for them.

There are two kinds. In a *background*, haze and glare are marked as free of neurites by their low
contrast, somas are marked by their brightness, and all else is unknown. A *mesh* of dim axons is
labelled by a network that traces it well, so that further training does not lose such axons. No
person drew any of these labels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import Levels, measure_levels, robust_deviation
from gpurecon.imaging.scale import Resampling
from gpurecon.io.images import read_volume
from gpurecon.structures.boxes import Box
from gpurecon.tracing.prediction import predict

# Set by looking at the marks over each stack. Widths are those of Gaussians, in (z, y, x) voxels.
_DETAIL_AND_SURROUND = (((0.7, 1, 1), (0.7, 5, 5)), ((0.7, 2.5, 2.5), (0.7, 10, 10)))
_RIPPLE_CONTRAST = 0.25  # what stands this share above its surround may be a neurite
_NOISE_DEVIATIONS = 4  # and so may anything faint, unless it is within this much noise
_UNKNOWN_BOX = (3, 9, 9)  # around each such voxel
_STEM_BOX = (5, 31, 31)  # and towards a soma
_SOMA_BLUR = (0.7, 2, 2)
_SOMA_LEVELS = (0.5, 0.3)  # of a soma's peak: above the first is soma, and under the second is not
_SOMA_OPENING = (1, 9, 9)  # removes a soma's stems
_RIPPLE_LIMITS = (0.7, 1.25)


@dataclass(frozen=True)
class RealStack:
    """A stack at one scale, and its labels. All arrays are (z, y, x) float32.

    Attributes
    ----------
    image, levels
        The grey values, and the levels of the whole stack.
    field, field_known
        The distance field, and 1 where it holds.
    soma, soma_known
        Likewise for the somas.
    surround
        The image without its fine detail.
    """

    image: np.ndarray
    levels: Levels
    field: np.ndarray
    field_known: np.ndarray
    soma: np.ndarray
    soma_known: np.ndarray
    surround: np.ndarray

    def ripples(self) -> np.ndarray:
        """Return the haze's texture as a gain near 1, which is 1 wherever the field is unknown."""
        detail = ndimage.gaussian_filter(self.image, (0, 0.8, 0.8))
        gain = (detail / self.surround).clip(*_RIPPLE_LIMITS)
        # The power makes the weight fall to 0 well before an unknown voxel.
        is_haze = ndimage.gaussian_filter(self.field_known * (1 - self.soma), 1.5) ** 4
        return 1 + (gain - 1) * is_haze


def backgrounds(
    path: Path, somas: int, doubtful: Sequence[Box], scales: Sequence[Sequence[float]]
) -> list[RealStack]:
    """Label a stack with this many ``somas``, and return it shrunk by each (z, y, x) scale.

    The field is left unknown in the ``doubtful`` boxes, where neurites are as faint as ripples.
    """
    image = np.asarray(read_volume(path).channel(0), np.float32)
    soma, near_soma = _brightest_bodies(image, somas)
    # A soma's rim stands out too. It has no neurite, unless one is seen to lead there from outside.
    is_rim = ndimage.maximum_filter(near_soma, _UNKNOWN_BOX)
    may_be_neurite = _stands_out(image) & ~is_rim
    may_be_stem = is_rim & ndimage.maximum_filter(may_be_neurite, _STEM_BOX)
    field_known = ~ndimage.maximum_filter(may_be_neurite, _UNKNOWN_BOX) & ~may_be_stem
    for box in doubtful:
        field_known[box] = False
    field_known |= ndimage.minimum_filter(soma, _UNKNOWN_BOX)  # deep in a soma the field is 0
    soma_known = soma | ~near_soma
    stacks = []
    for scale in scales:
        shrink = Resampling.by(scale, image.shape)
        small, small_field_known, small_soma, small_soma_known = (
            np.asarray(shrink(array.astype(np.float32)))
            for array in (image, field_known, soma, soma_known)
        )
        stacks.append(
            RealStack(
                small,
                measure_levels(small),
                field=np.zeros_like(small),
                field_known=small_field_known,
                soma=small_soma,
                soma_known=small_soma_known,
                surround=ndimage.gaussian_filter(small, (0, 5, 5)),
            )
        )
    return stacks


def mesh(path: Path, checkpoint: Path) -> RealStack:
    """Label a stack without somas by a network's field, as the mean over four mirrorings."""
    image = np.asarray(read_volume(path).channel(0), np.float32)
    fields = []
    for axes in ((), (1,), (2,), (1, 2)):
        field = predict(np.flip(image, axes).copy(), checkpoint=checkpoint, scale=1)
        fields.append(np.flip(field, axes))
    everywhere, nowhere = np.ones_like(image), np.zeros_like(image)
    field = np.asarray(np.mean(fields, 0), np.float32)
    return RealStack(image, measure_levels(image), field, everywhere, nowhere, everywhere, image)


def _stands_out(image: np.ndarray) -> np.ndarray:
    """Return the mask of all that stands out from its surround in its own plane."""
    darkest = np.quantile(image, 0.001)  # stands for the camera's offset
    stands_out = np.zeros(image.shape, bool)
    for widths in _DETAIL_AND_SURROUND:
        detail, surround = (ndimage.gaussian_filter(image, width) - darkest for width in widths)
        contrast = detail - surround
        noise = robust_deviation(contrast, 0.25)
        stands_out |= contrast > np.maximum(_RIPPLE_CONTRAST * surround, _NOISE_DEVIATIONS * noise)
    return stands_out


def _brightest_bodies(image: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of the ``count`` brightest thick bodies, and a wider one around them."""
    thick = ndimage.grey_opening(ndimage.gaussian_filter(image, _SOMA_BLUR), _SOMA_OPENING)
    thick -= np.median(thick)
    bodies, wider = np.zeros((2, *image.shape), bool)
    for _ in range(count):
        is_summit = thick == ndimage.maximum_filter(thick, (9, 41, 41))
        peak = np.unravel_index(np.where(is_summit & ~wider, thick, 0).argmax(), image.shape)
        if thick[peak] <= 0:
            raise InputError(f"the stack shows fewer than {count} somas")
        for mask, level in zip((bodies, wider), _SOMA_LEVELS, strict=True):
            pieces = ndimage.label(thick > level * thick[peak])[0]
            mask |= pieces == pieces[peak]
    return bodies, wider
