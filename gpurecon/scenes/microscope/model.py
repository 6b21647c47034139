"""The microscope model: blur, stray light, haze, noise and a detector's faults.

`render` turns dye into the intensity at the detector, and `record` turns that into grey values.
Intensity is in units of a typical neurite's peak. Each blur is a Gaussian's standard deviation.

The random ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.scenes.draws import (
    chance,
    gaussian_weights,
    log_uniform,
    multiply_along_axes,
    texture,
)
from gpurecon.scenes.microscope.defocus import Cone

_WHITE = 255  # a saturating detector is taken to have 8 bits
# The range of `Detector.contrast` for each kind of detector that `Detector.random` draws.
_CONTRASTS = {"faint": (1.5, 7), "clear": (6, 80), "hazy": (8, 80), "black": (15, 200)}


@dataclass(frozen=True)
class Halo:
    """Stray light: a widely blurred copy of the specimen, which is added to its image.

    The copy is scaled by ``share``, blurred by ``blur_vox`` (z, y, x), and displaced by
    ``lift_vox`` along z and by ``aside_vox`` in y and x, towards lower indices.
    """

    share: float
    blur_vox: tuple[float, float, float]
    shift_z_vox: float = 0.0
    shift_yx_vox: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Optics:
    """How a specimen is blurred.

    Attributes
    ----------
    blur_vox
        The Gaussian core of the point spread function, as z, y, x.
    halos, cone
        Stray and out-of-focus light, which is added to the core.
    jitter_vox
        The standard deviation of each plane's random shift in y and x.
    """

    blur_vox: tuple[float, float, float] = (1.25, 0.8, 0.8)
    halos: tuple[Halo, ...] = ()
    jitter_vox: float = 0.0
    cone: Cone | None = None

    @classmethod
    def random(cls, rng: np.random.Generator, flatness: float, has_glare: bool) -> Optics:
        """Draw optics for voxels whose side in the plane is ``flatness`` times their depth.

        ``has_glare`` makes stray light more likely, as it is around somas and thick dendrites.
        """
        lateral = log_uniform(rng, 0.35, 1.5)
        elongation = rng.uniform(3, 5) if chance(rng, 0.14) else log_uniform(rng, 0.8, 3)
        axial = float(np.clip((lateral + 0.2) * elongation * flatness**0.6, 0.25, 5.5))
        halos = []
        if chance(rng, 0.55):  # out of focus
            width = (lateral + 0.3) * rng.uniform(2, 5)
            halos.append(Halo(rng.uniform(0.1, 1.5), (axial * rng.uniform(1, 4), width, width)))
        if chance(rng, 0.65 if has_glare else 0.2):
            halos += _scattering_halos(rng, axial)
        cone_probability = (0.35 if has_glare else 0.06) + 0.35 * (flatness < 0.4)
        return cls(
            blur_vox=(axial, lateral, lateral * rng.uniform(0.9, 1.1)),
            halos=tuple(halos),
            jitter_vox=rng.uniform(0.3, 1) * (axial < 1.5 and chance(rng, 0.15)),
            cone=Cone.random(rng, flatness) if chance(rng, cone_probability) else None,
        )


def _scattering_halos(rng: np.random.Generator, axial_vox: float) -> list[Halo]:
    """Draw a wide halo of scattered light, and sometimes a wider one as its tail."""
    width = log_uniform(rng, 8, 30)
    stays_in_plane = chance(rng, 0.5)
    depth = axial_vox * rng.uniform(1, 2.5) if stays_in_plane else width * rng.uniform(0.2, 0.8)
    lift = depth * rng.uniform(-1.2, 1.2) * chance(rng, 0.4)
    halos = [Halo(log_uniform(rng, 0.1, 1.5), (depth, width, width), lift)]
    if chance(rng, 0.4):
        halos.append(Halo(log_uniform(rng, 0.2, 1.5), (depth, 3 * width, 3 * width), lift))
    return halos


@dataclass(frozen=True)
class Detector:
    """How intensity becomes grey values. Intensity is in units of a typical neurite's peak.

    "The noise" below is the standard deviation of the noise in the background.

    Attributes
    ----------
    contrast
        The signal-to-noise ratio: a typical neurite's peak over the noise.
    background
        The intensity where there is no dye.
    haze
        The standard deviation of the background's slow variation, on a log scale.
    mottle
        The standard deviation of the background's fine texture.
    streaks
        The factors by which that texture is stretched along z, y and x.
    stripes
        The strength of a camera's fixed pattern of rows and columns, relative to the noise.
    shot_share
        The share of the background's noise variance that is shot noise, and grows with intensity.
    noise_blur_vox
        The blur of the noise within a plane.
    scan_lag_vox
        A further blur of the noise in y and x, along a scanner's lines.
    flicker
        The standard deviation of the gain from plane to plane, on a log scale.
    black_level
        The intensity above the background that still reads as zero.
    cut_away
        Whether the black level is a threshold that leaves brighter voxels at their full height
        above the background. Otherwise it is subtracted.
    saturation
        The intensity above the background at which the image turns white.
    opacity
        In inverted brightfield, the intensity that total absorption gives.
    gamma
        The power to which the intensity is raised.
    greys_per_noise
        The noise in grey values, if nothing saturates.
    hot_pixels
        The share of voxels that are hot pixels.
    offset
        The grey value that is added to every voxel.
    counts_photons
        Whether the noise follows Poisson's distribution, which is skewed in the dark.
    """

    contrast: float = 10.0
    background: float = 1.0
    haze: float = 0.1
    mottle: float = 0.0
    streaks: tuple[float, ...] = (1.0, 1.0, 1.0)
    stripes: float = 0.0
    shot_share: float = 1.0
    noise_blur_vox: float = 0.0
    scan_lag_vox: tuple[float, float] = (0.0, 0.0)
    flicker: float = 0.0
    black_level: float = -np.inf
    cut_away: bool = False
    saturation: float = np.inf
    opacity: float = np.inf
    gamma: float = 1.0
    greys_per_noise: float = 6.0
    hot_pixels: float = 0.0
    offset: float = 0.0
    counts_photons: bool = False

    @classmethod
    def counting(
        cls, photons: float, background: float, gain: float = 1, offset: float = 0
    ) -> Detector:
        """Return a detector with shot noise alone, which counts ``photons`` per unit of intensity.

        Each photon adds ``gain`` grey values.
        """
        noise = (photons * background) ** 0.5
        return cls(photons / noise, background, haze=0, greys_per_noise=gain * noise, offset=offset)

    @classmethod
    def random(cls, rng: np.random.Generator, kind: str, brightest: float) -> Detector:
        """Draw a detector for a specimen whose intensity goes up to about ``brightest``.

        ``kind`` is "faint" (noisy), "clear", "hazy" (with an uneven, textured background) or
        "black" (with the background clipped to zero).
        """
        is_black = kind == "black"
        contrast = log_uniform(rng, *_CONTRASTS[kind])
        is_uneven = kind == "hazy" or (not is_black and chance(rng, 0.3))
        background = log_uniform(rng, 2, 30) / contrast
        background = max(background, log_uniform(rng, 0.1, 1.5) * is_uneven)
        haze = rng.uniform(0, 0.5 if is_uneven else 0.15) / max(background / 1.5, 1) ** 0.75
        saturation = _random_saturation(rng, is_black, brightest, contrast)
        cut_away = is_black and chance(rng, 0.3)
        black_level = rng.uniform(0.5, 5) / contrast if is_black else -np.inf
        if cut_away:
            black_level = max(rng.uniform(0.05, 0.3) * min(saturation, 1), 4 / contrast)
        z_streak = log_uniform(rng, 0.15, 1) ** chance(rng, 0.6)
        detector = cls(
            contrast=contrast,
            background=background,
            haze=haze * (not is_black),
            mottle=log_uniform(rng, 0.01, 0.12) * (is_uneven and chance(rng, 0.7)),
            shot_share=rng.uniform(0.2, 1) if chance(rng, 0.7) else 1.0,
            noise_blur_vox=rng.uniform(0.4, 0.9) * (contrast > 4 and chance(rng, 0.35)),
            flicker=rng.uniform(0.02, 0.15) * (contrast > 4 and chance(rng, 0.2)),
            black_level=black_level,
            cut_away=cut_away,
            saturation=saturation,
            opacity=log_uniform(rng, 1.5, 8) if not is_black and chance(rng, 0.08) else np.inf,
            gamma=rng.uniform(0.6, 1.3) if chance(rng, 0.2) else 1.0,
            greys_per_noise=log_uniform(rng, 0.3 if contrast > 15 else 1.5, 20),
            hot_pixels=log_uniform(rng, 5e-6, 2e-4) * chance(rng, 0.08),
            streaks=(z_streak, *rng.permutation([1, rng.uniform(1, 4) ** chance(rng, 0.4)])),
            stripes=rng.uniform(0.3, 1.5) * (contrast > 4 and chance(rng, 0.1)),
        )
        if is_black and chance(rng, 0.45):
            return detector._coarsely_quantised(rng)
        return detector

    def _coarsely_quantised(self, rng: np.random.Generator) -> Detector:
        """Return an 8-bit variant in which the tissue's texture just reaches grey value 1."""
        greys_per_neurite = log_uniform(rng, 8, 80)
        greys_per_noise = log_uniform(rng, 0.05, 0.35)
        mottle = rng.uniform(0.15, 0.6) / greys_per_neurite
        return replace(
            self,
            contrast=greys_per_neurite / greys_per_noise,
            background=log_uniform(rng, 1, 8) / greys_per_neurite,
            haze=rng.uniform(0, 0.08),
            mottle=mottle,
            greys_per_noise=greys_per_noise,
            black_level=rng.uniform(-1, 1) * mottle,
            saturation=_WHITE / greys_per_neurite,
            cut_away=False,
            gamma=1.0,
            flicker=0.0,
        )

    @property
    def grey_step(self) -> float:
        """The intensity that one grey value stands for, if nothing saturates."""
        return 1 / (self.contrast * self.greys_per_noise)


