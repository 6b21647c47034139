"""Random optics and detectors of the confocal and two-photon microscopes that image spines.

The spacing of the planes stands for the kind of microscope: coarse planes go with two-photon
images of living tissue, and fine ones with confocal images. The ranges were set by eye.
"""

from __future__ import annotations

import numpy as np

from gpurecon.scenes.draws import chance, log_uniform, pick
from gpurecon.scenes.microscope.model import Detector, Halo, Optics
from gpurecon.scenes.neurons.dye import SPLAT_VARIANCE


def random_optics(
    voxel_um: np.ndarray, is_hazy: bool, rng: np.random.Generator
) -> tuple[np.ndarray, Optics]:
    """Draw the (3,) total blur in µm, and the optics that give it to splatted dye."""
    plane_um, pixel_um = voxel_um[:2]
    finest = max(0.75 * pixel_um, 0.16 * plane_um)
    lateral_um = rng.uniform(finest, min(0.31, 0.12 + 0.3 * plane_um))
    elongation = rng.uniform(1.8, 4.5) + rng.uniform(0, 3) * plane_um
    axial_um = max(lateral_um * elongation, 0.55 * plane_um)
    blur_um = np.array([axial_um, lateral_um, lateral_um])
    # In voxels, without the part of the blur that splatting adds.
    z, y, x = np.sqrt(np.maximum((blur_um / voxel_um) ** 2 - SPLAT_VARIANCE, 0.1))

    halos = _hourglass_halos(z, y, rng) if chance(rng, 0.25 + 0.45 * plane_um) else []
    if chance(rng, 0.45):  # out of focus
        width = y * rng.uniform(1.8, 4)
        lift = z * rng.uniform(-1.5, 1.5) * chance(rng, 0.5)
        halos.append(Halo(rng.uniform(0.05, 0.7), (z * rng.uniform(1.3, 3), width, width), lift))
    if chance(rng, 0.7 if is_hazy else 0.3):  # scattered, often to one side of the focus
        spread = rng.uniform(0.7, 3) / voxel_um
        lift = rng.uniform(-3, 3) / plane_um * chance(rng, 0.6)
        halos.append(Halo(rng.uniform(0.1, 0.8), tuple(spread), lift))
    jitter = rng.uniform(0.3, 1.2) * (plane_um > 0.45 and chance(rng, 0.35))
    return blur_um, Optics((z, y, x * rng.uniform(0.9, 1.2)), tuple(halos), jitter)


def _hourglass_halos(axial_vox: float, lateral_vox: float, rng: np.random.Generator) -> list[Halo]:
    """Draw the unequal, leaning cones above and below an aberrated focus, as two halos each."""
    halos = []
    opening = lateral_vox * rng.uniform(0.4, 1.3)
    lean = lateral_vox * rng.normal(0, 0.45, 2)
    for side in (-1, 1):
        share = log_uniform(rng, 0.1, 0.7)
        for distance in (1.6, 3.5):  # from the focus, in units of the axial blur
            width = np.hypot(lateral_vox, opening * distance)
            blur_vox = (0.6 * distance * axial_vox, width, width)
            y, x = side * distance * lean
            halos.append(Halo(share, blur_vox, side * distance * axial_vox, (y, x)))
    return halos


def random_detector(plane_um: float, rng: np.random.Generator) -> Detector:
    """Draw a photon counter, a camera, or a detector whose images were denoised.

    The coarser the planes, the more often it counts photons, and the fewer it gets.
    """
    kind = pick(rng, {"counting": 0.3 + 1.2 * plane_um, "camera": 0.25, "denoised": 0.12})
    is_counting = kind == "counting"
    contrasts = {
        "counting": (14, 250 - 140 * plane_um),
        "camera": (10, 250),
        "denoised": (100, 1000),
    }
    contrast = log_uniform(rng, *contrasts[kind])
    scan_lag = rng.uniform(0.4, 0.9) * (is_counting and chance(rng, 0.6))
    lag_y, lag_x = rng.permutation([0, scan_lag])
    background_over_noise = (0.25, 2) if is_counting else (2, 15)
    return Detector(
        contrast=contrast,
        background=log_uniform(rng, *background_over_noise) / contrast,
        haze=rng.uniform(0, 0.3),
        mottle=rng.uniform(0, 0.6) / contrast * chance(rng, 0.5),
        shot_share=1.0 if is_counting else rng.uniform(0.2, 1),
        noise_blur_vox=rng.uniform(0.3, 1.1) * (kind == "denoised" or chance(rng, 0.45)),
        scan_lag_vox=(lag_y, lag_x),
        flicker=rng.uniform(0.02, 0.12) * chance(rng, 0.2),
        black_level=rng.uniform(-0.7, 1.5) / contrast if chance(rng, 0.4) else -np.inf,
        saturation=max(rng.uniform(0.35, 1.3), 20 / contrast) if chance(rng, 0.35) else np.inf,
        greys_per_noise=log_uniform(rng, max(150 / contrast, 0.3), max(1500 / contrast, 3)),
        counts_photons=is_counting,
    )
