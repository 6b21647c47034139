"""Whether a whole image looks like smooth noise, judged by blocks sampled from all over it."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpurecon.imaging.tiling import sample_blocks
from gpurecon.kernels.noise import is_smooth_noise
from gpurecon.runtime.devices import CPU, float_tensor

_SAMPLES = 8
_SAMPLE_VOX, _PLANE_SAMPLE_VOX = 128, 1024  # the side of a sampled block


def looks_like_smooth_noise(image: Any) -> bool:
    """Return whether every sampled block of a (z, y, x) image does.

    A method then warns, and passes over each tile that `is_surely_smooth_noise`. It still searches
    the others, as the samples may have missed a small specimen.
    """
    side = _PLANE_SAMPLE_VOX if image.shape[0] == 1 else _SAMPLE_VOX
    count = 0
    for block in sample_blocks(image, side, _SAMPLES):
        if not is_smooth_noise(float_tensor(block, CPU), beyond_doubt=False):
            return False
        count += 1
    return count > 0


def is_surely_smooth_noise(pixels: np.ndarray) -> bool:
    """Return whether a (z, y, x) tile is smooth noise beyond doubt."""
    return is_smooth_noise(float_tensor(pixels, CPU))
