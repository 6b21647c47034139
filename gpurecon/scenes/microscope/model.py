"""The microscope model: blur, stray light, haze, noise and a detector's faults.

The random ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.scenes.draws import along_axes, chance, gaussian_weights, log_uniform, texture
from gpurecon.scenes.microscope.defocus import Cone

_WHITE = 255  # a saturating detector is taken to have 8 bits


@dataclass(frozen=True)
class Halo:
    """A ``share`` of the light, spread by ``blur_vox`` and displaced along z and in the plane."""

    share: float
    blur_vox: tuple[float, float, float]
    lift_vox: float = 0.0
    aside_vox: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Optics:
    """How a specimen is blurred. ``jitter_vox`` is how far planes lie off their places."""

    blur_vox: tuple[float, float, float] = (1.25, 0.8, 0.8)
    halos: tuple[Halo, ...] = ()
    jitter_vox: float = 0.0
    cone: Cone | None = None

    @classmethod
    def random(cls, rng: np.random.Generator, flatness: float, glaring: bool) -> Optics:
        """``flatness`` is a voxel's side over its depth."""
        lateral = log_uniform(rng, 0.35, 1.5)
        stretch = rng.uniform(3, 5) if chance(rng, 0.14) else log_uniform(rng, 0.8, 3)
        axial = float(np.clip((lateral + 0.2) * stretch * flatness**0.6, 0.25, 5.5))
        halos = []
        if chance(rng, 0.55):  # out of focus
            wide = (lateral + 0.3) * rng.uniform(2, 5)
            halos.append(Halo(rng.uniform(0.1, 1.5), (axial * rng.uniform(1, 4), wide, wide)))
        if chance(rng, 0.65 if glaring else 0.2):  # scattered: in the plane, or into the depth
            wide = log_uniform(rng, 8, 30)
            deep = axial * rng.uniform(1, 2.5) if chance(rng, 0.5) else wide * rng.uniform(0.2, 0.8)
            lift = deep * rng.uniform(-1.2, 1.2) * chance(rng, 0.4)
            halos.append(Halo(log_uniform(rng, 0.1, 1.5), (deep, wide, wide), lift))
            if chance(rng, 0.4):  # with a long tail
                halos.append(Halo(log_uniform(rng, 0.2, 1.5), (deep, 3 * wide, 3 * wide), lift))
        cones = (0.35 if glaring else 0.06) + 0.35 * (flatness < 0.4)
        return cls(
            (axial, lateral, lateral * rng.uniform(0.9, 1.1)),
            tuple(halos),
            rng.uniform(0.3, 1) * (axial < 1.5 and chance(rng, 0.15)),
            Cone.random(rng, flatness) if chance(rng, cones) else None,
        )


