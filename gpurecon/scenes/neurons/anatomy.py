"""Kinds of neurites, as ranges of the tree generator's parameters.

Every range was set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpurecon.scenes.draws import chance, log_uniform


@dataclass(frozen=True)
class Anatomy:
    """The parameters of one population of neurites.

    Lengths are in pixels, and brightness is in units of a typical neurite's peak. A spacing is a
    mean distance along a neurite. "Log SD" is the standard deviation of a value's logarithm.
    """

    # Amount and thickness
    cable_per_voxel: float = 1e-3  # the length of neurite in each voxel of the block
    radius: float = 0.7  # of a typical thin neurite
    radius_spread: float = 0.2  # log SD of that radius between trees
    trunk_radius: float = 0.0  # the largest radius with which a tree may start
    taper_length: float = 100.0  # over which a trunk's excess radius falls by a factor of e
    roughness: float = 0.15  # log SD of the radius along a neurite
    lobes: float = 0.0  # how far a thick neurite's outline bulges to the sides, in its radii

    # Course
    slope: float = 1.0  # scales the z of every direction; near 0, the neurites lie in one layer
    curl: float = 0.04  # SD of the change of direction in each step, which accumulates
    wiggle: float = 0.1  # SD of a deviation from that direction, which does not accumulate
    kink_spacing: float = np.inf  # between sharp turns
    winding_spread: float = 0.0  # log SD between neurites of a factor on curl, wiggle and kinks
    tract_share: float = 0.0  # the share of trees that follow one common direction
    entering_share: float = 0.85  # the share of trees that come from outside the block
    trunk_reach: float = 1.0  # scales a tree's first neurite, which at 1 mostly leaves the block

    # Branches and neighbours
    fork_spacing: float = 250.0
    widest_fork: float = 1.7  # the largest angle between a branch and its parent, in radians
    acute_forks: float = 0.0  # the share of forks whose branches run side by side at first
    twin_forks: float = 0.0  # the share of forks that have another right beside them
    branch_length: float = 150.0  # the mean length of a side branch
    companions: float = 0.1  # the probability that other neurites run beside a neurite
    bundle: int = 1  # the largest number of such companions

    # Arbors that fill territories, which `territories.py` grows in place of random walks
    arbors: int = 0  # how many; each has about `cable_per_voxel`, and forks every `fork_spacing`

    # Labelling
    brightness: float = 1.0
    brightness_spread: float = 0.3  # log SD of the brightness between trees
    branch_change: float = 1.0  # scales the log ratio of a branch's brightness to its parent's
    dimmest: float = 0.0  # the least brightness of a tree or a branch
    filling: float = 0.0  # 1: dye fills the volume, so thicker is brighter; 0: all peak alike
    hollowness: float = 0.0  # 1: only the membrane is labelled; 0: the whole volume is
    beading: float = 0.3  # log SD of the brightness along a neurite
    bouton_spacing: float = 200.0
    shaft_share: float = 1.0  # relative brightness between boutons; near 0 only beads are left
    gap_spacing: float = 1e4  # between short stretches with hardly any dye

    # Spines and somas
    spines_per_voxel: float = 0.0  # the number of spines on each pixel of a neurite's length
    spine_length: float = 3.0
    somas: int = 0  # how many to place; if there are any, all trees grow from them
    soma_radius: float = 10.0
    soma_glow: float = 1.0  # a soma's concentration of dye over that of its neurites
    least_stems: int = 1  # with 0, a soma may have grown nothing
    most_stems: int = 9  # the largest number of neurites that leave a soma
    stem_flare: float = 1.0  # scales the length and the width of the cone in which a stem leaves
    soma_rim: float = 0.0  # how much brighter a soma in a plane is at its outline, as a share
    soma_skew: tuple[float, float] = (0.0, 0.0)  # how far each plane shifts a soma in y and x


def axons(rng: np.random.Generator, cable_per_voxel: float) -> Anatomy:
    """Draw long fibres of many neurons, from lone ones to meshes and bundles."""
    is_thick = chance(rng, 0.1)
    radius = log_uniform(rng, 1.2, 3.0) if is_thick else log_uniform(rng, 0.3, 1.2)
    anatomy = Anatomy(
        cable_per_voxel=cable_per_voxel / max(radius, 1) ** 1.5,
        radius=radius,
        radius_spread=rng.uniform(0, 0.4),
        curl=log_uniform(rng, 0.015, 0.13),
        wiggle=log_uniform(rng, 0.03, 0.45),
        fork_spacing=log_uniform(rng, 50, 500),
        branch_length=log_uniform(rng, 30, 200),
        companions=rng.uniform(0, 0.4),
        bundle=int(rng.integers(2, 7)) if chance(rng, 0.2) else 1,
        brightness_spread=rng.uniform(0.1, 1.1),
        filling=rng.uniform(0, 0.5),
        beading=rng.uniform(0.05, 0.7),
        bouton_spacing=log_uniform(rng, 25, 1000),
        gap_spacing=log_uniform(rng, 50, 3000),
    )
    anatomy = replace(
        _irregular(anatomy, rng),
        tract_share=rng.uniform(0.2, 0.9) * chance(rng, 0.4),
        entering_share=rng.uniform(0.4, 0.95),
    )
    return beaded(anatomy, rng) if chance(rng, 0.15) else anatomy


def arbors(rng: np.random.Generator) -> Anatomy:
    """Draw the bushy terminal arbors of a few neurons, as in a fly's brain."""
    radius = log_uniform(rng, 1.1, 3.0) if chance(rng, 0.55) else log_uniform(rng, 0.4, 1.1)
    anatomy = Anatomy(
        cable_per_voxel=log_uniform(rng, 5e-4, 3.5e-3) / max(radius / 1.2, 1),
        radius=radius,
        radius_spread=rng.uniform(0, 0.3),
        trunk_radius=min(radius * rng.uniform(1, 4), 8),
        taper_length=log_uniform(rng, 60, 600),
        roughness=rng.uniform(0.08, 0.25),
        curl=log_uniform(rng, 0.04, 0.2),
        wiggle=rng.uniform(0.05, 0.5),
        fork_spacing=log_uniform(rng, 6, 30) * max(radius, 1) ** 0.5,
        branch_length=log_uniform(rng, 8, 40),
        companions=rng.uniform(0, 0.15),
        brightness_spread=rng.uniform(0.1, 0.5),
        filling=rng.uniform(0, 0.6),
        hollowness=rng.uniform(0.3, 0.9) * chance(rng, 0.3),
        beading=rng.uniform(0.05, 0.6),
        bouton_spacing=log_uniform(rng, 12, 100),
        gap_spacing=log_uniform(rng, 80, 3000),
    )
    anatomy = _irregular(anatomy, rng)
    return beaded(anatomy, rng) if chance(rng, 0.08) else anatomy


