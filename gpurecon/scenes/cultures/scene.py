"""Cultures and projected neurons under a random microscope, with their true tracings.

`PlaneSetup.random` draws the parameters, and `PlaneScene.draw` makes an image from them.
The random ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gpurecon.scenes.cultures.plate import Plate
from gpurecon.scenes.cultures.substrate import Substrate
from gpurecon.scenes.draws import chance, log_uniform, pick
from gpurecon.scenes.microscope.model import Detector, Halo, Optics, record, render
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.trees import grow_neurons
from gpurecon.structures.forest import Forest

# How often each kind of specimen is drawn. `_POPULATIONS`, below, says what each is.
KINDS = {"culture": 0.33, "mesh": 0.17, "flat": 0.25, "projected": 0.22, "empty": 0.03}
# For each kind of specimen, the weights of the kinds of detector.
_DETECTORS = {
    "culture": {"faint": 0.45, "clear": 0.43, "black": 0.12},
    "mesh": {"faint": 0.3, "clear": 0.6, "black": 0.1},
    "flat": {"faint": 0.3, "clear": 0.5, "black": 0.2},
    "projected": {"faint": 0.15, "clear": 0.5, "black": 0.35},
    "empty": {"faint": 0.5, "clear": 0.5},
}
# The slope of neurites on a coverslip, and the flatness that projects trees into one plane.
# 0 would leave some directions undefined.
FLAT = 1e-3


@dataclass(frozen=True)
class PlaneSetup:
    """A specimen and its microscope.

    If ``kept_px`` is finite, the image is set to zero further than that from the neurons, as after
    segmentation by another program.
    """

    populations: tuple[Anatomy, ...]
    substrate: Substrate
    optics: Optics
    detector: Detector
    kept_px: float = np.inf

    @classmethod
    def random(cls, rng: np.random.Generator, kind: str | None = None) -> PlaneSetup:
        """Draw a specimen of one of the `KINDS`, and a microscope that can show it."""
        kind = kind or pick(rng, KINDS)
        populations = _POPULATIONS[kind](rng)
        substrate = Substrate.random(rng, is_culture=kind in ("culture", "mesh"))
        brightest = 6 * max((p.brightness for p in populations), default=1)
        detector = Detector.random(rng, pick(rng, _DETECTORS[kind]), brightest)
        detector = replace(detector, flicker=0.0, hot_pixels=5 * detector.hot_pixels)
        if kind in ("flat", "projected") and chance(rng, 0.45):  # exposed for the thinnest branches
            saturation = max(log_uniform(rng, 0.6, 3), 12 / detector.contrast)
            detector = replace(detector, saturation=saturation)
        if kind == "culture" and detector.contrast < 12 and chance(rng, 0.6):  # few photons
            background = rng.uniform(0.5, 2.5) / detector.contrast
            detector = replace(detector, background=background, shot_share=1.0, counts_photons=True)

        # The tissue's glow adds shot noise. The contrast rises by as much, so that the neurites
        # keep the signal-to-noise ratio that was drawn.
        glow = substrate.clouds + 0.5 * (substrate.patches + substrate.glia)
        noise_gain = np.sqrt(1 + detector.shot_share * glow / detector.background)
        detector = replace(detector, contrast=detector.contrast * noise_gain)
        # Nobody could trace a neurite that is fainter than the noise, black level or texture.
        dimmest = max(
            1.4 * noise_gain / detector.contrast,
            2 * detector.black_level,
            2 * substrate.texture,
            3 * detector.mottle,
        )
        optics = random_optics(rng)
        is_cut_out = chance(rng, 0.35 if kind == "projected" else 0.03)
        return cls(
            tuple(replace(population, dimmest=dimmest) for population in populations),
            substrate,
            optics,
            detector,
            kept_px=rng.uniform(6, 40) if is_cut_out else np.inf,
        )

    def coarsely_sampled(self) -> PlaneSetup:
        """Return the setup with pixels twice as large, in which neurites are thin and crowded."""
        populations = tuple(
            replace(
                population,
                cable_per_voxel=1.5 * population.cable_per_voxel,
                radius=max(population.radius / 2, 0.3),
                trunk_radius=population.trunk_radius / 2,
                taper_length=population.taper_length / 2,
                curl=1.4 * population.curl,
                fork_spacing=max(population.fork_spacing / 2, 10),
                branch_length=population.branch_length / 2,
                spine_length=population.spine_length / 2,
                soma_radius=max(population.soma_radius / 2, 4),
            )
            for population in self.populations
        )
        blur = max(self.optics.blur_vox[1] / 2, 0.35)
        optics = replace(self.optics, blur_vox=(1, blur, blur))
        return replace(self, populations=populations, optics=optics)


@dataclass(frozen=True)
class PlaneScene:
    """A float32 (1, y, x) image and its neurons, whose trees reach a little way past its edges.

    ``mask`` has the image's shape, and holds the share of each pixel that the neurons cover.
    """

    setup: PlaneSetup
    image: np.ndarray
    mask: np.ndarray
    forest: Forest
    somas: list[Body]

    @classmethod
    def draw(cls, setup: PlaneSetup, shape: Sequence[int], rng: np.random.Generator) -> PlaneScene:
        """Grow the neurons of ``setup`` in a plane of (y, x) ``shape``, paint and image them."""
        plate = Plate(shape, setup.optics.blur_vox[1], rng)
        grown = [grow_neurons(kind, (1, *shape), FLAT, rng) for kind in setup.populations]
        for neurons in grown:
            plate.add_neurons(neurons)
        setup.substrate.add_to(plate)
        intensity = render(plate.values[None], setup.optics, rng)

        # Nobody sets the gain so high that the space between the neurites saturates.
        without_neurons = np.where(plate.mask > 0, 0, intensity[0])
        between_neurites = float(np.quantile(without_neurons[::3, ::3], 0.9))
        saturation = max(setup.detector.saturation, 2.5 * between_neurites)
        detector = replace(setup.detector, saturation=saturation)
        image = record(intensity, detector, rng)
        if np.isfinite(setup.kept_px) and plate.mask.any():
            image *= _blocky_dilation(plate.mask > 0.5, setup.kept_px, int(rng.integers(1, 7)))

        forest = replace(Forest.concatenate([neurons.forest for neurons in grown]), units="voxel")
        somas = [soma for neurons in grown for soma in neurons.somas]
        return cls(replace(setup, detector=detector), image, plate.mask[None], forest, somas)


def _blocky_dilation(mask: np.ndarray, reach: float, step: int) -> np.ndarray:
    """Return a (y, x) mask dilated by ``reach`` pixels, in squares of ``step`` pixels a side."""
    squares = ndimage.maximum_filter(mask, 2 * int(reach) + 1)[::step, ::step]
    return squares.repeat(step, 0).repeat(step, 1)[: mask.shape[0], : mask.shape[1]]


def random_optics(rng: np.random.Generator) -> Optics:
    """Draw a blur within the plane, with up to two halos."""
    blur = log_uniform(rng, 0.35, 1.6)
    halos = []
    if chance(rng, 0.5):  # a narrow halo
        width = log_uniform(rng, 2, 6)
        halos.append(Halo(log_uniform(rng, 0.1, 0.8), (1, width, width)))
    if chance(rng, 0.25):  # a wide one
        width = log_uniform(rng, 8, 30)
        halos.append(Halo(log_uniform(rng, 0.1, 1.2), (1, width, width)))
    return Optics((1, blur, blur * rng.uniform(0.9, 1.1)), tuple(halos))


def fibres(rng: np.random.Generator, most_cable: float) -> Anatomy:
    """Draw axons on a coverslip, with fewer kinks and forks than they have in tissue."""
    axons = anatomy.axons(rng, log_uniform(rng, 3e-3, most_cable))
    return replace(
        axons,
        slope=FLAT,
        curl=axons.curl * rng.uniform(0.4, 1.1),
        wiggle=axons.wiggle * rng.uniform(0.4, 1.4),
        beading=axons.beading * rng.uniform(0.2, 1),
        kink_spacing=5 * axons.kink_spacing,
        fork_spacing=1.5 * axons.fork_spacing,
        branch_length=1.5 * axons.branch_length,
        brightness_spread=min(axons.brightness_spread, 0.8),
        twin_forks=axons.twin_forks / 3,
    )


def _culture(rng: np.random.Generator) -> list[Anatomy]:
    """Draw cultured neurons with their dendrites, often among a mesh of axons."""
    cells = anatomy.cells(rng)
    soma_radius = log_uniform(rng, 6, 42)
    radius = float(np.clip(soma_radius / log_uniform(rng, 10, 30), 0.45, 2.2))
    cells = replace(
        cells,
        slope=FLAT,
        cable_per_voxel=log_uniform(rng, 0.01, 0.05) / max(radius, 1),
        radius=radius,
        trunk_radius=soma_radius * rng.uniform(0.08, 0.4),
        taper_length=soma_radius * log_uniform(rng, 2, 20),
        curl=log_uniform(rng, 0.012, 0.06),
        wiggle=log_uniform(rng, 0.03, 0.3),
        fork_spacing=log_uniform(rng, 40, 250),
        widest_fork=rng.uniform(0.8, 1.7),
        companions=rng.uniform(0, 0.3),
        filling=rng.uniform(0, 0.8),
        beading=cells.beading * rng.uniform(0.2, 1),
        spines_per_voxel=cells.spines_per_voxel * chance(rng, 0.25),
        somas=1 + min(int(rng.poisson(25 / soma_radius)), 6),
        soma_radius=soma_radius,
        soma_glow=log_uniform(rng, 0.4, 2.5),
        most_stems=int(rng.choice([2, 4, 7, 9])),
    )
    if chance(rng, 0.15):  # a view between the somas
        cells = replace(cells, somas=0)
    if not chance(rng, 0.6):
        return [cells]
    return [replace(cells, brightness=log_uniform(rng, 1, 3)), fibres(rng, 0.05)]


def _flat(rng: np.random.Generator) -> list[Anatomy]:
    """Draw a sensory or retinal neuron, whose many fine branches lie in one layer."""
    cells = anatomy.cells(rng)
    radius = log_uniform(rng, 0.4, 1.6)
    spacing = log_uniform(rng, 10, 90)
    soma_radius = log_uniform(rng, 4, 22)
    cells = replace(
        cells,
        slope=rng.uniform(0.05, 0.6),
        cable_per_voxel=log_uniform(rng, 0.008, 0.07) / max(radius, 1),
        radius=radius,
        trunk_radius=min(radius * rng.uniform(1.2, 4), 0.4 * soma_radius),
        taper_length=log_uniform(rng, 30, 400),
        fork_spacing=spacing,
        widest_fork=rng.uniform(1.5, 2.2),
        branch_length=spacing * log_uniform(rng, 0.6, 3),
        beading=rng.uniform(0.05, 0.6),
        hollowness=cells.hollowness * chance(rng, 0.3),
        spines_per_voxel=cells.spines_per_voxel * chance(rng, 0.3),
        somas=int(chance(rng, 0.55)),
        soma_radius=soma_radius,
        soma_glow=log_uniform(rng, 1, 12),
        most_stems=6,
    )
    return [anatomy.beaded(cells, rng, 0.05) if chance(rng, 0.2) else cells]


def _projected(rng: np.random.Generator) -> list[Anatomy]:
    """Draw the projection of a stack: cells with spiny dendrites, or arbors on their stalks."""
    if chance(rng, 0.35):
        cells = anatomy.cells(rng)
        cable = log_uniform(rng, 0.01, 0.06) / max(cells.radius, 1)
        return [replace(cells, cable_per_voxel=cable, somas=cells.somas * chance(rng, 0.7))]
    arbors = anatomy.arbors(rng)
    radius = log_uniform(rng, 0.4, 1.6)
    arbors = replace(
        arbors,
        slope=rng.uniform(0.3, 1),
        cable_per_voxel=log_uniform(rng, 0.004, 0.04) / max(radius, 1),
        radius=radius,
        trunk_radius=radius * rng.uniform(1, 3),
        fork_spacing=log_uniform(rng, 8, 35),
        hollowness=0.0,
        somas=int(chance(rng, 0.45)),
        soma_radius=log_uniform(rng, 3.5, 12),
        soma_glow=log_uniform(rng, 1, 6),
        most_stems=2,
    )
    return [arbors]


# For each kind of specimen, the function that draws its populations of neurites.
_POPULATIONS = {
    "culture": _culture,
    "mesh": lambda rng: [fibres(rng, 0.1)],
    "flat": _flat,
    "projected": _projected,
    "empty": lambda rng: [],
}
