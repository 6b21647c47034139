"""A random microscope: blur, debris, haze, noise and a detector's faults."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpurecon.structures.forest import SOMA_TYPE

from .anatomy import Neurites, log_uniform

_PAD_VOX = 8


@dataclass(frozen=True)
class Optics:
    """How a specimen is blurred, and what else in it shines."""

    blur_vox: tuple[float, float, float] = (1.3, 0.9, 0.9)
    halo: float = 0.0  # out-of-focus light, as a share of all light
    debris_per_voxel: float = 1e-5
    debris_brightness: float = 0.7  # against a typical neurite
    clumps_per_voxel: float = 0.0  # large shining things that are no neurites

    @classmethod
    def random(cls, rng: np.random.Generator, cluttered: bool) -> Optics:
        """``cluttered`` tissue is full of faint specks, as with autofluorescence or antibodies."""
        lateral = log_uniform(rng, 0.5, 1.5)
        stretch = rng.uniform(3, 5) if rng.random() < 0.1 else log_uniform(rng, 0.7, 2.8)
        axial = np.clip(lateral * stretch, 0.5, 5.5)
        specks = ((6e-4, 1.2e-2), (0.03, 0.3)) if cluttered else ((2e-6, 1e-4), (0.1, 1.5))
        return cls(
            blur_vox=(float(axial), lateral, lateral * rng.uniform(0.9, 1.1)),
            halo=rng.uniform(0, 0.6) * (rng.random() < 0.5),
            debris_per_voxel=log_uniform(rng, *specks[0]),
            debris_brightness=log_uniform(rng, *specks[1]),
            clumps_per_voxel=log_uniform(rng, 2e-6, 3e-5) * (rng.random() < 0.3),
        )


@dataclass(frozen=True)
class Detector:
    """How light becomes grey values. Light is measured against a typical neurite."""

    contrast: float = 10.0  # a typical neurite over the background's noise
    background: float = 1.0
    haze: float = 0.1  # slow variation of the background, on a log scale
    mottle: float = 0.0  # fine texture of the background
    shot_share: float = 1.0  # of the background's noise variance, the part that grows with light
    noise_blur_vox: float = 0.0
    flicker: float = 0.0  # gain from plane to plane, on a log scale
    black_level: float = -np.inf  # light above the background that still reads as zero
    saturation: float = np.inf
    gamma: float = 1.0

    @classmethod
    def random(cls, rng: np.random.Generator, cluttered: bool) -> Detector:
        shares = [0.05, 0.85, 0.1] if cluttered else [0.52, 0.28, 0.2]
        kind = rng.choice(["faint", "clear", "black"], p=shares)
        limits = {"faint": (1.5, 7), "clear": (6, 50), "black": (20, 200)}[kind]
        contrast = log_uniform(rng, *limits) * (1 + cluttered)
        background = log_uniform(rng, 2, 30) / contrast
        rough = kind != "black" and rng.random() < (0.8 if cluttered else 0.3)
        saturated = rng.random() < {"faint": 0.0, "clear": 0.2, "black": 0.7}[kind]
        background = max(background, log_uniform(rng, 0.1, 1.5) * rough)
        haze = rng.uniform(0, 0.5 if rough else 0.15) / max(background / 1.5, 1) ** 0.75
        return cls(
            contrast=contrast,
            background=background,
            haze=haze * (kind != "black"),
            mottle=log_uniform(rng, 0.01, 0.12) * (rough and rng.random() < 0.7),
            shot_share=rng.uniform(0.2, 1) if rng.random() < 0.7 else 1.0,
            noise_blur_vox=rng.uniform(0.4, 0.9) * (contrast > 4 and rng.random() < 0.4),
            flicker=rng.uniform(0.02, 0.15) * (contrast > 4 and rng.random() < 0.2),
            black_level=rng.uniform(1, 5) / contrast if kind == "black" else -np.inf,
            saturation=max(log_uniform(rng, 0.3, 2), 15 / contrast) if saturated else np.inf,
            gamma=rng.uniform(0.6, 1.3) if rng.random() < 0.2 else 1.0,
        )


def shine(
    neurites: Neurites, optics: Optics, shape: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    """The (z, y, x) light that reaches the detector; a typical neurite peaks near 1."""
    forest, (axial, lateral, _) = neurites.forest, optics.blur_vox
    padded = np.add(shape, 2 * _PAD_VOX)

    def spread(radii: np.ndarray, flatness: float, power: int) -> np.ndarray:
        """The volume, or with power 1 the cross-section, over which blur spreads a ball."""
        wide = np.sqrt(2 * np.pi * (lateral**2 + radii**2 / 4))
        return wide**power * np.sqrt(2 * np.pi * (axial**2 + (flatness * radii) ** 2 / 4))

    is_soma = forest.types == SOMA_TYPE
    flux = spread(forest.radii, neurites.flatness, 1) * np.maximum(forest.edge_lengths(), 0.5)
    flux[is_soma] = spread(forest.radii[is_soma], neurites.flatness, 2)
    balls = [(forest.points, forest.radii, flux * neurites.brightness)]
    for density, brightness, sizes in (
        (optics.debris_per_voxel, optics.debris_brightness, (0.3, log_uniform(rng, 0.7, 2.5))),
        (optics.clumps_per_voxel, log_uniform(rng, 0.1, 0.8), (4.0, 12.0)),
    ):
        count = rng.poisson(density * padded.prod())
        radii = np.exp(rng.uniform(np.log(sizes[0]), np.log(sizes[1]), count))
        glow = brightness * rng.lognormal(0, 0.6, count) * spread(radii, neurites.flatness, 2)
        places = rng.uniform(0, padded, (count, 3))
        patches = _texture((padded // 4 + 1).tolist(), rng.uniform(3, 10), rng)[
            *(places // 4).astype(int).T
        ]
        balls.append((places - _PAD_VOX, radii, glow * np.exp(0.3 * patches)))
    centres, radii, flux = map(np.concatenate, zip(*balls, strict=True))
    dye = _scatter_dye(centres + _PAD_VOX, radii, flux, neurites.flatness, padded, rng)
    light = _blur(dye, optics.blur_vox)
    if optics.halo:
        widths = np.multiply(optics.blur_vox, rng.uniform(2.5, 5))
        light += optics.halo * 2 * _blur(dye, widths.tolist())
    return light[(slice(_PAD_VOX, -_PAD_VOX),) * 3].copy()


def record(light: np.ndarray, detector: Detector, rng: np.random.Generator) -> np.ndarray:
    """The float32 image that a detector makes of ``light``, in whole grey values."""
    shape = light.shape
    haze = np.exp(detector.haze * _texture(shape, rng.uniform(8, 40), rng))
    total = light + detector.background * haze
    if detector.mottle:
        total += detector.mottle * haze * _texture(shape, log_uniform(rng, 1.5, 6), rng)
    noise = rng.standard_normal(shape, np.float32)
    if detector.noise_blur_vox:
        noise = _blur(noise, (0.1, detector.noise_blur_vox, detector.noise_blur_vox))
        noise /= noise.std()
    shot = np.maximum(total, 0) / detector.background
    total += noise * np.sqrt(1 + detector.shot_share * (shot - 1)) / detector.contrast
    if detector.flicker:
        drift = _texture((shape[0], 1, 1), rng.uniform(0.5, 4), rng)
        total *= np.exp(detector.flicker * drift)
    black = max(detector.background + detector.black_level, 0)
    total = np.clip(total, black, detector.background + detector.saturation) - black
    if detector.gamma != 1:
        total **= detector.gamma
    if np.isfinite(detector.saturation):
        return (total * (255 / max(float(total.max()), 1e-6))).round()
    return (total * detector.contrast * log_uniform(rng, 1.5, 20)).round()


def _scatter_dye(
    centres: np.ndarray,
    radii: np.ndarray,
    flux: np.ndarray,
    flatness: float,
    shape: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Share each ball's flux among random grains in it. Their chance crowding is its texture."""
    counts = (10 + 5 * radii**2 + 6 * radii**3 * (radii > 4)).astype(np.int64)
    counts = np.minimum(counts, np.where(flux > 30 * radii**2, 8000, 300))
    ball = np.repeat(np.arange(len(radii)), counts)
    grains = rng.standard_normal((len(ball), 3), np.float32)
    hollowness = rng.uniform(3, 6)  # 3 fills a ball evenly; more crowds the dye at its membrane
    depth = radii[ball] * rng.random(len(ball)) ** (1 / hollowness)
    grains *= (depth / np.linalg.norm(grains, axis=1))[:, None] * (flatness, 1, 1)
    voxels = (centres[ball] + grains + rng.uniform(-0.4, 0.4, grains.shape)).round().astype(int)
    inside = ((voxels >= 0) & (voxels < shape)).all(1)
    index = np.ravel_multi_index(tuple(voxels[inside].T), tuple(shape))
    dye = np.bincount(index, (flux / counts)[ball[inside]], int(shape.prod()))
    return dye.reshape(shape).astype(np.float32)


def _along_axes(volume: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply one matrix along each axis: much faster than a filter on blocks this small."""
    for matrix in matrices:
        volume = np.tensordot(volume, matrix.astype(np.float32), (0, 1))
    return volume


def _gaussian_weights(outputs: np.ndarray, count: int, sigma: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((outputs[:, None] - np.arange(count)) / sigma) ** 2)
    return np.where(weights > 1e-6, weights, 0)  # subnormal numbers would slow the product


def _blur(volume: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    matrices = [
        _gaussian_weights(np.arange(size), size, sigma)
        for size, sigma in zip(volume.shape, sigmas, strict=True)
    ]
    return _along_axes(volume, [matrix / matrix.sum(1).max() for matrix in matrices])


def _texture(shape: Sequence[int], cell: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise of unit deviation, with features about ``cell`` voxels wide."""
    matrices = [
        _gaussian_weights(1 + np.arange(size) / cell, int(size / cell) + 4, 0.6) for size in shape
    ]
    grid = rng.standard_normal([matrix.shape[1] for matrix in matrices], np.float32)
    return _along_axes(grid, [m / np.linalg.norm(m, axis=1, keepdims=True) for m in matrices])
