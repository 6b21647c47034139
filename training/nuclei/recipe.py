"""The recipe of the shipped nucleus network. It sees a new generated image for every patch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.imaging.intensity import measure_levels
from gpurecon.nuclei.detection import size_hints
from gpurecon.scenes.draws import chance
from gpurecon.scenes.nuclei.scene import NucleiScene, NucleiSetup

from ..data import TrainingData
from ..levels import maybe_brighter, maybe_darker
from ..patches import Patch
from ..settings import TrainSettings
from .targets import label_targets

SETTINGS = TrainSettings(
    channels=(32, 48, 64),
    steps=10_000,
    learning_rate=8e-4,
    decay_share=0.6,
    validate_every=250,
    average_steps=100,
    keep_every=1000,
)
_SHAPES = ((32, 64, 64), (40, 56, 56), (24, 72, 72), (48, 48, 56))
_VALIDATION_SEEDS = range(10_000, 10_040)


def generated_patch(rng: np.random.Generator, shape: Sequence[int]) -> Patch:
    scene = NucleiScene.draw(NucleiSetup.random(rng), shape, rng)
    levels = maybe_darker(measure_levels(scene.image), scene.setup.detector, 0.35, rng)
    levels = maybe_brighter(levels, 0.25, 10, rng)
    # The first estimate of a stack's size may be far off, and the network has to correct it.
    radii = scene.radii * rng.lognormal(0, 0.4 if chance(rng, 0.12) else 0.12, 3)
    return Patch(scene.image, levels, label_targets(scene.labels), size_hints(radii))


def training_data() -> TrainingData:
    return TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS)
