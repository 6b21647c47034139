"""Random microscopes for stained nuclei.

The ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

import numpy as np

from gpurecon.scenes.draws import chance, log_uniform, pick
from gpurecon.scenes.microscope.model import Detector, Halo, Optics
from gpurecon.scenes.nuclei.outlines import OUTLINE_SIGMAS, RESOLVED_SHARE

_DEEPEST_VOX = 8.0  # a typical label's half depth; stacks are resampled to less
# Of scattered light: widths in radii, and shares of the focused light.
_HAZES = (((0.45, 0.9), (0.3, 2)), ((0.9, 1.8), (0.5, 4)), ((2.2, 6), (2, 25)))


def random_optics(
    rng: np.random.Generator, radius: float, is_hazy: bool
) -> tuple[float, Optics, tuple[Halo, ...]]:
    """Draw the half depth of a typical nucleus in planes, the optics, and the scattered light."""
    # How deep a nucleus is in its own radii, and how blurred along z in its own depths.
    sampling = pick(rng, {"coarse": 1.0 if is_hazy else 0.15, "sharp": 0.35, "blurred": 0.5})
    if sampling == "coarse":
        depth, blur = log_uniform(rng, 0.9, 2.5), rng.uniform(0.1, 0.7)
    elif sampling == "sharp":
        depth, blur = radius * rng.uniform(0.5, 1.15), log_uniform(rng, 0.08, 0.3)
    elif radius < 2.5:  # as in a light sheet
        depth, blur = radius * rng.uniform(0.5, 1.1), rng.uniform(0.8, 2.5)
    else:
        depth, blur = radius * rng.uniform(0.4, 0.85), rng.uniform(0.45, 0.9)
    depth = float(np.clip(depth, 0.9, 6))
    room = max((_DEEPEST_VOX - depth) / OUTLINE_SIGMAS, RESOLVED_SHARE * depth)
    axial = float(np.clip(depth * blur, 0.3, room))
    widest = radius * (0.3 if is_hazy else 0.25 if chance(rng, 0.35) else 0.13)
    lateral = log_uniform(rng, 0.3, max(widest, 1.1 if radius < 2.5 else 0.6))
    halos, is_blurred = [], sampling == "blurred"
    if chance(rng, 0.8 if is_blurred else 0.4):  # out of focus
        wide = lateral + radius * rng.uniform(0.1, 0.6)
        halos.append(Halo(rng.uniform(0.1, 0.8), (axial * rng.uniform(1.5, 4), wide, wide)))
    if chance(rng, 0.65 if is_blurred else 0.2):
        halos += _tail(rng, axial, lateral, radius)
    haze = []
    if is_hazy or chance(rng, 0.6 if is_blurred else 0.2):
        for widths, shares in _HAZES[0 if is_hazy else 1 :]:
            wide, share = radius * rng.uniform(*widths), log_uniform(rng, *shares)
            deep = np.hypot(depth, axial) * rng.uniform(0.5, 2.5)
            haze.append(
                Halo(share * (1 if is_hazy else rng.uniform(0.03, 0.3)), (deep, wide, wide))
            )
    sigmas = (axial, lateral, lateral * rng.uniform(0.9, 1.1))
    return depth, Optics(sigmas, tuple(halos)), tuple(haze)


def _tail(rng: np.random.Generator, axial: float, lateral: float, radius: float) -> list[Halo]:
    """Draw spherical aberration, as a narrow cone of light to one side of the focus."""
    step, share = rng.choice([-1, 1]) * rng.uniform(1.1, 1.9) * axial, rng.uniform(0.1, 0.5)
    widths = np.hypot(lateral, np.multiply((1, 2.2), radius * rng.uniform(0.05, 0.3)))
    return [
        Halo(share * part, (deep * axial, wide, wide), steps * step)
        for part, deep, steps, wide in zip((1, 0.6), (1.1, 2), (1, 2.5), widths, strict=True)
    ]


def random_detector(rng: np.random.Generator, radius: float, is_blurred: bool) -> Detector:
    """Draw a detector whose noise leaves nuclei of ``radius`` voxels visible."""
    # Thick, live specimens are both blurred and imaged with little light.
    is_dim = chance(rng, 0.7 if is_blurred else 0.5)
    contrast = log_uniform(rng, max(10 / radius, 3), 30 if is_dim else 200)
    is_counting = chance(rng, 0.55 if is_blurred else 0.3)  # the background is mostly dark
    contrast *= 1.5 if is_counting else 1
    return Detector(
        contrast=contrast,
        background=log_uniform(rng, *((0.4, 3) if is_counting else (2, 30))) / contrast,
        haze=rng.uniform(0, 0.15),
        shot_share=1.0 if is_counting else rng.uniform(0.2, 1),
        noise_blur_vox=rng.uniform(0.35, 0.8) * (contrast > 4 and chance(rng, 0.4)),
        flicker=rng.uniform(0.01, 0.08) * chance(rng, 0.1),
        black_level=rng.uniform(0, 3) / contrast if contrast > 10 and chance(rng, 0.1) else -np.inf,
        saturation=rng.uniform(0.8, 3) if chance(rng, 0.15) else np.inf,
        gamma=rng.uniform(0.6, 1.3) if chance(rng, 0.15) else 1.0,
        greys_per_noise=log_uniform(rng, 0.5 if contrast > 15 else 2, 20),
        offset=100,
        counts_photons=is_counting,
    )
