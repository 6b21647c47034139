"""Spiny dendrites under a random microscope, with their true shafts and spines.

The random ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.scenes.draws import chance, pick
from gpurecon.scenes.microscope.model import Detector, deconvolved, record, render
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.neurons.trees import MARGIN_VOX
from gpurecon.scenes.spines.growth import Spine, Tube, grow_shafts, grow_spines
from gpurecon.scenes.spines.hard_cases import glow, with_close_heads
from gpurecon.scenes.spines.imaging import random_detector, random_optics
from gpurecon.scenes.spines.painting import Painter, paint_dendrites, paint_surroundings

_SHAFT_COUNTS = {"0": 0.06, "1": 0.5, "2": 0.32, "3": 0.12}  # how often each number is drawn
_LEAST_SNR = 3.5  # of a visible head: its peak over the noise, averaged over the voxels it covers
_BLUR_AFTER_DECONVOLUTION = 0.9  # about the share of the blur that is left
# After deconvolution a head that is fainter than this share of a shaft looks like the noise.
_LEAST_DECONVOLVED_PEAK = 0.03


@dataclass(frozen=True)
class SpineScene:
    """A float32 (z, y, x) image and what is in it. All lengths are in µm.

    ``spines`` holds only those that a person could tell from the shaft and from the noise, and
    ``peaks`` the intensity that each one's head adds. ``intensity`` is the light that reaches the
    detector. Both are in units of the first shaft's peak.
    """

    image: np.ndarray
    intensity: np.ndarray
    voxel_um: np.ndarray
    blur_um: np.ndarray
    detector: Detector
    shafts: list[Tube]
    spines: list[Spine]
    peaks: np.ndarray

    @classmethod
    def draw(
        cls,
        shape: Sequence[int],
        voxel_um: np.ndarray,
        rng: np.random.Generator,
        *,
        has_close_heads: bool = False,
        has_glow: bool = False,
        ripples: np.ndarray | float = 1.0,
    ) -> SpineScene:
        """Grow, paint and image dendrites in a block of ``shape``, with (3,) ``voxel_um``.

        The two flags add the `hard_cases`. ``ripples``, of that shape, multiply the stray light.
        """
        is_deconvolved = chance(rng, 0.45 - 0.35 * min(voxel_um[0], 1))
        blur_um, optics = random_optics(voxel_um, is_deconvolved, rng)
        extent = shape * voxel_um
        shafts = grow_shafts(extent, int(pick(rng, _SHAFT_COUNTS)), rng)
        spines = grow_spines(shafts, rng)
        if has_close_heads:
            spines = with_close_heads(spines, shafts, rng)

        dye = Dye(shape, voxel_um[1] / voxel_um[0], optics.blur_vox, rng)
        # The concentration is chosen so that the first shaft peaks at about 1 after the blur.
        radius = np.median(shafts[0].radii) if shafts else 0.5
        unit_peak = np.sqrt(-np.expm1(-(radius**2) / (2 * blur_um[:2] ** 2))).prod()
        painter = Painter(dye, voxel_um, concentration=1 / unit_peak)
        peaks = paint_dendrites(painter, shafts, spines, blur_um)
        paint_surroundings(painter, shafts, extent)

        detector = random_detector(voxel_um[0], rng)
        if is_deconvolved:
            detector = replace(detector, black_level=-np.inf, saturation=np.inf)
        intensity = render(dye.values, optics, rng, MARGIN_VOX, ripples)
        if has_glow:
            intensity += ripples * glow(shape, voxel_um, rng)
        image = record(intensity, detector, rng)
        if is_deconvolved:
            image = deconvolved(image, optics.blur_vox, rng)
            blur_um = _BLUR_AFTER_DECONVOLUTION * blur_um
            peaks *= peaks > _LEAST_DECONVOLVED_PEAK

        if spines:
            heads = np.array([spine.head for spine in spines])
            is_visible = is_clear_of_shafts(heads, shafts, blur_um)
            is_visible &= is_bright_enough(heads, peaks, intensity, detector, voxel_um, blur_um)
            spines, peaks = [spines[row] for row in np.flatnonzero(is_visible)], peaks[is_visible]
        return cls(image, intensity, voxel_um, blur_um, detector, shafts, spines, peaks)


def is_clear_of_shafts(heads: np.ndarray, shafts: list[Tube], blur_um: np.ndarray) -> np.ndarray:
    """Return which of the (n, 3) heads lie outside the blurred outline of the nearest shaft.

    The blur is longest along z, so it hides above all the heads over and under a shaft.
    """
    points = np.concatenate([shaft.points for shaft in shafts])
    radii = np.concatenate([shaft.radii for shaft in shafts])
    nearest = KDTree(points).query(heads)[1]
    semi_axes = radii[nearest, None] + blur_um * (1.7, 0.6, 0.6)  # (n, 3)
    return np.linalg.norm((heads - points[nearest]) / semi_axes, axis=1) > 1


def is_bright_enough(
    heads: np.ndarray,
    peaks: np.ndarray,
    intensity: np.ndarray,
    detector: Detector,
    voxel_um: np.ndarray,
    blur_um: np.ndarray,
) -> np.ndarray:
    """Return which of the (n, 3) heads, with their own (n,) ``peaks``, show in the image."""
    voxels = (heads / voxel_um).round().astype(int).clip(0, np.subtract(intensity.shape, 1))
    total = intensity[*voxels.T]  # at each head, from itself and from all else
    noise = np.sqrt(1 + detector.shot_share * total / detector.background) / detector.contrast
    # Blurred noise is correlated, so a head covers fewer independent samples than voxels.
    noise_blur = np.hypot(detector.noise_blur_vox, detector.scan_lag_vox)
    voxels_per_sample = np.sqrt(1 + 6 * noise_blur**2).prod()
    samples = (2 * blur_um / voxel_um).clip(1).prod() / voxels_per_sample

    is_above_noise = peaks * np.sqrt(samples) > _LEAST_SNR * noise
    is_above_glare = peaks > 0.12 * total
    is_above_black = peaks > 1.5 * detector.black_level
    is_surround_unsaturated = total - peaks < 1.5 * detector.saturation
    return is_above_noise & is_above_glare & is_above_black & is_surround_unsaturated
