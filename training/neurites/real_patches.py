"""Training patches from the real stacks of `real`, with generated neurites laid onto them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpurecon.imaging.binning import binned
from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.microscope.model import Detector, Optics
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.scene import Scene, Setup

from ..levels import maybe_brighter, maybe_uneven
from ..patches import Patch
from .real import RealStack
from .targets import scene_targets

_GREYS_PER_NEURITE = 1000  # of the generated neurites, so that rounding does not show
_PERFECT_DETECTOR = Detector(
    contrast=1e4, background=1e-3, haze=0, shot_share=0, greys_per_noise=_GREYS_PER_NEURITE / 1e4
)
_NO_CLUTTER = Clutter(specks_per_voxel=0)
_SOMA_WEIGHT = 3.0  # about what `scene_targets` gives a generated soma of that size


def background_patch(
    stack: RealStack, shape: Sequence[int], fold: int, rng: np.random.Generator
) -> Patch:
    """Cut a patch from a background, and most often add a few generated neurites to it."""
    labels = (stack.field_known, stack.soma, stack.soma_known)
    image, surround, field_known, soma, soma_known = random_crops(
        (stack.image, stack.surround, *labels), shape, rng
    )
    scene = Scene.draw(_sparse_neurites(rng), shape, rng)
    targets = scene_targets(scene, fold)

    # Fluorescence adds up. The neurites are made to stand out from the haze more than its ripples
    # do, but stay dark within a soma, where no field is wanted.
    levels = stack.levels
    local_haze = ndimage.uniform_filter(surround, (5, 15, 15))
    peaks = log_uniform(rng, 0.6, 5) * np.maximum(local_haze, 8 * levels.noise)
    added = peaks * (1 - soma).clip(0) * scene.image / _GREYS_PER_NEURITE
    shot_noise = levels.noise * np.sqrt(added / max(levels.background, levels.noise))
    image = image + added + shot_noise * rng.standard_normal(shape, np.float32)
    if chance(rng, 0.3):  # as from a noisier camera
        noise = levels.noise * log_uniform(rng, 1, 6)
        image += noise * rng.standard_normal(shape, np.float32)
        levels = replace(levels, noise=float(np.hypot(levels.noise, noise)))

    supervoxel = (fold,) * 3
    targets["field"] = targets["field"] * (1 - soma)
    targets["emphasis"] = targets["emphasis"] * field_known
    targets["on_neurite"] = targets["on_neurite"] * binned(field_known * (1 - soma), supervoxel)
    targets["soma"] = np.asarray(binned(soma, supervoxel))
    soma_weights = 1 + (_SOMA_WEIGHT - 1) * targets["soma"]
    targets["soma_emphasis"] = soma_weights * binned(soma_known, supervoxel)
    return Patch(image, levels, targets)


def mesh_patch(stack: RealStack, shape: Sequence[int], rng: np.random.Generator) -> Patch:
    """Cut a patch from a mesh. Only the field has a target there."""
    image, field, known = random_crops((stack.image, stack.field, stack.field_known), shape, rng)
    levels = maybe_brighter(maybe_uneven(stack.levels, 0.5, rng), 0.3, 8, rng)
    return Patch(image, levels, {"field": field, "emphasis": known})


def random_ripples(
    ripples: Sequence[np.ndarray], shape: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    """Cut a gain of ``shape`` from one of the stacks' `RealStack.ripples`, at a random strength."""
    (gain,) = random_crops([ripples[int(rng.integers(len(ripples)))]], shape, rng)
    return gain ** np.float32(rng.uniform(0.7, 2.5))


def random_crops(
    arrays: Sequence[np.ndarray], shape: Sequence[int], rng: np.random.Generator
) -> list[np.ndarray]:
    """Cut the same random box from each array, mirrored and transposed at random.

    Where the box reaches past a face, the array is continued by reflection.
    """
    if chance(rng, 0.5):
        arrays = [array.swapaxes(-1, -2) for array in arrays]
    rows = []
    for size, side in zip(arrays[0].shape, shape, strict=True):
        reflected = np.pad(np.arange(size), max(side - size + 1, 0) // 2 + side // 8, "reflect")
        start = rng.integers(len(reflected) - side + 1)
        rows.append(reflected[start : start + side][:: rng.choice([-1, 1])])
    return [array[np.ix_(*rows)] for array in arrays]


def _sparse_neurites(rng: np.random.Generator) -> Setup:
    """Draw a few axons or branches, or none, to be imaged without noise or background."""
    kind = anatomy.arbors(rng) if chance(rng, 0.4) else anatomy.axons(rng, 1e-3)
    kind = replace(
        kind, cable_per_voxel=log_uniform(rng, 1e-4, 8e-4), brightness_spread=0.25, dimmest=0.7
    )
    flatness = log_uniform(rng, 0.25, 1)
    populations = (kind,) if chance(rng, 0.8) else ()
    optics = Optics.random(rng, flatness, has_glare=False)
    return Setup(populations, flatness, _NO_CLUTTER, optics, _PERFECT_DETECTOR)
