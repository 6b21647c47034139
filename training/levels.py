"""The grey levels of a larger volume that a generated patch might be a part of."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.microscope.model import Detector, record


def maybe_darker(
    levels: Levels, detector: Detector, probability: float, rng: np.random.Generator
) -> Levels:
    """Most of that volume may hold nothing."""
    if not chance(rng, probability):
        return levels
    dark = record(np.zeros((24, 32, 32), np.float32), detector, rng)
    return replace(measure_levels(dark), signal=levels.signal)


def maybe_brighter(
    levels: Levels, probability: float, most: float, rng: np.random.Generator
) -> Levels:
    """Somewhere it may be up to ``most`` times as bright."""
    if not chance(rng, probability):
        return levels
    return replace(levels, signal=levels.signal * log_uniform(rng, 1, most))
