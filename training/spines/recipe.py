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
# Each shape with the distances between planes, in µm, for which it is deep enough.
_SHAPES = (((16, 88, 88), (0.7, 1.1)), ((16, 80, 96), (0.4, 1.0)), ((24, 72, 72), (0.18, 0.4)))
_PIXELS_UM = (0.065, 0.145)  # a little beyond those of the working grid
_VALIDATION_SEEDS = range(10_000, 10_048)


def generated_patch(rng: np.random.Generator, kind: tuple[Sequence[int], Sequence[float]]) -> Patch:
    shape, planes = kind
    plane = log_uniform(rng, *planes)
    pixel = rng.uniform(max(_PIXELS_UM[0], 0.09 * plane), _PIXELS_UM[1])
    scene = SpineScene.draw(shape, np.array([plane, pixel, pixel]), rng)
    levels = maybe_brighter(measure_levels(scene.image), 0.3, 6, rng)
    return Patch(scene.image, levels, scene_targets(scene))


def training_data() -> TrainingData:
    return TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS, validated=(0, 2))
