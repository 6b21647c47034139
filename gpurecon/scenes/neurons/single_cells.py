"""Sparse specimens of one neuron or a few, whose arbors `territories.py` grows.

Each function draws one `Setup`. The ranges were set by eye.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.microscope.model import Detector, Halo, Optics
from gpurecon.scenes.neurons import anatomy, hard_cases
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.scene import Setup


def on_black(rng: np.random.Generator, flatness: float) -> Setup:
    """Draw an arbor or a tract of a few without a background, which may saturate the detector."""
    arbor = terminal_arbor(rng) if chance(rng, 0.8) else dendritic_arbor(rng)
    if chance(rng, 0.2):
        count = int(rng.integers(2, 4))
        cable = 1.3 * arbor.cable_per_voxel / count
        arbor = replace(arbor, arbors=count, cable_per_voxel=cable, tract_share=0.85)
    contrast = log_uniform(rng, 30, 400)
    saturation = log_uniform(rng, 0.28, 1.3) if chance(rng, 0.65) else log_uniform(rng, 1.2, 6)
    detector = Detector(
        contrast=contrast,
        background=log_uniform(rng, 2, 15) / contrast,
        haze=0.0,
        noise_blur_vox=rng.uniform(0.4, 0.9) * chance(rng, 0.5),
        black_level=max(rng.uniform(1, 3) / contrast, rng.uniform(0, 0.25) * min(saturation, 1)),
        saturation=saturation,
        greys_per_noise=0.5,
    )
    arbor = replace(arbor, dimmest=max(2.5 * detector.black_level, 0.25 * min(saturation, 1)))
    lateral = log_uniform(rng, 0.5, 1.2)
    axial = (lateral + 0.2) * rng.uniform(1.1, 2.6) * flatness**0.8
    halo = Halo(rng.uniform(0.05, 0.4), (1.5 * axial, 3 * lateral, 3 * lateral))
    optics = Optics((axial, lateral, lateral), (halo,) if chance(rng, 0.3) else ())
    clutter = Clutter(log_uniform(rng, 1e-6, 3e-5), min(saturation, 1) * log_uniform(rng, 0.1, 0.7))
    return Setup((arbor,), flatness, clutter, optics, detector)


def in_glowing_tissue(rng: np.random.Generator) -> Setup:
    """Draw one arbor among specks and streaks, with dim stretches at which a tracing breaks."""
    arbor = replace(
        terminal_arbor(rng),
        cable_per_voxel=log_uniform(rng, 4e-4, 1.2e-3),
        brightness_spread=0.25,
        branch_change=2.0,
        dimmest=0.35,
        gap_spacing=log_uniform(rng, 40, 300),
        entering_share=0.5,
    )
    return replace(hard_cases.glowing_tissue(rng), populations=(arbor,))


def with_somas(rng: np.random.Generator) -> Setup:
    """Draw one to four cells with interwoven dendrites, under any microscope."""
    setup = Setup.random(rng, "cells")
    cells, *passing = setup.populations
    cells = replace(
        cells,
        arbors=int(rng.integers(1, 5)),
        cable_per_voxel=log_uniform(rng, 5e-4, 1.6e-3) / max(cells.radius, 1),
        fork_spacing=log_uniform(rng, 18, 70),
        soma_radius=min(cells.soma_radius, 14),
        trunk_radius=min(cells.trunk_radius, 5),
    )
    return replace(setup, populations=(cells, *passing[: chance(rng, 0.4)]))


def filled_cells(rng: np.random.Generator) -> Setup:
    """Draw one to four clearly seen cells with long dendrites, and nothing else."""
    flatness = log_uniform(rng, 0.35, 1)
    cell = anatomy.cells(rng)
    radius = log_uniform(rng, 0.45, 1.3)
    count = int(rng.integers(1, 5))
    cell = replace(
        cell,
        radius=radius,
        trunk_radius=radius * rng.uniform(1.5, 4.5),
        soma_radius=rng.uniform(7, 16) if count > 1 else rng.uniform(8, 24),
        soma_glow=log_uniform(rng, 1, 3),
        hollowness=0.0,
        brightness_spread=rng.uniform(0.05, 0.4),
        branch_change=rng.random() ** 2,
        gap_spacing=1e4,
        spines_per_voxel=cell.spines_per_voxel / 2,
        fork_spacing=log_uniform(rng, 25, 90),
    )
    cable = log_uniform(rng, 5e-4, 1.3e-3)
    if chance(rng, 0.5):
        cell = replace(cell, arbors=count, cable_per_voxel=cable)
    else:  # random walks, which leave the block
        cell = replace(cell, somas=count, cable_per_voxel=count * cable, companions=0.0)
    lateral = log_uniform(rng, 0.5, 1.1)
    optics = Optics(((lateral + 0.2) * rng.uniform(1.2, 3) * flatness**0.6, lateral, lateral))
    detector = Detector(contrast=log_uniform(rng, 4, 30), background=log_uniform(rng, 0.1, 1))
    return Setup((cell,), flatness, optics=optics, detector=detector)


def tangle(rng: np.random.Generator) -> Setup:
    """Draw one thin axon whose branches are random walks, and so do not avoid one another."""
    fork_spacing = log_uniform(rng, 20, 55)
    axon = replace(
        anatomy.axons(rng, 0),
        cable_per_voxel=log_uniform(rng, 1e-3, 4e-3),
        radius=log_uniform(rng, 0.4, 1.1),
        curl=log_uniform(rng, 0.05, 0.2),
        fork_spacing=fork_spacing,
        branch_length=fork_spacing * rng.uniform(2, 4),
        companions=0.0,
        branch_change=rng.random() ** 2,
        shaft_share=1.0,
        dimmest=0.4,
        somas=1,  # too small to be seen, but it makes all the cable one tree
        soma_radius=1.5,
        most_stems=3,
    )
    return Setup((axon,), detector=Detector(contrast=log_uniform(rng, 4, 20)))


def loose_mesh(rng: np.random.Generator) -> Setup:
    """Draw thin axons of three kinds, so far apart that one can be followed for a long way."""
    cable, radius = log_uniform(rng, 2e-4, 9e-4), log_uniform(rng, 0.4, 1.0)
    populations = (
        replace(
            anatomy.axons(rng, 0),
            cable_per_voxel=cable,
            radius=radius,
            radius_spread=0.1,
            brightness_spread=rng.uniform(0.15, 0.5),
            branch_change=rng.random() ** 2,
            companions=0.2 * rng.random() ** 2,
            bundle=1,
            fork_spacing=log_uniform(rng, 80, 600),
            shaft_share=1.0,
            entering_share=rng.uniform(0.3, 0.8),
        )
        for _ in range(3)
    )
    return Setup(tuple(populations), detector=Detector(contrast=log_uniform(rng, 2, 10)))


def ending_axons(rng: np.random.Generator) -> Setup:
    """Draw a `loose_mesh` of short axons, most of which start or end inside the block.

    Few leave through its faces, as with one large arbor, and yet these are many neurons.
    """
    setup = loose_mesh(rng)
    ending = (
        replace(
            axons,
            trunk_reach=rng.uniform(0.15, 0.45),
            branch_length=log_uniform(rng, 30, 100),
            fork_spacing=log_uniform(rng, 60, 220),
            entering_share=rng.uniform(0.2, 0.7),
        )
        for axons in setup.populations
    )
    return replace(setup, populations=tuple(ending))


def terminal_arbor(rng: np.random.Generator) -> Anatomy:
    """Draw an axon's arbor with boutons, which enters the block or hangs from an insect's soma."""
    radius = log_uniform(rng, 0.55, 1.7)
    arbor = replace(
        anatomy.arbors(rng),
        arbors=1,
        cable_per_voxel=log_uniform(rng, 2.5e-4, 1.3e-3),
        radius=radius,
        trunk_radius=radius * rng.uniform(1, 3),
        lobes=rng.uniform(0.2, 0.6) * chance(rng, 0.6),
        fork_spacing=log_uniform(rng, 11, 42) * max(radius, 0.8) ** 0.7,
        bouton_spacing=log_uniform(rng, 14, 120),
        filling=rng.uniform(0, 0.8),
        branch_change=rng.random() ** 2,
        hollowness=0.0,
        shaft_share=1.0,
        entering_share=0.8,
    )
    if chance(rng, 0.12):
        return replace(arbor, somas=1, soma_radius=3 + radius * rng.uniform(3.5, 6), most_stems=1)
    return arbor


def dendritic_arbor(rng: np.random.Generator) -> Anatomy:
    """Draw smooth or spiny dendrites, with their soma or without."""
    cell = anatomy.cells(rng)
    radius = min(cell.radius, 1.3)
    return replace(
        cell,
        arbors=1,
        cable_per_voxel=log_uniform(rng, 3e-4, 1.2e-3),
        radius=radius,
        trunk_radius=radius * rng.uniform(1.5, 4),
        fork_spacing=log_uniform(rng, 18, 70),
        somas=int(chance(rng, 0.5)),
        soma_radius=min(cell.soma_radius, 12),
        soma_glow=min(cell.soma_glow, 3),
        branch_change=rng.random() ** 2,
    )
