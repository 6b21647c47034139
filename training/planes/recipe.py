"""The recipe of the shipped network for planes. It sees a new generated image for every patch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from gpurecon.imaging.binning import binned
from gpurecon.imaging.intensity import measure_levels
from gpurecon.scenes.cultures.scene import PlaneScene, PlaneSetup

from ..data import TrainingData
from ..levels import maybe_brighter, maybe_darker
from ..neurites.targets import scene_targets
from ..patches import Patch
from ..settings import TrainSettings

SETTINGS = TrainSettings(
    channels=(32, 48, 64, 96, 96),
    batch=4,
    steps=12_000,
    learning_rate=1e-3,
    decay_share=0.6,
    validate_every=250,
    average_steps=100,
    keep_every=1000,
)
_SHAPES = ((256, 256), (192, 320), (288, 224))
_VALIDATION_SEEDS = range(10_000, 10_064)
_IN_PLANE = [1, 2, 5]  # of a stack's maps of direction
_GAP_PX = 2  # between touching somas, so that each is a piece of its own


def generated_patch(
    rng: np.random.Generator, shape: Sequence[int], fold: int = SETTINGS.fold
) -> Patch:
    scene = PlaneScene.draw(PlaneSetup.random(rng), shape, rng)
    levels = maybe_darker(measure_levels(scene.image), scene.setup.detector, 0.25, rng)
    targets = {**scene_targets(scene, fold), "mask": scene.mask}
    targets["direction"] = targets["direction"][_IN_PLANE]
    if len(scene.somas) > 1:
        targets["soma"] = targets["soma"] * binned(~_seams(scene), (1, fold, fold))
    targets = {name: maps[..., 0, :, :] for name, maps in targets.items()}
    return Patch(scene.image[0], maybe_brighter(levels, 0.25, 15, rng), targets)


def _seams(scene: PlaneScene) -> np.ndarray:
    """Where two somas meet."""
    owner, nearest = np.zeros(scene.image.shape, int), np.ones(scene.image.shape)
    for label, body in enumerate(scene.somas, 1):
        box, level = body.levels(owner.shape)
        owner[box][level < nearest[box]] = label
        nearest[box] = np.minimum(nearest[box], level)
    size = 2 * _GAP_PX + 1
    lowest = ndimage.minimum_filter(np.where(owner > 0, owner, len(scene.somas) + 1), size)
    return np.asarray(ndimage.maximum_filter(owner, size) > lowest)


def training_data() -> TrainingData:
    return TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS)
