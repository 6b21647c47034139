"""A simple, straight dendrite with spines, for the docs and tests."""

from __future__ import annotations

import numpy as np

from gpurecon.scenes.microscope.model import Detector, Optics, photograph
from gpurecon.structures.volume import Volume

__all__ = ["dendrite"]

_VOXEL_UM = (0.2, 0.1, 0.1)  # usual for spines under a confocal microscope
_BLUR_UM = (0.25, 0.1, 0.1)  # a confocal microscope at its best
_DETECTOR = Detector.counting(photons=200, background=0.02)
_MARKER_GAIN = 0.4  # the second channel's intensity in the shaft, over the first one's
_SHAFT_ZY_UM = (2, 4)  # the shaft runs along x, through the middle of the stack
_SHAFT_RADIUS_UM = 0.5  # a thin dendrite
_SPACING_UM = 1.8  # wide enough that no spines touch
# The distance from the shaft's surface to the head's centre, the head's radius and the neck's.
_SPINE_SIZES_UM = (
    (1.3, 0.4, 0.13),  # mushroom
    (1.6, 0.24, 0.13),  # thin
    (0.45, 0.4, 0.35),  # stubby
)


def dendrite(
    spines: int = 9, *, enrichment: float | None = None, seed: int = 0
) -> tuple[Volume, np.ndarray]:
    """Generate a shaft with mushroom, thin and stubby spines in turn, on alternate sides.

    Parameters
    ----------
    spines
        The number of spines.
    enrichment
        If given, a second channel is added, whose concentration in the heads is this many times
        that in the shaft and the necks.
    seed
        Fixes the image.

    Returns
    -------
    The image as a `Volume`, and the spines' (n, 3) tips as z, y, x in µm.
    """
    rng = np.random.default_rng(seed)
    shaft_z, shaft_y = _SHAFT_ZY_UM
    extent = (2 * shaft_z, 2 * shaft_y, _SPACING_UM * (spines + 3))
    axes = [np.arange(0, end, step) for end, step in zip(extent, _VOXEL_UM, strict=True)]
    z, y, x = np.meshgrid(*axes, indexing="ij", sparse=True)
    cross_section = np.hypot(z - shaft_z, y - shaft_y) < _SHAFT_RADIUS_UM  # (z, y, 1)
    solid = cross_section.repeat(x.size, axis=2)

    is_head = np.zeros_like(solid)
    tips = np.zeros((spines, 3))
    for number in range(spines):
        sizes = np.multiply(_SPINE_SIZES_UM[number % 3], rng.uniform(0.9, 1.1))
        length, head_radius, neck_radius = sizes
        side = (-1) ** number
        spine_x = _SPACING_UM * (number + 2)
        to_head = _SHAFT_RADIUS_UM + length  # from the shaft's axis
        along = side * (y - shaft_y)  # the spine's own axis
        across = np.hypot(z - shaft_z, x - spine_x)
        is_head |= np.hypot(across, along - to_head) < head_radius
        solid |= (across < neck_radius) & (along > 0) & (along < to_head)
        tips[number] = shaft_z, shaft_y + side * (to_head + head_radius), spine_x
    optics = Optics(tuple(np.divide(_BLUR_UM, _VOXEL_UM)))
    dyes = [solid | is_head]
    if enrichment is not None:
        dyes.append(_MARKER_GAIN * np.where(is_head, enrichment, solid))
    channels = [photograph(dye, optics, _DETECTOR, rng) for dye in dyes]
    return Volume(np.stack(channels), _VOXEL_UM), tips
