"""Specimens that are common in practice, and that `Setup.random` draws too seldom to learn from.

Each function draws one `Setup`. The ranges were set by eye, beside real crops.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.scenes.draws import chance, log_uniform, pick
from gpurecon.scenes.microscope.defocus import Cone
from gpurecon.scenes.microscope.model import Detector, Halo, Optics
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.scene import Setup


def glowing_tissue(rng: np.random.Generator) -> Setup:
    """Draw a little of one neuron, or none, in tissue that is full of specks and faint streaks.

    That is how an antibody stain of a whole mount looks. The streaks are well above the noise, but
    hardly above the tissue's own texture, and a person would not trace them.
    """
    flatness = log_uniform(rng, 0.3, 1.3)
    neuron = _lumpy_arbor(rng, log_uniform(rng, 0.5, 1.9), log_uniform(rng, 2e-4, 1.5e-3))
    neuron = replace(
        neuron, brightness_spread=0.25, branch_change=3.0, dimmest=0.35, gap_spacing=150.0
    )
    clutter = Clutter(
        specks_per_voxel=log_uniform(rng, 4e-4, 1.5e-2),
        speck_brightness=log_uniform(rng, 0.06, 0.25),
        rows_per_voxel=log_uniform(rng, 3e-5, 6e-4) * chance(rng, 0.6),
        membranes=rng.uniform(0.2, 1.0) * chance(rng, 0.4),
        clumps=int(rng.integers(1, 4)) * chance(rng, 0.2),
        glowing_cells=int(rng.integers(1, 6)) * chance(rng, 0.2),
        crusts=int(rng.integers(1, 3)) * chance(rng, 0.4),
        streaks_per_voxel=log_uniform(rng, 1e-5, 2e-4),
        streak_brightness=log_uniform(rng, 0.09, 0.24),
    )
    background = log_uniform(rng, 0.25, 1.0)
    detector = replace(
        Detector.random(rng, "hazy", brightest=3),
        contrast=log_uniform(rng, 14, 70),
        background=background,
        haze=rng.uniform(0.05, 0.3),
        mottle=log_uniform(rng, 0.01, 0.06),
        opacity=np.inf,
        saturation=rng.uniform(1.2, 4) if chance(rng, 0.3) else np.inf,
        greys_per_noise=log_uniform(rng, 1.2, 8),
    )
    populations = (neuron,) if chance(rng, 0.75) else ()
    return Setup(populations, flatness, clutter, Optics.random(rng, flatness, False), detector)


def dim_meshes(rng: np.random.Generator) -> Setup:
    """Draw a mesh of long axons in cleared tissue, of which the dimmest are as faint as streaks.

    It is the counterpart of `glowing_tissue`: such axons are traced, as they are long and many.
    """
    mesh = replace(
        anatomy.axons(rng, log_uniform(rng, 2e-3, 1.2e-2)),
        radius=log_uniform(rng, 0.4, 1.1),
        brightness_spread=rng.uniform(0.6, 1.2),
        shaft_share=1.0,
    )
    detector = Detector(
        contrast=log_uniform(rng, 5, 25),
        background=log_uniform(rng, 1, 5),
        haze=rng.uniform(0.02, 0.12),
        mottle=log_uniform(rng, 0.02, 0.08),
        shot_share=rng.uniform(0.3, 1),
        noise_blur_vox=rng.uniform(0.4, 0.8) * chance(rng, 0.5),
    )
    mesh = replace(mesh, dimmest=max(1.5 / detector.contrast, 3 * detector.mottle))
    lateral = log_uniform(rng, 0.6, 1.3)
    axial = lateral * rng.uniform(1.2, 3.5)
    halo = Halo(rng.uniform(0.2, 1.2), (2 * axial, 3.5 * lateral, 3.5 * lateral))
    clutter = Clutter(log_uniform(rng, 1e-5, 1.5e-3), log_uniform(rng, 0.15, 0.6))
    optics = Optics((axial, lateral, lateral), (halo,))
    return Setup((mesh,), log_uniform(rng, 0.5, 1.2), clutter, optics, detector)


def saturated_arbors(rng: np.random.Generator) -> Setup:
    """Draw a dense terminal arbor with large boutons, white on black, as from a confocal."""
    flatness = log_uniform(rng, 0.28, 0.8)
    radius = log_uniform(rng, 0.7, 2.1)
    arbor = _lumpy_arbor(rng, radius, log_uniform(rng, 5e-4, 3e-3) / max(radius / 1.3, 1))
    if chance(rng, 0.2):  # an insect's soma on its stalk, which is much larger than a bouton
        soma_radius = 3 + radius * rng.uniform(3.5, 6)
        arbor = replace(arbor, somas=1, soma_radius=soma_radius, most_stems=2, trunk_radius=radius)
    contrast = log_uniform(rng, 60, 400)
    saturation = log_uniform(rng, 0.22, 1.8)
    detector = Detector(
        contrast=contrast,
        background=log_uniform(rng, 2, 15) / contrast,
        haze=0.0,
        noise_blur_vox=rng.uniform(0.4, 0.9) * chance(rng, 0.5),
        black_level=max(rng.uniform(1, 4) / contrast, rng.uniform(0, 0.25) * saturation),
        cut_away=chance(rng, 0.15),
        saturation=saturation,
        greys_per_noise=0.5,
    )
    if chance(rng, 0.3):  # the background was left in
        detector = replace(detector, black_level=-np.inf, cut_away=False)
    arbor = replace(arbor, dimmest=max(2.5 * detector.black_level, 0.3 * saturation))
    lateral = log_uniform(rng, 0.5, 1.3)
    axial = (lateral + 0.2) * rng.uniform(1.2, 3) * flatness**0.8
    halo = Halo(rng.uniform(0.05, 0.5), (1.5 * axial, 3 * lateral, 3 * lateral))
    optics = Optics((axial, lateral, lateral), (halo,) if chance(rng, 0.5) else ())
    clutter = Clutter(log_uniform(rng, 2e-6, 2e-4), saturation * log_uniform(rng, 0.1, 0.8))
    return Setup((arbor,), flatness, clutter, optics, detector)


def swollen_trunks(rng: np.random.Generator) -> Setup:
    """Draw thick dendrites that swell and narrow, and so look like somas in places."""
    setup = Setup.random(rng, "trunks")
    trunks, *passing = setup.populations
    trunks = replace(trunks, roughness=rng.uniform(0.12, 0.3), lobes=rng.uniform(0, 0.35))
    return replace(setup, populations=(trunks, *passing))


def small_somas(rng: np.random.Generator) -> Setup:
    """Draw a small, solid soma with thin neurites, as whole-brain data at 1 µm shows it."""
    radius = log_uniform(rng, 0.35, 0.9)
    cell = replace(
        anatomy.cells(rng),
        cable_per_voxel=log_uniform(rng, 2e-4, 3e-3),
        radius=radius,
        trunk_radius=radius * log_uniform(rng, 1, 2.5),
        soma_radius=rng.uniform(4.5, 9),
        soma_glow=log_uniform(rng, 1, 12),
        filling=rng.uniform(0, 0.6),
        hollowness=0.0,
        spines_per_voxel=0.0,
        somas=1,
    )
    kind = pick(rng, {"faint": 0.55, "clear": 0.45})
    detector = replace(Detector.random(rng, kind, brightest=40), opacity=np.inf)
    detector = replace(detector, contrast=max(detector.contrast, 3))
    cell = replace(cell, dimmest=max(1.5 / detector.contrast, 3 * detector.mottle))
    flatness = log_uniform(rng, 0.5, 1) ** chance(rng, 0.4)
    optics = Optics.random(rng, flatness, chance(rng, 0.3))
    return Setup((cell,), flatness, Clutter.random(rng, False), optics, detector)


def cells_in_haze(rng: np.random.Generator) -> Setup:
    """Draw bright somas with few neurites, whose out-of-focus light fills the whole block."""
    flatness = log_uniform(rng, 0.2, 0.6)
    cell = replace(
        anatomy.cells(rng),
        cable_per_voxel=log_uniform(rng, 1e-4, 6e-4),
        radius=log_uniform(rng, 0.9, 2.5),
        soma_radius=rng.uniform(7, 20),
        soma_glow=log_uniform(rng, 1, 4),
        somas=int(rng.integers(1, 3)),
        filling=rng.uniform(0.2, 0.7),
        most_stems=3,
        spines_per_voxel=0.0,
        dimmest=0.7,
    )
    stronger = log_uniform(rng, 0.1, 0.6)
    cone = replace(Cone.random(rng, flatness), shares=(stronger, stronger * rng.uniform(0.4, 1)))
    optics = replace(Optics.random(rng, flatness, True), cone=cone, jitter_vox=0.0)
    contrast = log_uniform(rng, 60, 600)
    detector = Detector(contrast, log_uniform(rng, 10, 40) / contrast, greys_per_noise=10)
    return Setup((cell,), flatness, Clutter(log_uniform(rng, 2e-6, 1e-4), 0.1), optics, detector)


def _lumpy_arbor(rng: np.random.Generator, radius: float, cable_per_voxel: float) -> Anatomy:
    """Draw an arbor whose trunk is no round tube, and whose boutons are large and irregular.

    Its branches are about as long as they are far apart. Longer ones would fork into a solid clump,
    in which nobody could trace them.
    """
    fork_spacing = log_uniform(rng, 10, 40) * max(radius, 1) ** 0.7
    return replace(
        anatomy.arbors(rng),
        cable_per_voxel=cable_per_voxel,
        radius=radius,
        trunk_radius=min(radius * rng.uniform(1, 3), 6.5),
        lobes=rng.uniform(0.2, 0.7) * chance(rng, 0.85),
        fork_spacing=fork_spacing,
        branch_length=fork_spacing * rng.uniform(0.6, 1.3),
        bouton_spacing=log_uniform(rng, 10, 70),
        shaft_share=1.0,
        companions=0.0,
    )
