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
_MAX_BRIGHTER = 25  # a factor on the signal


def generated_patch(
    rng: np.random.Generator, shape: Sequence[int], fold: int = SETTINGS.fold
) -> Patch:
    """Draw a random specimen and microscope, and return its (z, y, x) image with its targets."""
    scene = Scene.draw(Setup.random(rng), shape, rng)
    return Patch(scene.image, scene_levels(scene, rng), scene_targets(scene, fold))


def scene_levels(scene: Scene, rng: np.random.Generator) -> Levels:
    """Return the grey levels that a larger volume around the scene might have."""
    # A soma raises the patch's own background and signal, so the volume is more often darker and
    # seldom brighter.
    darker_probability = 0.75 if scene.somas else 0.35
    brighter_probability = 0.05 if scene.somas else 0.3
    levels = measure_levels(scene.image)
    levels = maybe_darker(levels, scene.setup.detector, darker_probability, rng)
    return maybe_brighter(levels, brighter_probability, _MAX_BRIGHTER, rng)


def training_data() -> TrainingData:
    return TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS)
