"""Blocks of neurons under a random microscope, with their true tracings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.scenes.draws import chance, log_uniform, pick
from gpurecon.scenes.microscope.defocus import Cone
from gpurecon.scenes.microscope.model import Detector, Halo, Optics, record, render
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.neurons.trees import MARGIN_VOX, grow_neurons
from gpurecon.structures.forest import Forest

__all__ = ["generate_block", "neuron"]

# How often each kind of specimen is drawn, and how often with each kind of detector.
KINDS = {
    "axons": 0.26,
    "cells": 0.21,
    "giants": 0.11,
    "dendrites": 0.08,
    "trunks": 0.1,
    "arbors": 0.21,
    "empty": 0.03,
}
_DETECTORS = {
    "axons": {"faint": 0.5, "clear": 0.3, "hazy": 0.14, "black": 0.12},
    "cells": {"faint": 0.15, "clear": 0.53, "hazy": 0.1, "black": 0.22},
    "dendrites": {"faint": 0.2, "clear": 0.48, "hazy": 0.1, "black": 0.22},
    "trunks": {"faint": 0.1, "clear": 0.7, "hazy": 0.1, "black": 0.1},
    "giants": {"clear": 0.85, "hazy": 0.05, "black": 0.1},
    "arbors": {"faint": 0.1, "clear": 0.08, "hazy": 0.52, "black": 0.3},
    "empty": {"faint": 0.2, "clear": 0.1, "hazy": 0.55, "black": 0.15},
}


@dataclass(frozen=True)
class Setup:
    """A specimen and its microscope. ``flatness`` is a voxel's side in the plane over its depth."""

    populations: tuple[Anatomy, ...] = (Anatomy(),)
    flatness: float = 1.0
    clutter: Clutter = Clutter()  # noqa: RUF009 (frozen)
    optics: Optics = Optics()  # noqa: RUF009
    detector: Detector = Detector()  # noqa: RUF009

    @classmethod
    def random(cls, rng: np.random.Generator, kind: str | None = None) -> Setup:
        """Of one of the `KINDS`."""
        kind = kind or pick(rng, KINDS)
        flatness = log_uniform(rng, 0.2, 1) if chance(rng, 0.3 if kind == "axons" else 0.7) else 1.0
        flatness = rng.uniform(1, 1.6) if chance(rng, 0.05) else flatness
        is_thick = kind in ("cells", "giants", "dendrites", "trunks")
        sectioned = 0.7 if kind == "giants" else 0.35 if is_thick else 0.04
        if chance(rng, sectioned):  # so that a trunk is a ribbon
            flatness = log_uniform(rng, 0.09, 0.33)
        populations, detector_kind = _populations(rng, kind), pick(rng, _DETECTORS[kind])
        brightest = 3 * max((p.brightness for p in populations), default=1) * (1 + 5 * is_thick)
        brightest *= max((p.soma_glow for p in populations), default=1) ** 0.7
        detector = Detector.random(rng, detector_kind, brightest)
        if kind == "giants":  # or the glare alone would be white
            detector = replace(detector, opacity=np.inf, saturation=3 * detector.saturation)
        is_speckled = detector_kind == "hazy" or (detector_kind == "black" and chance(rng, 0.4))
        clutter = Clutter.random(rng, is_speckled)
        if detector_kind == "black" and is_speckled:  # they just show above the black level
            faintest = max(detector.black_level, detector.grey_step)
            clutter = replace(clutter, speck_brightness=faintest * rng.uniform(0.5, 1.5))
        elif clutter.rows_per_voxel or clutter.crusts:  # they teach nothing unless they stand out
            speck = clutter.speck_brightness
            contrast, mottle = max(detector.contrast, 3 / speck), min(detector.mottle, speck / 8)
            detector = replace(detector, contrast=contrast, mottle=mottle)
        # What lies under the noise or the black level is no neurite that anyone could trace.
        dimmest = max(1 / detector.contrast, 2 * detector.black_level, 3 * detector.mottle)
        dimmest = max(dimmest, min(3 * detector.grey_step, 0.5))
        if is_speckled:
            dimmest = max(dimmest, 2 * clutter.speck_brightness)
        setup = cls(
            tuple(replace(population, dimmest=dimmest) for population in populations),
            flatness,
            clutter,
            Optics.random(rng, flatness, is_thick),
            detector,
        )
        oblique = {"cells": 0.5, "dendrites": 0.4}.get(kind, 0.1)
        is_oblique = flatness < 0.7 and detector_kind == "clear" and chance(rng, oblique)
        return setup._in_oblique_sheet(rng) if is_oblique else setup

    def _in_oblique_sheet(self, rng: np.random.Generator) -> Setup:
        """Moved through a slanted light sheet, and not sheared back."""
        shift = rng.uniform(-1.5, 1.5) / max(self.flatness, 0.35)
        y, x = rng.permutation([shift, 0.0]).tolist()
        axial, wide = rng.uniform(0.6, 1.5), log_uniform(rng, 10, 30)
        optics = Optics(
            (axial, *self.optics.blur_vox[1:]),
            (Halo(log_uniform(rng, 0.1, 0.8), (axial, wide, wide)), *self.optics.halos[:1]),
            cone=Cone.of_sheet(rng, (y, x) if chance(rng, 0.7) else (0, 0)),
        )
        skewed = tuple(replace(population, soma_skew=(y, x)) for population in self.populations)
        return replace(self, populations=skewed, optics=optics)


