"""Blocks of neurons under a random microscope, with their true tracings.

`Setup.random` draws the parameters, and `Scene.draw` makes an image from them.
"""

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
from gpurecon.scenes.neurons.territories import grow_arbors
from gpurecon.scenes.neurons.trees import MARGIN_VOX, grow_neurons
from gpurecon.structures.forest import Forest

__all__ = ["generate_block", "neuron"]

# How often each kind of specimen is drawn. Each but "empty" names a function of `anatomy.py`.
KINDS = {
    "axons": 0.26,
    "cells": 0.21,
    "giants": 0.11,
    "dendrites": 0.08,
    "trunks": 0.1,
    "arbors": 0.21,
    "empty": 0.03,
}
# For each kind of specimen, the weights of the kinds of detector.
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
        """Draw a specimen of one of the `KINDS`, and a microscope that can show it."""
        kind = kind or pick(rng, KINDS)
        is_thick = kind in ("cells", "giants", "dendrites", "trunks")
        flatness = _random_flatness(rng, kind, is_thick)
        populations = _random_populations(rng, kind)

        detector_kind = pick(rng, _DETECTORS[kind])
        brightest = 3 * max((p.brightness for p in populations), default=1) * (1 + 5 * is_thick)
        brightest *= max((p.soma_glow for p in populations), default=1) ** 0.7
        detector = Detector.random(rng, detector_kind, brightest)
        if kind == "giants":  # otherwise the glare alone would saturate
            detector = replace(detector, opacity=np.inf, saturation=3 * detector.saturation)

        is_speckled = detector_kind == "hazy" or (detector_kind == "black" and chance(rng, 0.4))
        clutter = Clutter.random(rng, is_speckled)
        if detector_kind == "black" and is_speckled:  # the specks just show above the black level
            faintest = max(detector.black_level, detector.grey_step)
            clutter = replace(clutter, speck_brightness=faintest * rng.uniform(0.5, 1.5))
        elif clutter.rows_per_voxel or clutter.crusts:  # they are of use in training only if seen
            detector = replace(
                detector,
                contrast=max(detector.contrast, 3 / clutter.speck_brightness),
                mottle=min(detector.mottle, clutter.speck_brightness / 8),
            )

        dimmest = _dimmest_traceable(detector)
        if is_speckled:
            dimmest = max(dimmest, 2 * clutter.speck_brightness)
        setup = cls(
            tuple(replace(population, dimmest=dimmest) for population in populations),
            flatness,
            clutter,
            Optics.random(rng, flatness, has_glare=is_thick),
            detector,
        )
        can_be_oblique = flatness < 0.7 and detector_kind == "clear"
        if can_be_oblique and chance(rng, {"cells": 0.5, "dendrites": 0.4}.get(kind, 0.1)):
            return setup._in_oblique_sheet(rng)
        return setup

    def _in_oblique_sheet(self, rng: np.random.Generator) -> Setup:
        """Return the setup under a slanted light sheet, whose planes were not deskewed."""
        shift = rng.uniform(-1.5, 1.5) / max(self.flatness, 0.35)  # pixels from plane to plane
        y, x = rng.permutation([shift, 0.0]).tolist()
        axial = rng.uniform(0.6, 1.5)
        halo_width = log_uniform(rng, 10, 30)
        halo = Halo(log_uniform(rng, 0.1, 0.8), (axial, halo_width, halo_width))
        optics = Optics(
            blur_vox=(axial, *self.optics.blur_vox[1:]),
            halos=(halo, *self.optics.halos[:1]),
            cone=Cone.of_light_sheet(rng, (y, x) if chance(rng, 0.7) else (0, 0)),
        )
        skewed = tuple(replace(population, soma_skew=(y, x)) for population in self.populations)
        return replace(self, populations=skewed, optics=optics)


