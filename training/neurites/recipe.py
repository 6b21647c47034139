"""The recipe of the shipped tracing network. It sees a new generated image for every patch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.scenes.neurons.scene import Scene, Setup

from ..data import TrainingData
from ..levels import maybe_brighter, maybe_darker
from ..patches import Patch
from ..settings import TrainSettings
from .targets import scene_targets

SETTINGS = TrainSettings(
    channels=(32, 48, 96, 96),
    steps=30_000,
    learning_rate=8e-4,
    decay_share=0.6,
    validate_every=250,
    average_steps=200,
    keep_every=1000,
)
# Several shapes, so that the coarsest level learns no fixed distance from the faces.
_SHAPES = ((48, 80, 80), (64, 64, 64), (32, 96, 128), (48, 64, 96), (80, 64, 48), (32, 128, 80))
_VALIDATION_SEEDS = range(10_000, 10_048)


def generated_patch(
    rng: np.random.Generator, shape: Sequence[int], fold: int = SETTINGS.fold
) -> Patch:
    scene = Scene.draw(Setup.random(rng), shape, rng)
    return Patch(scene.image, scene_levels(scene, rng), scene_targets(scene, fold))


def scene_levels(scene: Scene, rng: np.random.Generator) -> Levels:
    darker, brighter = (0.75, 0.05) if scene.somas else (0.35, 0.3)
    levels = maybe_darker(measure_levels(scene.image), scene.setup.detector, darker, rng)
    return maybe_brighter(levels, brighter, 25, rng)


def training_data() -> TrainingData:
    return TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS)
