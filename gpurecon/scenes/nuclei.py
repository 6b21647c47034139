"""Stained nuclei under a random microscope, with their true labels.

The random ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gpurecon.scenes.chromatin import NucleusKind
from gpurecon.scenes.draws import chance, directions, log_uniform, pick, texture
from gpurecon.scenes.dye import Dye
from gpurecon.scenes.microscope import Detector, Halo, Optics, record, render
from gpurecon.scenes.packing import pack_balls
from gpurecon.scenes.surroundings import Surroundings
from gpurecon.scenes.territories import Ellipsoids
from gpurecon.scenes.trees import MARGIN_VOX

_RADII_VOX = {"tiny": (1.1, 2.4), "small": (2.4, 3.6), "usual": (3.6, 6), "large": (6, 8)}
_MOST_NUCLEI = 900  # bounds the time
# A label is the true surface where the blur is under a share of the nucleus's radius. Beyond that
# it takes in the blur, as people's outlines do: up to so many deviations along the blurred axis,
# and a little along the others.
_RESOLVED_SHARE, _OUTLINE_SIGMAS, _WIDENING = 0.2, 1.45, 0.15
_DEEPEST_VOX = 7.0  # a typical label's half depth; stacks are resampled to less


@dataclass(frozen=True)
class NucleiSetup:
    """A tissue and its microscope.

    Attributes
    ----------
    filling
        The share of the tissue that nuclei fill.
    clumping, closeness
        See `pack_balls`.
    cover
        The share of the block in which there are nuclei, as layers and islands.
    flatness
        A voxel's side in the plane over its depth.
    """

    kinds: tuple[NucleusKind, ...]
    filling: float
    clumping: float
    closeness: float
    cover: float
    flatness: float
    surroundings: Surroundings
    optics: Optics
    detector: Detector

    @classmethod
    def random(cls, rng: np.random.Generator) -> NucleiSetup:
        size = pick(rng, {"usual": 0.6, "small": 0.12, "tiny": 0.16, "large": 0.12})
        radius = log_uniform(rng, *_RADII_VOX[size])
        kinds = [NucleusKind.random(rng, radius)]
        kinds += [kinds[0].companion(rng) for _ in range(rng.integers(3) * (radius > 2))]
        is_hazy, is_packed = chance(rng, 0.14), chance(rng, 0.55)
        filling = rng.uniform(0.15, 0.65) if is_packed else log_uniform(rng, 0.008, 0.15)
        filling = log_uniform(rng, 0.006, 0.06) if is_hazy else filling
        depth, optics = _optics(rng, radius, is_hazy)
        if radius < 2.5:  # or the blur would leave nothing to tell them by
            filling = min(filling, log_uniform(rng, 0.001, 0.012 * radius**3))
        detector = _detector(rng, radius)
        return cls(
            tuple(kinds),
            filling * chance(rng, 0.97),
            rng.uniform(0, 0.7),
            rng.uniform(0.85, 1.1),
            rng.uniform(0.2, 0.75) if chance(rng, 0.6 if is_packed else 0.15) else 1.0,
            depth / radius,
            Surroundings.random(rng, radius, detector.contrast),
            optics,
            detector,
        )


@dataclass(frozen=True)
class NucleiScene:
    """A float32 image, and a label for each nucleus that shows in it."""

    setup: NucleiSetup
    image: np.ndarray
    labels: np.ndarray

    @classmethod
    def draw(
        cls, setup: NucleiSetup, shape: Sequence[int], rng: np.random.Generator
    ) -> NucleiScene:
        dye, blur = Dye(shape, setup.flatness, setup.optics.blur_vox, rng), setup.optics.blur_vox
        bodies, kinds = _place(setup, dye)
        semi_axes = setup.kinds[0].radius * dye.to_voxels
        peak = special.erf(0.6 * semi_axes / blur).prod()  # about that of a blurred ball
        # What lies under the noise or the background's texture is no nucleus that anyone would see.
        dimmest = 12 / setup.detector.contrast / np.sqrt(4 * np.maximum(semi_axes, blur).prod())
        dimmest = max(dimmest, 4 * setup.surroundings.texture, 2 * setup.detector.black_level)
        _stain(dye, bodies, kinds, setup.kinds, min(dimmest, 0.7))
        dye.values /= peak
        setup.surroundings.add_to(dye)
        light = setup.surroundings.light(render(dye.values, setup.optics, rng, MARGIN_VOX), rng)
        # The contrast is that against the noise where the nuclei are, however bright it is there.
        detector, usual = setup.detector, float(np.quantile(light[::2, ::4, ::4], 0.3))
        more_noise = np.sqrt(1 + detector.shot_share * usual / detector.background)
        detector = replace(
            detector,
            contrast=detector.contrast * more_noise,
            saturation=detector.saturation + 1.5 * usual,
        )
        image = record(light, detector, rng)
        return cls(replace(setup, detector=detector), image, _labels(bodies, blur, shape))


def _optics(rng: np.random.Generator, radius: float, is_hazy: bool) -> tuple[float, Optics]:
    """The half depth of a typical nucleus in planes, and the optics."""
    # How deep a nucleus is in its own radii, and how blurred along z in its own depths.
    sampling = pick(rng, {"coarse": 0.6 if is_hazy else 0.2, "sharp": 0.4, "blurred": 0.4})
    if sampling == "coarse":
        depth, blur = log_uniform(rng, 0.9, 2.5), rng.uniform(0.1, 0.7)
    elif sampling == "sharp":
        depth, blur = radius * rng.uniform(0.5, 1.15), log_uniform(rng, 0.07, 0.4)
    elif radius < 2.5:  # as in a light sheet
        depth, blur = radius * rng.uniform(0.5, 1.1), rng.uniform(0.8, 2.5)
    else:
        depth, blur = radius * rng.uniform(0.35, 0.7), rng.uniform(0.4, 1.0)
    depth = float(np.clip(depth, 0.9, 6))
    room = max((_DEEPEST_VOX - depth) / _OUTLINE_SIGMAS, _RESOLVED_SHARE * depth)
    axial = float(np.clip(depth * blur, 0.3, room))
    lateral = log_uniform(rng, 0.35, max((0.35 if is_hazy else 0.25) * radius, 1.1))
    deep, halos = np.hypot(depth, axial), []
    if chance(rng, 0.5):  # out of focus
        wide = lateral + radius * rng.uniform(0.1, 0.6)
        lift = axial * rng.uniform(-1.5, 1.5) * chance(rng, 0.4)
        halos.append(Halo(rng.uniform(0.1, 0.9), (axial * rng.uniform(1.5, 3), wide, wide), lift))
    if is_hazy or chance(rng, 0.25):  # scattered
        for width, shares in (((0.9, 1.8), (0.5, 4)), ((2.2, 6), (2, 25))):
            wide, share = radius * rng.uniform(*width), log_uniform(rng, *shares)
            spread = (deep * rng.uniform(0.5, 2.5), wide, wide)
            halos.append(Halo(share * (1 if is_hazy else 0.08), spread))
    return depth, Optics((axial, lateral, lateral * rng.uniform(0.9, 1.1)), tuple(halos))


def _detector(rng: np.random.Generator, radius: float) -> Detector:
    contrast = log_uniform(rng, max(10 / radius, 3), 30 if chance(rng, 0.5) else 200)
    is_counting = chance(rng, 0.35)  # so few photons that the background is mostly dark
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


def _place(setup: NucleiSetup, dye: Dye) -> tuple[Ellipsoids, np.ndarray]:
    """The nuclei, and the row of each one's kind."""
    rng, extent = dye.rng, dye.shape / dye.to_voxels
    shares = np.array([kind.share for kind in setup.kinds])
    shares, sizes = shares / shares.sum(), np.array([kind.radius for kind in setup.kinds])
    expected = setup.filling * extent.prod() / (4 / 3 * np.pi * shares @ sizes**3)
    kinds = rng.choice(
        len(shares), rng.poisson(min(expected, _MOST_NUCLEI / setup.cover)), p=shares
    )
    spreads = np.array([kind.radius_spread for kind in setup.kinds])
    radii = sizes[kinds] * rng.lognormal(0, spreads[kinds])
    centres, is_kept = pack_balls(
        radii, extent, rng, clumping=setup.clumping, closeness=setup.closeness
    )
    if setup.cover < 1 and len(centres):
        islands = texture(rng, (16, 16, 16), rng.uniform(4, 30, 3).tolist())
        height = islands[*(16 * centres / extent).astype(int).clip(0, 15).T]
        height = np.abs(height - islands.mean()) if chance(rng, 0.5) else height  # layers
        is_kept &= height <= np.quantile(height, setup.cover)
    centres, kinds, radii = centres[is_kept], kinds[is_kept], radii[is_kept]
    logs = rng.normal(0, 0.07, (len(kinds), 3))
    elongations = np.array([kind.elongation for kind in setup.kinds])
    logs[:, 0] = elongations[kinds] * rng.uniform(0.3, 1, len(kinds))
    semi_axes = radii[:, None] * np.exp(logs - logs.mean(1, keepdims=True))
    turns = np.linalg.qr(rng.normal(size=(len(kinds), 3, 3)))[0].mT
    lumps = directions(rng, len(kinds), 3) * rng.uniform(0, 0.5, (len(kinds), 1, 1))
    axes = turns / semi_axes[..., None] / dye.to_voxels
    return Ellipsoids(centres * dye.to_voxels, axes, lumps), kinds