@dataclass(frozen=True)
class Scene:
    """A float32 (z, y, x) image, and its neurons in voxels, which reach a little past its faces."""

    setup: Setup
    image: np.ndarray
    forest: Forest
    somas: list[Body]

    @classmethod
    def draw(
        cls,
        setup: Setup,
        shape: Sequence[int],
        rng: np.random.Generator,
        ripples: np.ndarray | float = 1.0,
    ) -> Scene:
        """Grow the neurons of ``setup`` in a block of ``shape``, paint them and image them.

        ``ripples``, of that shape, multiply the stray light.
        """
        dye = Dye(shape, setup.flatness, setup.optics.blur_vox, rng)
        grown = [
            (grow_arbors if kind.arbors else grow_neurons)(kind, shape, setup.flatness, rng)
            for kind in setup.populations
        ]
        for neurons in grown:
            dye.add_neurons(neurons)
        setup.clutter.add_to(dye)
        intensity = render(dye.values, setup.optics, rng, MARGIN_VOX, ripples)

        # Nobody sets the gain so high that the space between the neurites saturates.
        between_neurites = float(np.quantile(intensity[::2, ::4, ::4], 0.85))
        saturation = max(setup.detector.saturation, 3 * between_neurites)
        detector = replace(setup.detector, saturation=saturation)
        image = record(intensity, detector, rng)

        forest = replace(Forest.concatenate([neurons.forest for neurons in grown]), units="voxel")
        somas = [soma for neurons in grown for soma in neurons.somas]
        return cls(replace(setup, detector=detector), image, forest, somas)

    @property
    def truth(self) -> Forest:
        """The part of the forest that lies within the image."""
        points = self.forest.points
        inside = ((points > -0.5) & (points < np.subtract(self.image.shape, 0.5))).all(1)
        return self.forest.select(np.flatnonzero(inside))


def generate_block(
    shape: Sequence[int] = (96, 160, 160), *, seed: int = 0, varied: bool = False
) -> tuple[np.ndarray, Forest]:
    """Generate an image of densely packed axons, and its true tracing.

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
    rng = np.random.default_rng(seed)
    setup = Setup()
    if varied:
        with_neurons = {kind: weight for kind, weight in KINDS.items() if kind != "empty"}
        setup = Setup.random(rng, pick(rng, with_neurons))
    scene = Scene.draw(setup, shape, rng)
    brightest = np.iinfo(np.uint16).max
    image = scene.image * min(brightest / max(scene.image.max(), 1), 1)  # scaled down if it must be
    return image.astype(np.uint16), scene.truth


def neuron(shape: Sequence[int] = (64, 192, 192), *, seed: int = 0) -> tuple[np.ndarray, Forest]:
    """Generate an image of one neuron with spiny dendrites among a few axons, and the true trees.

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
    # Try seeds until the soma, which is node 0, lies near the middle and has several stems.
    # `Scene.draw` grows the same cell again from that seed, since it is the first population.
    for attempt in itertools.count():
        rng = np.random.default_rng([seed, attempt])
        trees = grow_neurons(cell, shape, setup.flatness, rng).forest
        is_central = np.abs(trees.points[0] / shape - 0.5).max() < 0.15
        if is_central and np.sum(trees.parent == 0) > 4:
            break
    scene = Scene.draw(setup, shape, np.random.default_rng([seed, attempt]))
    return scene.image.astype(np.uint16), scene.truth


def _random_flatness(rng: np.random.Generator, kind: str, is_thick: bool) -> float:
    """Draw a voxel's side in the plane over its depth."""
    flatness = log_uniform(rng, 0.2, 1) if chance(rng, 0.3 if kind == "axons" else 0.7) else 1.0
    if chance(rng, 0.05):
        flatness = rng.uniform(1, 1.6)
    coarse_probability = 0.35 if is_thick else 0.04
    if chance(rng, 0.7 if kind == "giants" else coarse_probability):
        flatness = log_uniform(rng, 0.09, 0.33)  # planes so far apart that a trunk is a ribbon
    return flatness


def _random_populations(rng: np.random.Generator, kind: str) -> list[Anatomy]:
    """Draw the population that ``kind`` names, and sometimes fainter axons that pass it."""
    if kind == "empty":
        return []
    if kind == "axons":
        return [anatomy.axons(rng, log_uniform(rng, 1e-3, 1.4e-2))]
    draw_main = getattr(anatomy, kind)
    if not chance(rng, 0.12 if kind == "arbors" else 0.55):
        return [draw_main(rng)]
    passing = anatomy.axons(rng, log_uniform(rng, 3e-4, 1e-2))
    passing = replace(passing, brightness_spread=min(passing.brightness_spread, 0.6))
    return [replace(draw_main(rng), brightness=log_uniform(rng, 1, 10)), passing]


def _dimmest_traceable(detector: Detector) -> float:
    """Return the least brightness at which a person could still trace a neurite.

    It must rise above the noise, the black level, the texture and the first few grey values.
    """
    return max(
        1 / detector.contrast,
        2 * detector.black_level,
        3 * detector.mottle,
        min(3 * detector.grey_step, 0.5),
    )