@dataclass(frozen=True)
class Scene:
    """A float32 image, and its neurons, which reach a little way past its faces."""

    setup: Setup
    image: np.ndarray
    forest: Forest
    somas: list[Body]

    @classmethod
    def draw(cls, setup: Setup, shape: Sequence[int], rng: np.random.Generator) -> Scene:
        dye = Dye(shape, setup.flatness, setup.optics.blur_vox, rng)
        grown = [grow_neurons(kind, shape, setup.flatness, rng) for kind in setup.populations]
        for neurons in grown:
            dye.add_neurons(neurons)
        setup.clutter.add_to(dye)
        light = render(dye.values, setup.optics, rng, MARGIN_VOX)
        # Nobody sets the gain so high that the space between the neurites saturates.
        between = float(np.quantile(light[::2, ::4, ::4], 0.85))
        detector = replace(setup.detector, saturation=max(setup.detector.saturation, 3 * between))
        setup, image = replace(setup, detector=detector), record(light, detector, rng)
        forest = replace(Forest.concatenate([neurons.forest for neurons in grown]), units="voxel")
        return cls(setup, image, forest, [soma for neurons in grown for soma in neurons.somas])

    @property
    def truth(self) -> Forest:
        """The neurons within the image."""
        points = self.forest.points
        inside = ((points > -0.5) & (points < np.subtract(self.image.shape, 0.5))).all(1)
        return self.forest.select(np.flatnonzero(inside))


def generate_block(
    shape: Sequence[int] = (96, 160, 160), *, seed: int = 0, varied: bool = False
) -> tuple[np.ndarray, Forest]:
    """A generated image of densely packed axons, and its true tracing.

    Parameters
    ----------
    shape
        (z, y, x) in voxels.
    seed
        Fixes the block.
    varied
        Draw the specimen, the optics and the detector at random too, as for the shipped network's
        training. The block may then hold somas, spiny dendrites or bushy arbors.

    Returns
    -------
    The uint16 (z, y, x) image, and a `Forest` in voxels.

    Examples
    --------
    >>> image, truth = generate_block((32, 48, 48), seed=1)
    >>> image.shape, truth.units
    ((32, 48, 48), 'voxel')
    """
    rng, setup = np.random.default_rng(seed), Setup()
    if varied:
        setup = Setup.random(rng, pick(rng, {k: v for k, v in KINDS.items() if k != "empty"}))
    scene = Scene.draw(setup, shape, rng)
    brightest = np.iinfo(np.uint16).max
    image = scene.image * min(brightest / max(scene.image.max(), 1), 1)
    return image.astype(np.uint16), scene.truth


def neuron(shape: Sequence[int] = (64, 192, 192), *, seed: int = 0) -> tuple[np.ndarray, Forest]:
    """A generated image of one neuron with spiny dendrites among a few axons, and the true trees.

    Parameters
    ----------
    shape
        (z, y, x) in voxels.
    seed
        Fixes the image.

    Returns
    -------
    The uint16 (z, y, x) image, and a `Forest` in voxels.
    """
    cell = Anatomy(
        cable_per_voxel=7e-4,
        radius=0.9,
        trunk_radius=3.5,
        taper_length=50,
        fork_spacing=45,
        companions=0.0,
        brightness=2.0,
        filling=0.6,
        spines_per_voxel=0.15,
        somas=1,
        soma_radius=11,
    )
    setup = Setup((cell, Anatomy(cable_per_voxel=1.5e-4)), flatness=0.6)
    for turn in itertools.count():  # until the soma lies well inside, and has several stems
        rng = np.random.default_rng([seed, turn])
        trees = grow_neurons(cell, shape, setup.flatness, rng).forest
        if np.abs(trees.points[0] / shape - 0.5).max() < 0.15 and np.sum(trees.parent == 0) > 4:
            break
    scene = Scene.draw(setup, shape, np.random.default_rng([seed, turn]))
    return scene.image.astype(np.uint16), scene.truth


def _populations(rng: np.random.Generator, kind: str) -> list[Anatomy]:
    if kind == "empty":
        return []
    if kind == "axons":
        return [anatomy.axons(rng, log_uniform(rng, 1e-3, 1.4e-2))]
    main = getattr(anatomy, kind)
    if not chance(rng, 0.12 if kind == "arbors" else 0.55):
        return [main(rng)]
    passing = anatomy.axons(rng, log_uniform(rng, 3e-4, 1e-2))
    passing = replace(passing, brightness_spread=min(passing.brightness_spread, 0.6))
    return [replace(main(rng), brightness=log_uniform(rng, 1, 10)), passing]