@dataclass(frozen=True)
class Detector:
    """How light becomes grey values. Light is measured against a typical neurite."""

    contrast: float = 10.0  # a typical neurite over the background's noise
    background: float = 1.0
    haze: float = 0.1  # slow variation of the background, on a log scale
    mottle: float = 0.0  # fine texture of the background
    streaks: tuple[float, ...] = (1.0, 1.0, 1.0)  # how far it is drawn out along each axis
    stripes: float = 0.0  # a camera's fixed pattern of rows and columns, over the noise
    shot_share: float = 1.0  # of the background's noise variance, the part that grows with light
    noise_blur_vox: float = 0.0
    scan_lag_vox: tuple[float, float] = (0.0, 0.0)  # more such blur, along a scanner's lines
    flicker: float = 0.0  # gain from plane to plane, on a log scale
    black_level: float = -np.inf  # light above the background that still reads as zero
    cut_away: bool = False  # whether what passes the black level keeps its full value
    saturation: float = np.inf
    opacity: float = np.inf  # in inverted brightfield, the light that total absorption gives
    gamma: float = 1.0
    greys_per_noise: float = 6.0  # where nothing saturates
    hot_pixels: float = 0.0  # their share
    offset: float = 0.0  # grey values
    counts_photons: bool = False  # whether the noise is Poisson's, which is skewed in the dark

    @classmethod
    def counting(
        cls, photons: float, background: float, gain: float = 1, offset: float = 0
    ) -> Detector:
        """One with shot noise alone, that counts so many ``photons`` for each unit of light."""
        noise = (photons * background) ** 0.5
        return cls(photons / noise, background, haze=0, greys_per_noise=gain * noise, offset=offset)

    @classmethod
    def random(cls, rng: np.random.Generator, kind: str, brightest: float) -> Detector:
        """Of the ``kind`` "faint", "clear", "hazy" or "black", for light up to ``brightest``."""
        limits = {"faint": (1.5, 7), "clear": (6, 80), "hazy": (8, 80), "black": (15, 200)}[kind]
        contrast = log_uniform(rng, *limits)
        rough = kind == "hazy" or (kind != "black" and chance(rng, 0.3))
        background = log_uniform(rng, 2, 30) / contrast
        background = max(background, log_uniform(rng, 0.1, 1.5) * rough)
        haze = rng.uniform(0, 0.5 if rough else 0.15) / max(background / 1.5, 1) ** 0.75
        saturation = np.inf
        if chance(rng, 0.75 if kind == "black" else 0.5 if brightest > 10 else 0.12):
            low, high = (
                (0.25, 2)
                if kind == "black" and brightest < 10
                else (0.05 * brightest, 0.8 * brightest)
            )
            saturation = max(log_uniform(rng, low, high), 15 / contrast, 0.25)
        cut_away = kind == "black" and chance(rng, 0.3)
        black_level = rng.uniform(0.5, 5) / contrast if kind == "black" else -np.inf
        if cut_away:
            black_level = max(rng.uniform(0.05, 0.3) * min(saturation, 1), 4 / contrast)
        depth = log_uniform(rng, 0.15, 1) ** chance(rng, 0.6)  # of the tissue's texture
        detector = cls(
            contrast=contrast,
            background=background,
            haze=haze * (kind != "black"),
            mottle=log_uniform(rng, 0.01, 0.12) * (rough and chance(rng, 0.7)),
            shot_share=rng.uniform(0.2, 1) if chance(rng, 0.7) else 1.0,
            noise_blur_vox=rng.uniform(0.4, 0.9) * (contrast > 4 and chance(rng, 0.35)),
            flicker=rng.uniform(0.02, 0.15) * (contrast > 4 and chance(rng, 0.2)),
            black_level=black_level,
            cut_away=cut_away,
            saturation=saturation,
            opacity=log_uniform(rng, 1.5, 8) if kind != "black" and chance(rng, 0.08) else np.inf,
            gamma=rng.uniform(0.6, 1.3) if chance(rng, 0.2) else 1.0,
            greys_per_noise=log_uniform(rng, 0.3 if contrast > 15 else 1.5, 20),
            hot_pixels=log_uniform(rng, 5e-6, 2e-4) * chance(rng, 0.08),
            streaks=(depth, *rng.permutation([1, rng.uniform(1, 4) ** chance(rng, 0.4)])),
            stripes=rng.uniform(0.3, 1.5) * (contrast > 4 and chance(rng, 0.1)),
        )
        if kind == "black" and chance(rng, 0.45):
            return detector._in_few_greys(rng)
        return detector

    def _in_few_greys(self, rng: np.random.Generator) -> Detector:
        """Reduced to 8 bits, so that the tissue's texture just reaches the first grey value."""
        greys, greys_per_noise = log_uniform(rng, 8, 80), log_uniform(rng, 0.05, 0.35)
        mottle = rng.uniform(0.15, 0.6) / greys
        return replace(
            self,
            contrast=greys / greys_per_noise,
            background=log_uniform(rng, 1, 8) / greys,
            haze=rng.uniform(0, 0.08),
            mottle=mottle,
            greys_per_noise=greys_per_noise,
            black_level=rng.uniform(-1, 1) * mottle,
            saturation=_WHITE / greys,
            cut_away=False,
            gamma=1.0,
            flicker=0.0,
        )

    @property
    def grey_step(self) -> float:
        """About the light that one grey value stands for."""
        return 1 / (self.contrast * self.greys_per_noise)


def photograph(
    dye: np.ndarray, optics: Optics, detector: Detector, rng: np.random.Generator
) -> np.ndarray:
    """The uint16 image of (z, y, x) ``dye``, which goes on past the faces as its mirror image."""
    margin = int(3 * max(optics.blur_vox)) + 1
    light = render(np.pad(dye.astype(np.float32), margin, "symmetric"), optics, rng, margin)
    return record(light, detector, rng).astype(np.uint16)


def render(
    dye: np.ndarray, optics: Optics, rng: np.random.Generator, margin: int = 0
) -> np.ndarray:
    """The light that reaches the detector from (z, y, x) ``dye``, less a ``margin`` all round."""
    light = blur(dye, optics.blur_vox, margin)
    if optics.cone:
        inner = tuple(slice(margin, size - margin) for size in dye.shape)
        light += optics.cone(blur(dye, optics.blur_vox))[inner]
    for halo in optics.halos:
        light += halo.share * blur(dye, halo.blur_vox, margin, (halo.lift_vox, *halo.aside_vox))
    if optics.jitter_vox:
        for plane in light:
            for axis, size in enumerate(plane.shape):
                source = np.clip(np.arange(size) + rng.normal(0, optics.jitter_vox), 0, size - 1)
                weights = np.maximum(1 - np.abs(source[:, None] - np.arange(size)), 0).astype("f4")
                plane[:] = plane @ weights.T if axis else weights @ plane
    return light