def dendrites(rng: np.random.Generator) -> Anatomy:
    """Draw tapering dendrites, spiny or smooth, whose somas lie outside the block."""
    radius = log_uniform(rng, 0.45, 2.0)
    return Anatomy(
        cable_per_voxel=log_uniform(rng, 5e-4, 2.8e-3) / max(radius, 1),
        radius=radius,
        radius_spread=rng.uniform(0, 0.3),
        trunk_radius=min(radius * log_uniform(rng, 2, 12), 15),
        taper_length=log_uniform(rng, 40, 400),
        roughness=rng.uniform(0.03, 0.18),
        curl=log_uniform(rng, 0.015, 0.09),
        wiggle=log_uniform(rng, 0.04, 0.4),
        kink_spacing=log_uniform(rng, 100, 1500),
        fork_spacing=log_uniform(rng, 25, 140),
        acute_forks=rng.uniform(0.1, 0.45),
        twin_forks=rng.uniform(0, 0.15),
        branch_length=log_uniform(rng, 60, 300),
        companions=rng.uniform(0, 0.15),
        brightness_spread=rng.uniform(0.1, 0.6),
        filling=rng.uniform(0.3, 1),
        hollowness=rng.uniform(0.5, 1) * chance(rng, 0.2),
        beading=rng.uniform(0.03, 0.4),
        bouton_spacing=log_uniform(rng, 60, 3000),
        gap_spacing=log_uniform(rng, 300, 10_000),
        spines_per_voxel=log_uniform(rng, 0.06, 0.7) * chance(rng, 0.7),
        spine_length=min(radius * rng.uniform(1, 3) + 2, 8),
    )


