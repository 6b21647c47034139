"""The recipe of the shipped nucleus network. It sees a new generated image for every patch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurecon.imaging.intensity import measure_levels
from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.microscope import record
from gpurecon.scenes.nuclei import NucleiScene, NucleiSetup

from ..loop import TrainingData
from ..patches import Patch
from ..settings import TrainSettings
from .targets import label_targets

SETTINGS = TrainSettings(
    channels=(32, 48, 64),
    steps=8000,
    learning_rate=2e-3,
    decay_share=0.6,
    validate_every=250,
    average_steps=100,
    keep_every=1000,
)
_SHAPES = ((32, 64, 64), (40, 56, 56), (24, 72, 72), (48, 48, 56))
_VALIDATION_SEEDS = range(10_000, 10_040)


def generated_patch(rng: np.random.Generator, shape: Sequence[int]) -> Patch:
    scene = NucleiScene.draw(NucleiSetup.random(rng), shape, rng)
    levels = measure_levels(scene.image)
    if chance(rng, 0.35):  # most of the volume is darker than this patch
        dark = record(np.zeros((24, 32, 32), np.float32), scene.setup.detector, rng)
        levels = replace(measure_levels(dark), signal=levels.signal)
    if chance(rng, 0.25):  # and somewhere it is much brighter
        levels = replace(levels, signal=levels.signal * log_uniform(rng, 1, 10))
    return Patch(scene.image, levels, label_targets(scene.labels))


def training_data() -> TrainingData:
    def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        shape = _SHAPES[rng.integers(len(_SHAPES))]
        return [generated_patch(rng, shape) for _ in range(count)]

    validation = [generated_patch(np.random.default_rng(s), _SHAPES[0]) for s in _VALIDATION_SEEDS]
    return TrainingData(draw, validation, ["generated images"])
