"""What a network learns from: an image, its grey levels and its targets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.imaging.intensity import Levels


@dataclass(frozen=True)
class Patch:
    """``targets`` are named as the network's outputs. One that is left out is not taught.

    In a batch, the patches with the most targets come first.
    """

    image: np.ndarray
    levels: Levels
    targets: dict[str, np.ndarray]
    hints: np.ndarray | None = None


# Draws so many patches, all of one shape, with about the given side.
PatchSource = Callable[[np.random.Generator, int, int], list[Patch]]


def turned(patch: Patch, rng: np.random.Generator) -> Patch:
    """Flipped and turned about z at random. Its targets must hold no directions."""
    flips = tuple(np.flatnonzero(rng.random(patch.image.ndim) < 0.5).tolist())
    is_transposed = rng.random() < 0.5

    def turn(array: np.ndarray) -> np.ndarray:
        flipped = np.flip(array, flips)
        return flipped.swapaxes(-1, -2) if is_transposed else flipped

    targets = {name: turn(target) for name, target in patch.targets.items()}
    return replace(patch, image=turn(patch.image), targets=targets)


def misjudged(patch: Patch, rng: np.random.Generator) -> Patch:
    """With its grey levels as far off as those of a whole volume may be for a part of it."""
    levels, gain = patch.levels, rng.lognormal(0, 0.35)
    shift = rng.normal(0, 0.7) * (levels.noise + levels.unevenness)
    levels = replace(
        levels,
        background=levels.background + shift * gain,
        noise=levels.noise * gain,
        unevenness=levels.unevenness * gain,
        signal=levels.signal * gain * (rng.uniform(1, 4) if rng.random() < 0.15 else 1),
    )
    return replace(patch, levels=levels)
