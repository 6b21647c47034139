"""Grey levels for a generated patch, as if it had been cut from a larger volume.

At inference the levels are measured on a whole volume, which may be emptier or brighter than the
part in view. The recipes imitate both cases with these functions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.microscope.model import Detector, record

_DARK_FRAME_SHAPE = (24, 32, 32)  # enough voxels to measure a background and its noise


def maybe_darker(
    levels: Levels, detector: Detector, probability: float, rng: np.random.Generator
) -> Levels:
    """With this probability, take the background and noise from a dark frame of the detector.

    Those are the levels of a volume that is mostly empty. The signal is kept.
    """
    if not chance(rng, probability):
        return levels
    dark_frame = record(np.zeros(_DARK_FRAME_SHAPE, np.float32), detector, rng)
    return replace(measure_levels(dark_frame), signal=levels.signal)


def maybe_uneven(levels: Levels, probability: float, rng: np.random.Generator) -> Levels:
    """With this probability, raise the unevenness to up to half of the background.

    Those are the levels of a volume whose tissue glows more in some parts than in others.
    """
    if not chance(rng, probability):
        return levels
    unevenness = rng.uniform(0.1, 0.5) * levels.background
    return replace(levels, unevenness=max(levels.unevenness, unevenness))


def maybe_brighter(
    levels: Levels, probability: float, max_factor: float, rng: np.random.Generator
) -> Levels:
    """With this probability, multiply the signal by a factor from 1 to ``max_factor``.

    Those are the levels of a volume that has brighter structures elsewhere.
    """
    if not chance(rng, probability):
        return levels
    return replace(levels, signal=levels.signal * log_uniform(rng, 1, max_factor))
