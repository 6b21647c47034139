"""A dendrite with spines."""

from __future__ import annotations

import numpy as np

from gpurecon.scenes.microscope.model import Detector, Optics, photograph
from gpurecon.structures.volume import Volume

__all__ = ["dendrite"]

_VOXEL_UM = (0.2, 0.1, 0.1)  # usual for spines under a confocal microscope
_BLUR_UM = (0.25, 0.1, 0.1)  # a confocal microscope at its best
_DETECTOR = Detector.counting(photons=200, background=0.02)
_SHAFT_RADIUS_UM = 0.5  # a thin dendrite
_SPACING_UM = 1.8  # wide enough that no spines touch
_KINDS = ((1.3, 0.4, 0.13), (1.6, 0.24, 0.13), (0.45, 0.4, 0.35))  # reach, head and neck radii


def dendrite(spines: int = 9, *, seed: int = 0) -> tuple[Volume, np.ndarray]:
    """A shaft with mushroom, thin and stubby spines in turn, and their (n, 3) tips in µm.

    Parameters
    ----------
    spines
        How many.
    seed
        Of the random draws.

    Returns
    -------
    A `Volume` and an array.
    """
    rng, length = np.random.default_rng(seed), _SPACING_UM * (spines + 3)
    z, y, x = np.meshgrid(
        *(np.arange(0, end, step) for end, step in zip((4, 8, length), _VOXEL_UM, strict=True)),
        indexing="ij",
        sparse=True,
    )
    solid, tips = np.hypot(z - 2, y - 4) + 0 * x < _SHAFT_RADIUS_UM, np.zeros((spines, 3))
    for number in range(spines):
        reach, head, neck = np.multiply(_KINDS[number % 3], rng.uniform(0.9, 1.1))
        side, place, reach = (-1) ** number, _SPACING_UM * (number + 2), _SHAFT_RADIUS_UM + reach
        out, across = side * (y - 4), np.hypot(z - 2, x - place)
        solid |= (np.hypot(across, out - reach) < head) | (
            (across < neck) & (out > 0) & (out < reach)
        )
        tips[number] = 2, 4 + side * (reach + head), place
    optics = Optics(tuple(np.divide(_BLUR_UM, _VOXEL_UM)))
    return Volume(photograph(solid, optics, _DETECTOR, rng), _VOXEL_UM), tips