def _stain(
    dye: Dye,
    bodies: Ellipsoids,
    rows: np.ndarray,
    kinds: Sequence[NucleusKind],
    dimmest: float,
) -> None:
    """Nuclei that would overlap press one another flat, with a thin gap between them."""
    rng, gap = dye.rng, dye.rng.uniform(0.02, 0.16)
    owner, nearest, second = bodies.territories(dye.shape)
    level = np.maximum(nearest, 1 + gap - (second - nearest) / 2)
    for row, kind in enumerate(kinds):
        is_inside = np.r_[False, rows == row][owner] & (level < 1 + 0.5 / kind.radius)
        if is_inside.any():
            brightness = kind.brightness * rng.lognormal(0, kind.brightness_spread, len(rows) + 1)
            cover = (0.5 + (1 - level[is_inside]) * kind.radius).clip(0, 1)
            stain = cover * kind.stain(level[is_inside], is_inside, dye)
            dye.values[is_inside] = np.maximum(brightness, dimmest)[owner[is_inside]] * stain


def _labels(bodies: Ellipsoids, blur_vox: Sequence[float], shape: Sequence[int]) -> np.ndarray:
    blurs = blur_vox / bodies.half_sides
    excess = 2 * (blurs - _RESOLVED_SHARE).clip(0)
    widening = _WIDENING * excess.max(1, keepdims=True).clip(0, 1)
    growth = np.maximum(np.minimum(excess, _OUTLINE_SIGMAS * blurs), widening)
    seen = Ellipsoids(
        bodies.centres - MARGIN_VOX, bodies.axes / (1 + growth[:, None]), bodies.lumps
    )
    owner, level, _ = seen.territories(shape)
    return owner * (level < 1)
