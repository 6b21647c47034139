"""Generated images with known tracings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.structures.forest import Forest

from .anatomy import Anatomy, grow_neurites
from .microscope import Detector, Optics, record, shine


def generate_block(
    shape: Sequence[int] = (96, 160, 160), *, seed: int = 0, varied: bool = False
) -> tuple[np.ndarray, Forest]:
    """A uint16 (z, y, x) image of densely packed axons, and its true tracing in voxels.

    With ``varied``, the anatomy, the optics and the detector are drawn at random too, as they are
    for the shipped network's training.

    Examples
    --------
    >>> image, truth = generate_block((32, 48, 48), seed=1)
    >>> image.shape, truth.units
    ((32, 48, 48), 'voxel')
    """
    image, forest = draw_scene(np.random.default_rng(seed), shape, varied=varied)
    inside = ((forest.points > -0.5) & (forest.points < np.subtract(shape, 0.5))).all(1)
    return image.clip(0, 65535).astype(np.uint16), forest.select(np.flatnonzero(inside))


def draw_scene(
    rng: np.random.Generator, shape: Sequence[int], *, varied: bool
) -> tuple[np.ndarray, Forest]:
    """An image and its neurites, which reach a little way past its faces."""
    anatomy, optics, detector = Anatomy(), Optics(), Detector()
    if varied:
        cluttered = bool(rng.random() < 0.28)
        anatomy = Anatomy.random(rng, sparse=cluttered)
        optics, detector = Optics.random(rng, cluttered), Detector.random(rng, cluttered)
    neurites = grow_neurites(anatomy, shape, rng)
    return record(shine(neurites, optics, shape, rng), detector, rng), neurites.forest