def trunks(rng: np.random.Generator) -> Anatomy:
    """Draw the long, thick dendrites of large neurons, with much thinner side branches."""
    anatomy = dendrites(rng)
    return replace(
        anatomy,
        cable_per_voxel=0.6 * anatomy.cable_per_voxel,
        trunk_radius=log_uniform(rng, 5, 15),
        taper_length=log_uniform(rng, 200, 2000),
        roughness=rng.uniform(0.02, 0.14),
        fork_spacing=log_uniform(rng, 35, 160),
        companions=0.0,
        filling=rng.uniform(0.1, 0.9),
        bouton_spacing=log_uniform(rng, 200, 3000),
    )


def cells(rng: np.random.Generator) -> Anatomy:
    """Draw one to three somas with their dendrites."""
    anatomy = dendrites(rng)
    soma_radius = float(np.clip(anatomy.radius * log_uniform(rng, 5, 22), 4, 30))
    somas = 1 if soma_radius > 13 else int(rng.choice([1, 1, 2, 3]))
    return replace(
        anatomy,
        cable_per_voxel=1.5 * anatomy.cable_per_voxel,
        trunk_radius=min(soma_radius * rng.uniform(0.15, 0.5), 15),
        taper_length=soma_radius * log_uniform(rng, 1.5, 15),
        fork_spacing=log_uniform(rng, 15, 90),
        companions=0.0,
        somas=somas,
        soma_radius=soma_radius,
        soma_glow=log_uniform(rng, 1.5, 35) if chance(rng, 0.6) else 1.0,
        most_stems=2 if chance(rng, 0.15) else 12,
    )


def giants(rng: np.random.Generator) -> Anatomy:
    """Draw one large soma with a trunk up to half as wide, as a pyramidal cell has."""
    anatomy = cells(rng)
    soma_radius = rng.uniform(14, 30)
    return replace(
        anatomy,
        trunk_radius=soma_radius * rng.uniform(0.3, 0.52),
        taper_length=soma_radius * log_uniform(rng, 3, 20),
        roughness=rng.uniform(0.03, 0.15),
        hollowness=anatomy.hollowness * chance(rng, 0.3),
        filling=rng.uniform(0.6, 1),
        somas=1,
        soma_radius=soma_radius,
        soma_glow=log_uniform(rng, 1, 6),
    )


def vessels(rng: np.random.Generator) -> Anatomy:
    """Draw blood vessels: wide, smooth and faint tubes that do not taper."""
    return Anatomy(
        cable_per_voxel=log_uniform(rng, 1e-4, 4e-4),
        radius=log_uniform(rng, 2.5, 8),
        roughness=0.04,
        curl=log_uniform(rng, 0.02, 0.07),
        wiggle=0.05,
        fork_spacing=120,
        companions=0.0,
        brightness=log_uniform(rng, 0.04, 0.3),
        brightness_spread=0.1,
        hollowness=rng.uniform(0, 1),
        beading=0.15,
        bouton_spacing=1e6,
    )


def _irregular(anatomy: Anatomy, rng: np.random.Generator) -> Anatomy:
    """Return ``anatomy`` with kinks, uneven winding and unusual forks.

    These were matched to traced fMOST axons, which turn by over 80° at one node in a hundred.
    """
    return replace(
        anatomy,
        wiggle=anatomy.wiggle * rng.uniform(0.4, 1),
        kink_spacing=log_uniform(rng, 40, 400),
        winding_spread=rng.uniform(0.2, 0.8),
        widest_fork=rng.uniform(1.7, 2.6),
        acute_forks=rng.uniform(0, 0.15),
        twin_forks=rng.uniform(0, 0.2),
    )


def beaded(anatomy: Anatomy, rng: np.random.Generator, most_cable: float = 2.5e-3) -> Anatomy:
    """Return ``anatomy`` broken into beads, and sparse enough to tell their rows apart."""
    return replace(
        anatomy,
        cable_per_voxel=min(anatomy.cable_per_voxel, most_cable),
        bouton_spacing=log_uniform(rng, 4, 12),
        shaft_share=log_uniform(rng, 0.12, 0.7),
        filling=0.0,
        beading=anatomy.beading / 2,
    )
