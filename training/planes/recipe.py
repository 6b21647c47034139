"""The recipe of the shipped network for planes. It sees a new generated image for every patch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpurecon.imaging.binning import binned
from gpurecon.imaging.intensity import measure_levels
from gpurecon.scenes.cultures.scene import PlaneScene, PlaneSetup
from gpurecon.scenes.cultures.stained import multipolar_culture, stained_culture, young_culture
from gpurecon.scenes.draws import chance, pick

from ..data import TrainingData
from ..levels import maybe_brighter, maybe_darker
from ..neurites.targets import scene_targets
from ..patches import Patch, PatchSource
from ..settings import TrainSettings
from ..twins import with_twins
from .cell_bodies import between_bodies, cell_body_labels, signed_distance

SETTINGS = TrainSettings(
    channels=(32, 48, 64, 96, 96),
    batch=4,
    steps=12_000,
    learning_rate=1e-3,
    decay_share=0.6,
    validate_every=250,
    average_steps=100,
    keep_every=500,
)
_SHAPES = ((256, 256), (192, 320), (288, 224))
_VALIDATION_SEEDS = range(10_000, 10_064)
_IN_PLANE_DIRECTIONS = [1, 2, 5]  # the maps yy, xx and yx among a stack's six
_SETUPS = {
    "any": PlaneSetup.random,
    "stained": stained_culture,
    "multipolar": multipolar_culture,
    "young": young_culture,
}
_SETUP_SHARES = {"any": 0.56, "stained": 0.16, "multipolar": 0.22, "young": 0.06}
_COARSE_PROBABILITY = 0.2
_DARKER_PROBABILITY = 0.25
_BRIGHTER_PROBABILITY = 0.25
_MAX_BRIGHTER = 15  # a factor on the signal


def generated_patch(
    rng: np.random.Generator, shape: Sequence[int], fold: int = SETTINGS.fold
) -> Patch:
    """Draw a random specimen and microscope, and return its (y, x) image with its targets."""
    setup = _SETUPS[pick(rng, _SETUP_SHARES)](rng)
    if chance(rng, _COARSE_PROBABILITY):
        setup = setup.coarsely_sampled()
    scene = PlaneScene.draw(setup, shape, rng)
    levels = measure_levels(scene.image)
    levels = maybe_darker(levels, scene.setup.detector, _DARKER_PROBABILITY, rng)
    levels = maybe_brighter(levels, _BRIGHTER_PROBABILITY, _MAX_BRIGHTER, rng)

    bodies = cell_body_labels(scene)
    targets = {**scene_targets(scene, fold, -signed_distance(bodies > 0)), "mask": scene.mask}
    targets["direction"] = targets["direction"][_IN_PLANE_DIRECTIONS]
    if len(scene.somas) > 1:
        targets["soma"] = targets["soma"] * binned(~between_bodies(bodies), (1, fold, fold))
    without_z = {name: maps[..., 0, :, :] for name, maps in targets.items()}
    return Patch(scene.image[0], levels, without_z)


def training_data() -> TrainingData:
    generated = TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS)
    return replace(generated, source=partial(_half_of_them_twins, generated.source))


def _half_of_them_twins(
    source: PatchSource, rng: np.random.Generator, side: int, count: int
) -> list[Patch]:
    """Draw half of a step's patches from ``source``, and add their mirrored twins."""
    return with_twins(source(rng, side, -(-count // 2)), ("field", "emphasis"), rng)