def record(light: np.ndarray, detector: Detector, rng: np.random.Generator) -> np.ndarray:
    """The float32 image that a detector makes of (z, y, x) ``light``, in whole grey values."""
    shape = light.shape
    if np.isfinite(detector.opacity):  # Beer–Lambert
        light = detector.opacity * -np.expm1(-light / detector.opacity)
    haze = np.exp(detector.haze * texture(rng, shape, log_uniform(rng, 8, 80)))
    total = light + detector.background * haze
    if detector.mottle:
        cell = np.multiply(detector.streaks, log_uniform(rng, 1.5, 8)).clip(1)
        total += detector.mottle * haze * texture(rng, shape, cell.tolist())
    if detector.counts_photons:
        photons = np.maximum(total * detector.contrast**2 * detector.background, 1e-3)
        noise = ((rng.poisson(photons) - photons) / np.sqrt(photons)).astype(np.float32)
    else:
        noise = rng.standard_normal(shape, np.float32)
    if (spread := np.hypot(detector.noise_blur_vox, detector.scan_lag_vox)).any():
        noise = blur(noise, (0.1, *spread.clip(0.1)))
        noise /= noise.std()
    shot = np.maximum(total, 0) / detector.background
    total += noise * np.sqrt(1 + detector.shot_share * (shot - 1)) / detector.contrast
    if detector.stripes:
        rows, columns = (rng.laplace(0, 0.5, [size]).astype(np.float32) for size in shape[1:])
        total += detector.stripes / detector.contrast * (rows[:, None] + rng.random() * columns)
    if detector.flicker:
        total *= np.exp(detector.flicker * texture(rng, (shape[0], 1, 1), rng.uniform(0.5, 4)))
    hot = rng.integers(total.size, size=rng.poisson(detector.hot_pixels * total.size))
    total.flat[hot] += rng.lognormal(1, 1, len(hot))
    return _grey_values(total, detector)


def deconvolved(
    image: np.ndarray, blur_vox: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """As a lab restores it, by Richardson and Lucy's iteration, in 8 bits or more.

    Noise and haze come out as faint blotches of the size of the blur.
    """
    smoothing = np.multiply(blur_vox, rng.uniform(0.4, 1.3)).tolist()
    assumed = np.hypot(np.multiply(blur_vox, rng.uniform(0.7, 1.05)), smoothing).tolist()
    observed = blur(image, smoothing) / blur(np.ones_like(image), smoothing)
    ground = np.quantile(observed[:, ::4, ::4], rng.uniform(0.02, 0.6))
    estimate = observed = np.maximum(observed - ground, 0).astype(np.float32) + 1e-3
    seen = blur(np.ones_like(image), assumed)
    for _ in range(rng.integers(4, 16)):
        estimate = estimate * blur(observed * seen / blur(estimate, assumed), assumed) / seen
    white = _WHITE * rng.uniform(0.7, 1.3) * (1 if chance(rng, 0.7) else 16)
    return (estimate * white / estimate.max()).round().astype(np.float32)


def _grey_values(total: np.ndarray, detector: Detector) -> np.ndarray:
    black = max(detector.background + detector.black_level, 0)
    white = detector.background + detector.saturation
    offset = detector.background if detector.cut_away else black
    values = (np.where(total > black, np.minimum(total, white), offset) - offset) ** detector.gamma
    gain = detector.contrast * detector.greys_per_noise
    if np.isfinite(white):  # or finer, where 8 bits would lose the faint neurites
        least = min(0.4 * detector.contrast, gain)
        gain = max(_WHITE / (white - offset) ** detector.gamma, least)
    return (values * gain + detector.offset).round().astype(np.float32)


def blur(
    volume: np.ndarray,
    sigmas: Sequence[float],
    margin: int = 0,
    shifts: Sequence[float] = (0, 0, 0),
) -> np.ndarray:
    """A Gaussian blur, displaced by ``shifts``, less a ``margin`` all round."""
    matrices = [
        gaussian_weights(np.arange(margin, size - margin) + shift, size, sigma)
        for size, sigma, shift in zip(volume.shape, sigmas, shifts, strict=True)
    ]
    return along_axes(volume, [matrix / matrix.sum(1).max() for matrix in matrices])
