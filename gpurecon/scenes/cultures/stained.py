"""Mature cultures that were stained with an antibody, such as one against MAP2 or tubulin.

They differ from cells that are filled with dye. A soma is no brighter than its dendrites, which
leave it as wide cones. Neurites of many cells run in bundles, and over the somas. The ranges were
set by eye, beside real crops.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.scenes.cultures.scene import FLAT, PlaneSetup, fibres, random_optics
from gpurecon.scenes.cultures.substrate import Substrate
from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.microscope.model import Detector
from gpurecon.scenes.neurons.anatomy import Anatomy


def stained_culture(rng: np.random.Generator) -> PlaneSetup:
    """Return a random setup of a few neurons among the neurites of others, often on glia."""
    cells = _stained_cells(rng, log_uniform(rng, 8, 40))
    populations = [cells]
    if chance(rng, 0.7):  # dendrites of cells outside the view
        cable = cells.cable_per_voxel * rng.uniform(0.2, 0.7)
        thickest = cells.trunk_radius * rng.uniform(0.5, 1.2)
        populations.append(replace(cells, somas=0, cable_per_voxel=cable, trunk_radius=thickest))
    if chance(rng, 0.65):
        populations.append(replace(fibres(rng, 0.04), brightness=log_uniform(rng, 0.3, 0.9)))

    substrate = Substrate(
        clouds=log_uniform(rng, 0.02, 0.2) * chance(rng, 0.3),
        glia=log_uniform(rng, 0.1, 1) * chance(rng, 0.55),
        cells=log_uniform(rng, 0.08, 0.35) * chance(rng, 0.25),
        speckle=log_uniform(rng, 0.05, 0.3) * chance(rng, 0.3),
        specks=log_uniform(rng, 0.3, 3) * chance(rng, 0.6),
        clumps=log_uniform(rng, 1, 10) * chance(rng, 0.25),
    )
    contrast = log_uniform(rng, 3.5, 12) if chance(rng, 0.65) else log_uniform(rng, 14, 100)
    detector = Detector(
        contrast=contrast,
        background=log_uniform(rng, 0.4, 2) / contrast,  # a few photons
        haze=rng.uniform(0, 0.15),
        noise_blur_vox=rng.uniform(0.4, 0.8) * chance(rng, 0.25),
        saturation=rng.uniform(1.5, 6) if chance(rng, 0.3) else np.inf,
        greys_per_noise=log_uniform(rng, 1, 20),
        counts_photons=chance(rng, 0.7),
    )
    dimmest = max(1.8 / contrast, 2 * substrate.texture)  # nobody could trace a fainter neurite
    visible = tuple(replace(population, dimmest=dimmest) for population in populations)
    return PlaneSetup(visible, substrate, random_optics(rng), detector)


def multipolar_culture(rng: np.random.Generator) -> PlaneSetup:
    """Return a `stained_culture` of large neurons with many stems.

    Most neurites that touch such a soma are its own, as in a view that was chosen for its neurons.
    """
    setup = stained_culture(rng)
    replaced_cells, *others = setup.populations  # the others are neurites from outside the view
    large = _stained_cells(rng, log_uniform(rng, 13, 42))
    multipolar = replace(
        large,
        cable_per_voxel=1.3 * large.cable_per_voxel,
        companions=large.companions / 3,
        dimmest=replaced_cells.dimmest,
        least_stems=4,
        most_stems=10,
        stem_flare=rng.uniform(1.1, 2),
    )
    sparser = (replace(other, cable_per_voxel=other.cable_per_voxel / 3) for other in others)
    return replace(setup, populations=(multipolar, *sparser))


def young_culture(rng: np.random.Generator) -> PlaneSetup:
    """Return a setup of bright neurons, of which many have grown no neurite yet.

    Cells that are no neurons are dimmer, as they lack the marker.
    """
    setup = PlaneSetup.random(rng, "culture")
    cells = replace(
        setup.populations[0],
        cable_per_voxel=setup.populations[0].cable_per_voxel / 4,
        somas=int(rng.integers(2, 7)),
        soma_glow=log_uniform(rng, 0.8, 2.5),
        least_stems=0,
        most_stems=2,
    )
    substrate = replace(setup.substrate, cells=min(setup.substrate.cells, 0.3))
    return replace(setup, populations=(cells,), substrate=substrate)


def _stained_cells(rng: np.random.Generator, soma_radius: float) -> Anatomy:
    radius = float(np.clip(soma_radius / log_uniform(rng, 12, 30), 0.5, 2.2))
    return Anatomy(
        cable_per_voxel=log_uniform(rng, 0.012, 0.04) / max(radius, 1),
        radius=radius,
        trunk_radius=soma_radius * rng.uniform(0.12, 0.35),
        taper_length=soma_radius * log_uniform(rng, 4, 30),
        roughness=rng.uniform(0.03, 0.14),
        slope=FLAT,
        curl=log_uniform(rng, 0.02, 0.075),
        wiggle=log_uniform(rng, 0.02, 0.18),
        fork_spacing=log_uniform(rng, 50, 250),
        widest_fork=rng.uniform(0.7, 1.6),
        acute_forks=rng.uniform(0.1, 0.4),
        branch_length=log_uniform(rng, 80, 300),
        companions=rng.uniform(0, 0.4),
        bundle=int(rng.integers(1, 4)),
        brightness_spread=rng.uniform(0.15, 0.5),
        filling=rng.uniform(0.1, 0.9),
        hollowness=rng.uniform(0.1, 0.5) * chance(rng, 0.2),
        beading=rng.uniform(0.03, 0.25),
        bouton_spacing=log_uniform(rng, 300, 5000),
        somas=1 + min(int(rng.poisson(35 / soma_radius)), 6),
        soma_radius=soma_radius,
        soma_glow=log_uniform(rng, 0.4, 1.1),
        most_stems=int(rng.choice([3, 5, 7, 9])),
        stem_flare=rng.uniform(1, 1.6),
        soma_rim=rng.uniform(0.3, 1.5) * chance(rng, 0.6),
    )