def _random_saturation(
    rng: np.random.Generator, is_black: bool, brightest: float, contrast: float
) -> float:
    """Draw the intensity at which a detector saturates, or infinity if it does not."""
    probability = 0.5 if brightest > 10 else 0.12
    if not chance(rng, 0.75 if is_black else probability):
        return np.inf
    if is_black and brightest < 10:
        saturation = log_uniform(rng, 0.25, 2)
    else:
        saturation = log_uniform(rng, 0.05 * brightest, 0.8 * brightest)
    return max(saturation, 15 / contrast, 0.25)


def photograph(
    dye: np.ndarray, optics: Optics, detector: Detector, rng: np.random.Generator
) -> np.ndarray:
    """Return the uint16 image of (z, y, x) ``dye``, which is mirrored at its faces for the blur."""
    margin = int(3 * max(optics.blur_vox)) + 1
    padded = np.pad(dye.astype(np.float32), margin, "symmetric")
    return record(render(padded, optics, rng, margin), detector, rng).astype(np.uint16)


def render(
    dye: np.ndarray,
    optics: Optics,
    rng: np.random.Generator,
    margin: int = 0,
    ripples: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Return the intensity that reaches the detector from (z, y, x) ``dye``.

    The result is cropped by ``margin`` voxels at every face. ``ripples``, of the result's shape,
    multiply the stray light: tissue refracts what passes through it out of focus.
    """
    intensity = blur(dye, optics.blur_vox, margin)
    if optics.cone:
        inner = tuple(slice(margin, size - margin) for size in dye.shape)
        intensity += ripples * optics.cone(blur(dye, optics.blur_vox))[inner]
    for halo in optics.halos:
        shifts = (halo.shift_z_vox, *halo.shift_yx_vox)
        intensity += ripples * halo.share * blur(dye, halo.blur_vox, margin, shifts)
    if optics.jitter_vox:
        _jitter_planes(intensity, optics.jitter_vox, rng)
    return intensity


def _jitter_planes(intensity: np.ndarray, sigma_vox: float, rng: np.random.Generator) -> None:
    """Shift each plane at random in y and x, in place, by linear interpolation."""
    for plane in intensity:
        for axis, size in enumerate(plane.shape):
            source = np.clip(np.arange(size) + rng.normal(0, sigma_vox), 0, size - 1)
            distances = np.abs(source[:, None] - np.arange(size))  # (outputs, inputs)
            weights = np.maximum(1 - distances, 0).astype(np.float32)
            plane[:] = plane @ weights.T if axis else weights @ plane


def record(intensity: np.ndarray, detector: Detector, rng: np.random.Generator) -> np.ndarray:
    """Return the float32 image, in whole grey values, that a detector makes of ``intensity``."""
    shape = intensity.shape
    if np.isfinite(detector.opacity):  # the Beer–Lambert law
        intensity = detector.opacity * -np.expm1(-intensity / detector.opacity)
    haze = np.exp(detector.haze * texture(rng, shape, log_uniform(rng, 8, 80)))
    total = intensity + detector.background * haze
    if detector.mottle:
        feature_vox = np.multiply(detector.streaks, log_uniform(rng, 1.5, 8)).clip(1)
        total += detector.mottle * haze * texture(rng, shape, feature_vox.tolist())
    total += _noise(total, detector, rng)
    if detector.stripes:
        rows, columns = (rng.laplace(0, 0.5, [size]).astype(np.float32) for size in shape[1:])
        total += detector.stripes / detector.contrast * (rows[:, None] + rng.random() * columns)
    if detector.flicker:
        total *= np.exp(detector.flicker * texture(rng, (shape[0], 1, 1), rng.uniform(0.5, 4)))
    hot_voxels = rng.integers(total.size, size=rng.poisson(detector.hot_pixels * total.size))
    total.flat[hot_voxels] += rng.lognormal(1, 1, len(hot_voxels))
    return _grey_values(total, detector)


def _noise(total: np.ndarray, detector: Detector, rng: np.random.Generator) -> np.ndarray:
    """Draw the shot and read noise for ``total``, the intensity with its background."""
    if detector.counts_photons:
        photons = np.maximum(total * detector.contrast**2 * detector.background, 1e-3)
        unit_noise = ((rng.poisson(photons) - photons) / np.sqrt(photons)).astype(np.float32)
    else:
        unit_noise = rng.standard_normal(total.shape, np.float32)
    blur_yx = np.hypot(detector.noise_blur_vox, detector.scan_lag_vox)
    if blur_yx.any():
        unit_noise = blur(unit_noise, (0.1, *blur_yx.clip(0.1)))  # 0.1 leaves an axis as it is
        unit_noise /= unit_noise.std()
    over_background = np.maximum(total, 0) / detector.background
    variance = 1 + detector.shot_share * (over_background - 1)  # 1 in the background
    return unit_noise * np.sqrt(variance) / detector.contrast


def _grey_values(total: np.ndarray, detector: Detector) -> np.ndarray:
    """Clip ``total`` at the black and white levels, apply gamma and gain, and round it."""
    black = max(detector.background + detector.black_level, 0)
    white = detector.background + detector.saturation
    zero = detector.background if detector.cut_away else black
    values = (np.where(total > black, np.minimum(total, white), zero) - zero) ** detector.gamma
    gain = detector.contrast * detector.greys_per_noise
    if np.isfinite(white):
        # White becomes 255, or more where 8 bits would lose the faint neurites.
        least_gain = min(0.4 * detector.contrast, gain)
        gain = max(_WHITE / (white - zero) ** detector.gamma, least_gain)
    return (values * gain + detector.offset).round().astype(np.float32)


def deconvolved(
    image: np.ndarray, blur_vox: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """Return ``image`` after Richardson–Lucy deconvolution, scaled to about 8 or 12 bits.

    As in a lab, the image is smoothed first, and the blur is known only roughly. Noise and haze
    come out as faint blotches of the size of the blur.
    """
    smoothing = np.multiply(blur_vox, rng.uniform(0.4, 1.3)).tolist()
    assumed_blur = np.hypot(np.multiply(blur_vox, rng.uniform(0.7, 1.05)), smoothing).tolist()
    observed = blur(image, smoothing) / blur(np.ones_like(image), smoothing)
    background = np.quantile(observed[:, ::4, ::4], rng.uniform(0.02, 0.6))
    estimate = observed = np.maximum(observed - background, 0).astype(np.float32) + 1e-3
    coverage = blur(np.ones_like(image), assumed_blur)  # under 1 near the faces
    for _ in range(rng.integers(4, 16)):
        ratio = observed * coverage / blur(estimate, assumed_blur)
        estimate = estimate * blur(ratio, assumed_blur) / coverage
    white = _WHITE * rng.uniform(0.7, 1.3) * (1 if chance(rng, 0.7) else 16)
    return (estimate * white / estimate.max()).round().astype(np.float32)


def blur(
    volume: np.ndarray,
    sigmas: Sequence[float],
    margin: int = 0,
    shifts: Sequence[float] = (0, 0, 0),
) -> np.ndarray:
    """Return ``volume`` after a Gaussian blur, cropped by ``margin`` voxels at every face.

    The voxel at position p is read around p + ``shifts``. The volume is zero outside its faces.
    """
    matrices = [
        gaussian_weights(np.arange(margin, size - margin) + shift, size, sigma)
        for size, sigma, shift in zip(volume.shape, sigmas, shifts, strict=True)
    ]
    return multiply_along_axes(volume, [matrix / matrix.sum(1).max() for matrix in matrices])
