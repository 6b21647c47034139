"""The recipe of the shipped tracing network: its settings, and its mixture of patches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.runtime.shipped import shipped_model
from gpurecon.scenes.draws import chance, pick
from gpurecon.scenes.neurons import hard_cases
from gpurecon.scenes.neurons.scene import Scene, Setup

from ..data import TrainingData
from ..levels import maybe_brighter, maybe_darker, maybe_uneven
from ..patches import Patch
from ..settings import TrainSettings
from ..twins import with_twins
from . import real
from .real_patches import background_patch, mesh_patch, random_ripples
from .targets import scene_targets

SETTINGS = TrainSettings(
    channels=(32, 48, 96, 96),
    steps=30_000,
    learning_rate=8e-4,
    fine_tune_rate=4e-4,
    decay_share=0.6,
    validate_every=250,
    average_steps=200,
    keep_every=1000,
)
# Several shapes, so that the coarsest level learns no fixed distance from the faces.
_SHAPES = ((48, 80, 80), (64, 64, 64), (32, 96, 128), (48, 64, 96), (80, 64, 48), (32, 128, 80))
_VALIDATION_SEEDS = range(10_000, 10_048)
_MAX_BRIGHTER = 25  # a factor on the signal


# The shares of the kinds of generated patch. All but the first name a function of `hard_cases`.
_GENERATED = {
    "varied": 0.44,
    "swollen_trunks": 0.04,
    "glowing_tissue": 0.2,
    "dim_meshes": 0.08,
    "saturated_arbors": 0.17,
    "small_somas": 0.04,
    "cells_in_haze": 0.03,
}
_SOURCES = {"generated": 0.83, "background": 0.08, "mesh": 0.09}
_RIPPLED_SHARE = 0.5  # of the generated patches have their stray light multiplied by real ripples
_TWIN_SHARE = 0.35  # of the steps

# The real stacks, within the folder of public data. Each background has its number of somas, and
# the (z, y, x) boxes in which a neurite is as faint as the ripples.
HAZE = {
    "open-training/haze/AIY3.tif": (2, [np.s_[22:40, 115:150, 130:165]]),
    "open-training/haze/ASJ2.tif": (
        2,
        [np.s_[10:36, 45:105, 98:147], np.s_[22:42, 130:189, 70:147]],
    ),
    "open-training/haze/ASJ4.tif": (
        2,
        [np.s_[10:42, 75:145, 118:150], np.s_[30:58, 25:75, 108:159]],
    ),
}
_HAZE_SCALES = ((1, 1, 1), (1, 1.3, 1.3), (1, 1.7, 1.7), (1.5, 2.2, 2.2))
_GLARE = "whole-neurons/glare.tif"
_GLARE_SCALES = ((1, 1.5, 1.5), (1, 2, 2))
_MESHES = ("open-training/axons/mesh.tif", "light-sheet-axons/example_192.tif")
_MESH_LABELLER = "neurites_v2.pt"  # has seen no streaks, and so traces the dimmest axons too


def generated_patch(
    rng: np.random.Generator,
    shape: Sequence[int],
    fold: int = SETTINGS.fold,
    ripples: np.ndarray | float = 1.0,
) -> Patch:
    """Draw a random specimen and microscope, and return its (z, y, x) image with its targets."""
    return _patch_of_kind(pick(rng, _GENERATED), rng, shape, fold, ripples)


def plain_patch(rng: np.random.Generator, shape: Sequence[int], fold: int) -> Patch:
    """Draw a patch as `generated_patch` does, but never one of the `hard_cases`."""
    return _patch_of_kind("varied", rng, shape, fold, ripples=1.0)


def _patch_of_kind(
    kind: str,
    rng: np.random.Generator,
    shape: Sequence[int],
    fold: int,
    ripples: np.ndarray | float,
) -> Patch:
    setup = Setup.random(rng) if kind == "varied" else getattr(hard_cases, kind)(rng)
    scene = Scene.draw(setup, shape, rng, ripples)
    if kind in ("glowing_tissue", "cells_in_haze"):
        levels = maybe_uneven(measure_levels(scene.image), 0.7, rng)
    elif kind == "dim_meshes":
        levels = maybe_uneven(scene_levels(scene, rng), 0.3, rng)
    else:
        levels = scene_levels(scene, rng)
    return Patch(scene.image, levels, scene_targets(scene, fold))


def scene_levels(scene: Scene, rng: np.random.Generator) -> Levels:
    """Return the grey levels that a larger volume around the scene might have."""
    # A soma raises the patch's own background and signal, so the volume is more often darker and
    # seldom brighter.
    darker_probability = 0.75 if scene.somas else 0.35
    brighter_probability = 0.05 if scene.somas else 0.3
    levels = measure_levels(scene.image)
    levels = maybe_darker(levels, scene.setup.detector, darker_probability, rng)
    return maybe_brighter(levels, brighter_probability, _MAX_BRIGHTER, rng)


def haze_stacks(folder: Path) -> list[real.RealStack]:
    """Return the real stacks of haze in the ``folder`` of public data, each at several scales."""
    return [
        stack
        for name, (somas, doubtful) in HAZE.items()
        for stack in real.backgrounds(folder / name, somas, doubtful, _HAZE_SCALES)
    ]


def training_data(folder: Path | None = None) -> TrainingData:
    """Return generated patches, mixed with real ones from a ``folder`` of public data, if any."""
    if folder is None:
        return TrainingData.generated(generated_patch, _SHAPES, _VALIDATION_SEEDS)
    haze = haze_stacks(folder)
    glare = real.backgrounds(folder / _GLARE, 1, [], _GLARE_SCALES)
    meshes = [real.mesh(folder / name, shipped_model(_MESH_LABELLER)) for name in _MESHES]
    source = _Mixture(haze + glare, meshes, [stack.ripples() for stack in haze])
    validation = [generated_patch(np.random.default_rng(n), _SHAPES[0]) for n in _VALIDATION_SEEDS]
    return TrainingData(source, validation, ["generated images", *HAZE, _GLARE, *_MESHES])


@dataclass(frozen=True)
class _Mixture:
    """Draws the patches of one step; see `PatchSource`."""

    backgrounds: list[real.RealStack]
    meshes: list[real.RealStack]
    ripples: list[np.ndarray]

    def __call__(self, rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        shape = _SHAPES[rng.integers(len(_SHAPES))]
        if count % 2 == 0 and chance(rng, _TWIN_SHARE):
            originals = self._patches(rng, shape, count // 2)
            return with_twins(originals, ("field", "emphasis"), rng)
        return self._patches(rng, shape, count)

    def _patches(self, rng: np.random.Generator, shape: Sequence[int], count: int) -> list[Patch]:
        patches = [self._patch(rng, shape) for _ in range(count)]
        return sorted(patches, key=lambda patch: -len(patch.targets))  # as a batch needs them

    def _patch(self, rng: np.random.Generator, shape: Sequence[int]) -> Patch:
        source = pick(rng, _SOURCES)
        if source == "mesh":
            return mesh_patch(self.meshes[rng.integers(len(self.meshes))], shape, rng)
        if source == "background":
            stack = self.backgrounds[rng.integers(len(self.backgrounds))]
            return background_patch(stack, shape, SETTINGS.fold, rng)
        if chance(rng, _RIPPLED_SHARE):
            return generated_patch(rng, shape, ripples=random_ripples(self.ripples, shape, rng))
        return generated_patch(rng, shape)
