"""The recipe of the shipped spine network. It sees a new generated image for every patch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.imaging.intensity import measure_levels
from gpurecon.scenes.draws import log_uniform
from gpurecon.scenes.spines.scene import SpineScene

from ..data import TrainingData
from ..levels import maybe_brighter
from ..patches import Patch
from ..settings import TrainSettings
from .targets import scene_targets

SETTINGS = TrainSettings(
    channels=(32, 48, 64),
    steps=12_000,
    learning_rate=8e-4,
    decay_share=0.6,
    validate_every=250,
    average_steps=100,
    keep_every=1000,
)
# Each (z, y, x) shape, with the range of plane spacings in µm for which it is deep enough.
_SHAPES = (((16, 88, 88), (0.7, 1.1)), ((16, 80, 96), (0.4, 1.0)), ((24, 72, 72), (0.18, 0.4)))
_PIXEL_RANGE_UM = (0.065, 0.145)  # a little wider than that of the working grid
_MIN_PIXEL_SHARE = 0.09  # of the plane spacing, which limits the anisotropy
_BRIGHTER_PROBABILITY = 0.3
_MAX_BRIGHTER = 6  # a factor on the signal
_VALIDATION_SEEDS = range(10_000, 10_048)


def generated_patch(rng: np.random.Generator, kind: tuple[Sequence[int], Sequence[float]]) -> Patch:
    """Draw a voxel size and a scene for one entry of `_SHAPES`, and return it with its targets."""
    shape, spacing_range_um = kind
    spacing_um = log_uniform(rng, *spacing_range_um)
    min_pixel_um = max(_PIXEL_RANGE_UM[0], _MIN_PIXEL_SHARE * spacing_um)
    pixel_um = rng.uniform(min_pixel_um, _PIXEL_RANGE_UM[1])
    scene = SpineScene.draw(shape, np.array([spacing_um, pixel_um, pixel_um]), rng)
    levels = maybe_brighter(measure_levels(scene.image), _BRIGHTER_PROBABILITY, _MAX_BRIGHTER, rng)
    return Patch(scene.image, levels, scene_targets(scene))


def training_data() -> TrainingData:
    return TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS, validated=(0, 2))
