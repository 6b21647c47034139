"""The recipe of the shipped network for planes. It sees a new generated image for every patch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from gpurecon.imaging.binning import binned
from gpurecon.imaging.intensity import measure_levels
from gpurecon.scenes.cultures.scene import PlaneScene, PlaneSetup
from gpurecon.scenes.cultures.stained import stained_culture
from gpurecon.scenes.draws import chance

from ..data import TrainingData
from ..levels import maybe_brighter, maybe_darker
from ..neurites.targets import scene_targets
from ..patches import Patch, PatchSource
from ..settings import TrainSettings
from ..twins import with_twins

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
_SOMA_GAP_PX = 2  # is cleared on each side where somas touch, so that they come out apart
_STAINED_PROBABILITY = 0.35
_COARSE_PROBABILITY = 0.2
_DARKER_PROBABILITY = 0.25
_BRIGHTER_PROBABILITY = 0.25
_MAX_BRIGHTER = 15  # a factor on the signal


def generated_patch(
    rng: np.random.Generator, shape: Sequence[int], fold: int = SETTINGS.fold
) -> Patch:
    """Draw a random specimen and microscope, and return its (y, x) image with its targets."""
    setup = stained_culture(rng) if chance(rng, _STAINED_PROBABILITY) else PlaneSetup.random(rng)
    if chance(rng, _COARSE_PROBABILITY):
        setup = setup.coarsely_sampled()
    scene = PlaneScene.draw(setup, shape, rng)
    levels = measure_levels(scene.image)
    levels = maybe_darker(levels, scene.setup.detector, _DARKER_PROBABILITY, rng)
    levels = maybe_brighter(levels, _BRIGHTER_PROBABILITY, _MAX_BRIGHTER, rng)

    targets = {**scene_targets(scene, fold), "mask": scene.mask}
    targets["direction"] = targets["direction"][_IN_PLANE_DIRECTIONS]
    if len(scene.somas) > 1:
        targets["soma"] = targets["soma"] * binned(~_between_somas(scene), (1, fold, fold))
    without_z = {name: maps[..., 0, :, :] for name, maps in targets.items()}
    return Patch(scene.image[0], levels, without_z)


def _between_somas(scene: PlaneScene) -> np.ndarray:
    """Return a (1, y, x) mask of the pixels that lie within `_SOMA_GAP_PX` of two somas."""
    # A level is 0 at a soma's centre and 1 on its outline. Each pixel goes to the lowest.
    labels = np.zeros(scene.image.shape, int)
    lowest_level = np.ones(scene.image.shape)
    for label, body in enumerate(scene.somas, 1):
        box, level = body.levels(labels.shape)
        labels[box][level < lowest_level[box]] = label
        lowest_level[box] = np.minimum(lowest_level[box], level)
    # A window holds two somas if its greatest label exceeds its least, background aside.
    window = 2 * _SOMA_GAP_PX + 1
    above_all_labels = len(scene.somas) + 1
    least_label = ndimage.minimum_filter(np.where(labels > 0, labels, above_all_labels), window)
    return np.asarray(ndimage.maximum_filter(labels, window) > least_label)


def training_data() -> TrainingData:
    generated = TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS)
    return replace(generated, source=partial(_half_of_them_twins, generated.source))


def _half_of_them_twins(
    source: PatchSource, rng: np.random.Generator, side: int, count: int
) -> list[Patch]:
    """Draw half of a step's patches from ``source``, and add their mirrored twins."""
    return with_twins(source(rng, side, -(-count // 2)), ("field", "emphasis"), rng)
