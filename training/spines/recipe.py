"""The recipes of the shipped spine networks: one for stacks, and one for planes.

Both learn from generated dendrites, whose stray light gets the texture of real haze. Making an
image costs more than learning from it, so patches are drawn from a pool. Each image in it is made
once, when it is first drawn, and is mirrored and framed anew each time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gpurecon.imaging.intensity import measure_levels
from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.spines.scene import SpineScene
from gpurecon.scenes.spines.views import random_view

from ..data import TrainingData
from ..levels import maybe_brighter
from ..neurites.real_patches import random_ripples
from ..neurites.recipe import HAZE, haze_stacks
from ..patches import Patch, turned
from ..settings import TrainSettings
from ..twins import with_twins
from .framing import as_exported, with_border
from .targets import scene_targets

# A scene's (z, y, x) shape, with the range of plane spacings in µm for which it is deep enough.
Format = tuple[tuple[int, int, int], tuple[float, float]]

_COARSEST_PIXEL_UM = 0.145  # a little coarser than that of any working grid
_BRIGHTER_PROBABILITY = 0.3
_MAX_BRIGHTER = 6  # a factor on the signal
_CLOSE_HEADS_SHARE = 0.6  # of the scenes
_GLOW_SHARE = 0.4
_RIPPLED_SHARE = 0.5
_EXPORTED_SHARE = 0.5  # of the patches of planes
_TWIN_SHARE = 0.5  # of the steps
_VALIDATION_PATCHES = 48


@dataclass(frozen=True)
class Recipe:
    """What one network learns from.

    Attributes
    ----------
    formats
        The scenes' formats. All patches of a step have the same one.
    finest_pixel_um, least_pixel_share
        The finest pixel, and the least share that a pixel has of the plane spacing.
    is_plane
        Whether the network sees a plane or a projection of each scene, and not the stack.
    pool_size
        How many images there are of each format.
    border_share
        The share of the patches that get a blank border.
    """

    settings: TrainSettings
    formats: tuple[Format, ...]
    finest_pixel_um: float
    least_pixel_share: float
    is_plane: bool
    pool_size: int
    border_share: float

    def training_data(self, folder: Path | None = None) -> TrainingData:
        """Return generated patches, textured by the haze in a ``folder`` of public data, if any."""
        ripples = [stack.ripples() for stack in haze_stacks(folder)] if folder else []
        held_out = _Pool(self, ripples, seed=1)
        rng = np.random.default_rng(0)
        validation = [held_out.patch(0, index, rng) for index in range(_VALIDATION_PATCHES)]
        learning = _Pool(self, ripples, seed=0)
        return TrainingData(
            learning.draw, validation, ["generated images", *(HAZE if folder else ())]
        )


STACKS = Recipe(
    TrainSettings(
        channels=(32, 48, 64),
        steps=24_000,
        learning_rate=8e-4,
        fine_tune_rate=6e-4,
        decay_share=0.6,
        validate_every=1000,
        average_steps=200,
        keep_every=2000,
    ),
    formats=(((16, 88, 88), (0.7, 1.1)), ((16, 80, 80), (0.4, 1.0)), ((24, 72, 72), (0.18, 0.4))),
    finest_pixel_um=0.065,
    least_pixel_share=0.09,
    is_plane=False,
    pool_size=2000,
    border_share=0.1,
)
PLANES = Recipe(
    replace(STACKS.settings, channels=(32, 64, 96), batch=8, steps=12_000, learning_rate=1e-3),
    formats=(((6, 96, 96), (0.7, 1.1)), ((8, 96, 96), (0.25, 1.0))),
    finest_pixel_um=0.05,  # finer than any working grid: it stands for larger, blurrier spines
    least_pixel_share=0.05,
    is_plane=True,
    pool_size=2500,
    border_share=0.4,
)


def generated_scene(
    recipe: Recipe, format_number: int, ripples: Sequence[np.ndarray], rng: np.random.Generator
) -> SpineScene:
    """Draw a voxel size and a scene. Its stray light may get one of the ``ripples``' textures."""
    shape, spacing_range_um = recipe.formats[format_number]
    spacing_um = log_uniform(rng, *spacing_range_um)
    min_pixel_um = max(recipe.finest_pixel_um, recipe.least_pixel_share * spacing_um)
    pixel_um = rng.uniform(min_pixel_um, _COARSEST_PIXEL_UM)
    is_rippled = len(ripples) > 0 and chance(rng, _RIPPLED_SHARE)
    return SpineScene.draw(
        shape,
        np.array([spacing_um, pixel_um, pixel_um]),
        rng,
        has_close_heads=chance(rng, _CLOSE_HEADS_SHARE),
        has_glow=chance(rng, _GLOW_SHARE),
        ripples=random_ripples(ripples, shape, rng) if is_rippled else 1.0,
    )


@dataclass
class _Pool:
    """The images of a recipe. Each depends only on the seed, its format and its index."""

    recipe: Recipe
    ripples: Sequence[np.ndarray]
    seed: int
    stored: dict[tuple[int, int], Patch] = field(default_factory=dict)

    def draw(self, rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        """Draw the patches of one step; see `PatchSource`. Half of them may be mirrored twins."""
        number = int(rng.integers(len(self.recipe.formats)))
        has_twins = count % 2 == 0 and chance(rng, _TWIN_SHARE)
        indices = rng.integers(self.recipe.pool_size, size=count // 2 if has_twins else count)
        patches = [self.patch(number, int(index), rng) for index in indices]
        return with_twins(patches, patches[0].targets, rng) if has_twins else patches

    def patch(self, format_number: int, index: int, rng: np.random.Generator) -> Patch:
        """Return one of the pool's images with its targets, augmented at random."""
        if (format_number, index) not in self.stored:
            self.stored[format_number, index] = self._new_patch(format_number, index)
        patch = turned(self.stored[format_number, index], rng)
        if chance(rng, self.recipe.border_share):
            patch = with_border(patch, rng)
        if self.recipe.is_plane and chance(rng, _EXPORTED_SHARE):
            patch = as_exported(patch, rng)
        levels = maybe_brighter(patch.levels, _BRIGHTER_PROBABILITY, _MAX_BRIGHTER, rng)
        return replace(patch, levels=levels)

    def _new_patch(self, format_number: int, index: int) -> Patch:
        rng = np.random.default_rng([self.seed, format_number, index])
        scene = generated_scene(self.recipe, format_number, self.ripples, rng)
        if self.recipe.is_plane:
            scene = random_view(scene, rng)
        shape = scene.image.shape[1:] if self.recipe.is_plane else scene.image.shape
        targets = {  # in half precision, so that the pool takes less memory
            name: target.reshape(shape).astype(np.float16)
            for name, target in scene_targets(scene).items()
        }
        return Patch(scene.image.reshape(shape), measure_levels(scene.image), targets)
