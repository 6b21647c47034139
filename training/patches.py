"""What the network learns from: an image, its grey levels and its distance field."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.imaging.intensity import Levels


@dataclass(frozen=True)
class Patch:
    image: np.ndarray
    levels: Levels
    field: np.ndarray


PatchSource = Callable[[np.random.Generator, int], Patch]  # draws a cube of the given side


def augment(patch: Patch, rng: np.random.Generator) -> Patch:
    """Flip, turn about z, and misjudge the grey levels as another volume's estimate might."""
    flips = tuple(np.flatnonzero(rng.random(3) < 0.5).tolist())
    order = (0, 2, 1) if rng.random() < 0.5 else (0, 1, 2)
    image, field = (np.flip(a, flips).transpose(order) for a in (patch.image, patch.field))
    levels, gain = patch.levels, rng.lognormal(0, 0.35)
    shift = rng.normal(0, 0.7) * (levels.noise + levels.unevenness)
    levels = replace(
        levels,
        background=levels.background + shift * gain,
        noise=levels.noise * gain,
        unevenness=levels.unevenness * gain,
        signal=levels.signal * gain * (rng.uniform(1, 4) if rng.random() < 0.15 else 1),
    )
    return Patch(image, levels, field)
