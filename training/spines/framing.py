"""How labs crop, align and store images of dendrites, as augmentations of a patch."""

from __future__ import annotations

import io
from dataclasses import replace

import numpy as np
from PIL import Image
from scipy import ndimage

from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.scenes.draws import chance

from ..patches import Patch

_WIDEST_BORDER_PX = 24
_WHITE = 255


def with_border(patch: Patch, rng: np.random.Generator) -> Patch:
    """Blank the patch beyond a random rectangle, as aligning images to one another does.

    This teaches that the cut end of a shaft is no spine. The border is black, or else filled in as
    padding is once it has been recognised.
    """
    is_imaged = np.zeros(patch.image.shape, bool)
    (top, bottom), (left, right) = rng.integers(-8, _WIDEST_BORDER_PX, (2, 2)).clip(0)
    height, width = patch.image.shape[-2:]
    is_imaged[..., top : height - bottom, left : width - right] = True
    if chance(rng, 0.6):
        image = patch.image * is_imaged
    else:
        with_gaps = np.where(is_imaged, patch.image, np.nan).reshape(-1, height, width)
        image = filled(with_gaps, patch.levels).reshape(patch.image.shape)
    targets = {name: target * is_imaged for name, target in patch.targets.items()}
    return replace(patch, image=image, targets=targets)


def as_exported(patch: Patch, rng: np.random.Generator) -> Patch:
    """Turn a plane into a picture for viewing: in 8 bits, and often smoothed or a JPEG.

    Its grey levels are measured anew.
    """
    image = patch.image
    if chance(rng, 0.3):
        image = ndimage.median_filter(image, 3)
    if chance(rng, 0.3):
        image = ndimage.gaussian_filter(image, rng.uniform(0.5, 1.3))
    white = max(np.quantile(image, 0.998) * rng.uniform(0.6, 1.4), 1)
    picture = (image * _WHITE / white).clip(0, _WHITE).round().astype(np.uint8)
    if chance(rng, 0.6):
        # The JPEG's blocks are resampled with the image, so they come at other sizes than 8 pixels.
        stored_size = [round(side * rng.uniform(1, 1.3)) for side in picture.shape[::-1]]
        file = io.BytesIO()
        stored = Image.fromarray(picture).resize((stored_size[0], stored_size[1]))
        stored.save(file, "JPEG", quality=int(rng.integers(50, 95)))
        picture = np.asarray(Image.open(file).resize(picture.shape[::-1]))
    image = picture.astype(np.float32)
    return replace(patch, image=image, levels=measure_levels(image[None]))
