"""Stained nuclei under a random microscope, with their true labels.

The random ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gpurecon.scenes.draws import chance, directions, log_uniform, pick, texture
from gpurecon.scenes.microscope.model import Detector, Halo, Optics, blur, record, render
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.neurons.trees import MARGIN_VOX
from gpurecon.scenes.nuclei.chromatin import NucleusKind
from gpurecon.scenes.nuclei.optics import random_detector, random_optics
from gpurecon.scenes.nuclei.outlines import isolated_intensity, median_within, outlined_bodies
from gpurecon.scenes.nuclei.packing import pack_balls
from gpurecon.scenes.nuclei.surroundings import Surroundings
from gpurecon.scenes.nuclei.territories import Ellipsoids

_RADII_VOX = {"tiny": (1.1, 2.4), "small": (2.4, 3.6), "usual": (3.6, 6), "large": (6, 8)}
_MOST_NUCLEI = 900  # bounds the time
_MOST_CROWDED_NUCLEI = 4000  # likewise
_LEAST_TEXTURED_RADIUS_VOX = 4.0  # in smaller crowded nuclei, rims and spots would hide the gaps
_GAPS = (0.02, 0.16)  # the range of the gap between nuclei that press on each other, in radii
_CROWDED_GAPS = (0.06, 0.2)  # wider, because nothing else sets crowded nuclei apart
_LEAST_OWN_SHARE = 0.6  # of the intensity within it; with less, it merges into its neighbours
_HAZE_SHARE = 0.15  # and under this share of the haze, it is a ripple in that
_OWN_MARGIN = 1.15  # how far `isolated_intensity` falls short
_STRAY_SHARE = 0.4  # of others' light: that much of an edge it hides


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
    optics, haze
        What blurs a nucleus into its neighbours, and what scatters its light far beyond them.
    stretch, shear
        How the whole tissue is drawn out along z, y and x, and how far x shifts with y.
    is_crowded
        Whether it comes from `crowded`. Then every nucleus is labelled, however little it shows.
    """

    kinds: tuple[NucleusKind, ...]
    filling: float
    clumping: float
    closeness: float
    cover: float
    flatness: float
    surroundings: Surroundings
    optics: Optics
    haze: tuple[Halo, ...]
    detector: Detector
    stretch: tuple[float, float, float] = (1.0, 1.0, 1.0)
    shear: float = 0.0
    is_crowded: bool = False

    @classmethod
    def crowded(cls, rng: np.random.Generator, radius: float) -> NucleiSetup:
        """Draw a tissue whose nuclei press on one another, as in a germinal zone or granule layer.

        They are about equally bright, and often drawn out in one direction.
        """
        kind = NucleusKind.random(rng, radius)
        kind = replace(
            kind,
            elongation=rng.uniform(0.1, 0.5),
            brightness_spread=log_uniform(rng, 0.05, 0.3),
            rim=kind.rim * (radius > _LEAST_TEXTURED_RADIUS_VOX),
            spots=kind.spots * (radius > _LEAST_TEXTURED_RADIUS_VOX),
            nucleolus=kind.nucleolus * rng.random(),
            grain=log_uniform(rng, 0.04, 0.25),
            lumps=0.3 * kind.lumps,
        )
        flatness = rng.uniform(0.6, 1.3)
        lateral = rng.uniform(0.35, 0.35 + 0.17 * radius)
        axial = radius * flatness * rng.uniform(0.12, 0.5)
        halo = Halo(rng.uniform(0, 0.4), (3 * axial, radius, radius))
        contrast = log_uniform(rng, 4, 35)
        detector = replace(
            random_detector(rng, radius, False),
            contrast=contrast,
            background=log_uniform(rng, 0.04, 0.4),
            black_level=-np.inf,
            greys_per_noise=log_uniform(rng, 2, 20),
        )
        surroundings = Surroundings(
            radius,
            glow=rng.uniform(0, 0.2),
            shadows=rng.uniform(0.03, 0.15) * chance(rng, 0.3),
            fading=rng.uniform(-0.5, 0.5),
        )
        log_stretch = rng.normal(0, 0.22, 3) * chance(rng, 0.7)
        z, y, x = np.exp(log_stretch - log_stretch.mean()).tolist()
        return cls(
            (kind,),
            filling=rng.uniform(0.35, 1.05),
            clumping=rng.uniform(0, 0.4),
            closeness=rng.uniform(0.9, 1.05),
            cover=rng.uniform(0.5, 0.95) if chance(rng, 0.5) else 1.0,
            flatness=flatness,
            surroundings=surroundings,
            optics=Optics((axial, lateral, lateral), (halo,)),
            haze=(),
            detector=detector,
            stretch=(z, y, x),
            shear=rng.uniform(-1, 1) * chance(rng, 0.5),
            is_crowded=True,
        )

    @classmethod
    def random(cls, rng: np.random.Generator, radius: float | None = None) -> NucleiSetup:
        """Draw a tissue and a microscope under which its nuclei can be told apart."""
        if radius is None:
            size = pick(rng, {"usual": 0.66, "small": 0.12, "tiny": 0.14, "large": 0.08})
            radius = log_uniform(rng, *_RADII_VOX[size])
        kinds = [NucleusKind.random(rng, radius)]
        kinds += [kinds[0].companion(rng) for _ in range(rng.integers(3) * (radius > 2))]
        is_hazy, is_packed = chance(rng, 0.14), chance(rng, 0.55)
        filling = rng.uniform(0.15, 0.65) if is_packed else log_uniform(rng, 0.008, 0.15)
        filling = log_uniform(rng, 0.006, 0.06) if is_hazy else filling
        depth, optics, haze = random_optics(rng, radius, is_hazy)
        if radius < 2.5:  # or the blur would leave nothing to tell them by
            filling = min(filling, log_uniform(rng, 0.001, 0.012 * radius**3))
        is_blurred = optics.blur_vox[0] > 0.4 * depth
        if is_blurred:  # likewise
            filling = min(filling, rng.uniform(0.05, 0.3))
            kinds = [replace(k, brightness_spread=min(k.brightness_spread, 0.45)) for k in kinds]
        if radius > 3 and chance(rng, 0.45 if is_blurred else 0.15):
            kinds.append(kinds[0].condensed(rng))
        detector = random_detector(rng, radius, is_blurred)
        return cls(
            tuple(kinds),
            filling * chance(rng, 0.97),
            rng.uniform(0, 0.7),
            rng.uniform(1, 1.7) if is_blurred else rng.uniform(0.85, 1.1),
            rng.uniform(0.2, 0.75) if chance(rng, 0.6 if is_packed else 0.15) else 1.0,
            depth / radius,
            Surroundings.random(rng, radius, detector.contrast, is_blurred),
            optics,
            haze,
            detector,
        )


@dataclass(frozen=True)
class NucleiScene:
    """A float32 image, a label for each nucleus in it, and a typical label's ``radii``.

    Labels take in some of the blur. ``is_inside`` marks the voxels within the true surfaces.
    """

    setup: NucleiSetup
    image: np.ndarray
    labels: np.ndarray
    radii: np.ndarray
    is_inside: np.ndarray

    @classmethod
    def draw(
        cls, setup: NucleiSetup, shape: Sequence[int], rng: np.random.Generator
    ) -> NucleiScene:
        """Place and stain the nuclei, image them, and label those that a person would see."""
        sigmas = setup.optics.blur_vox
        dye = Dye(shape, setup.flatness, sigmas, rng)
        bodies, kind_rows = _place(setup, dye)
        semi_axes = setup.kinds[0].radius * dye.to_voxels
        peak = special.erf(0.6 * semi_axes / sigmas).prod()  # about that of a blurred ball
        brightness = _draw_brightness(setup, kind_rows, semi_axes, rng)
        gap = rng.uniform(*_CROWDED_GAPS if setup.is_crowded else _GAPS)
        is_inside = _stain(dye, bodies, kind_rows, setup.kinds, brightness, gap)
        dye.values /= peak
        setup.surroundings.add_to(dye)

        focused = render(dye.values, setup.optics, rng, MARGIN_VOX)
        haze = sum(halo.share * blur(dye.values, halo.blur_vox, MARGIN_VOX) for halo in setup.haze)
        noiseless = setup.surroundings.apply(focused + haze, rng)
        detector = _adapted_detector(setup.detector, noiseless)
        image = record(noiseless, detector, rng)

        isolated = isolated_intensity(bodies, brightness / peak, setup.optics)
        stray = (median_within(bodies, focused + haze) - _OWN_MARGIN * isolated).clip(0)
        clarity = isolated / (1 / setup.detector.contrast + _STRAY_SHARE * stray)
        outlined = outlined_bodies(bodies, sigmas, clarity)
        owner, level, _ = outlined.territories(shape)
        is_labelled = isolated > _LEAST_OWN_SHARE * median_within(bodies, focused)
        is_labelled &= isolated > 2 * setup.surroundings.texture + _HAZE_SHARE * stray
        is_labelled |= setup.is_crowded
        labels = owner * (np.r_[False, is_labelled][owner] & (level < 1))

        sides = outlined.half_sides[is_labelled]
        sides = sides if len(sides) else np.hypot(semi_axes, sigmas)[None]
        areas = np.broadcast_to(sides[:, 1:2] * sides[:, 2:], sides.shape)
        radii = np.quantile(sides, 0.5, axis=0, weights=areas, method="inverted_cdf")
        is_inside = is_inside[(slice(MARGIN_VOX, -MARGIN_VOX),) * 3]
        return cls(replace(setup, detector=detector), image, labels, radii, is_inside)


def _draw_brightness(
    setup: NucleiSetup, kind_rows: np.ndarray, semi_axes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw each nucleus's brightness, high enough to show over the noise and the background."""
    averaged_voxels = 4 * np.maximum(semi_axes, setup.optics.blur_vox).prod()
    dimmest = 12 / setup.detector.contrast / np.sqrt(averaged_voxels)
    dimmest = max(dimmest, 4 * setup.surroundings.texture, 2 * setup.detector.black_level)
    by_kind = np.array([(kind.brightness, kind.brightness_spread) for kind in setup.kinds])
    means, spreads = by_kind[kind_rows].T
    return np.maximum(means * rng.lognormal(0, spreads), min(dimmest, 0.7))


def _adapted_detector(detector: Detector, noiseless: np.ndarray) -> Detector:
    """Return a detector that keeps its contrast and its range on this image's background."""
    background = float(np.quantile(noiseless[::2, ::4, ::4], 0.3))
    more_noise = np.sqrt(1 + detector.shot_share * background / detector.background)
    return replace(
        detector,
        contrast=detector.contrast * more_noise,
        saturation=detector.saturation + 1.5 * background,
    )


def _place(setup: NucleiSetup, dye: Dye) -> tuple[Ellipsoids, np.ndarray]:
    """Place and shape the nuclei. Return them, and each one's row in ``setup.kinds``."""
    rng, extent = dye.rng, dye.shape / dye.to_voxels / setup.stretch
    most = _MOST_CROWDED_NUCLEI if setup.is_crowded else _MOST_NUCLEI
    shares = np.array([kind.share for kind in setup.kinds])
    shares, sizes = shares / shares.sum(), np.array([kind.radius for kind in setup.kinds])
    expected = setup.filling * extent.prod() / (4 / 3 * np.pi * shares @ sizes**3)
    kinds = rng.choice(len(shares), rng.poisson(min(expected, most / setup.cover)), p=shares)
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
    log_axes = rng.normal(0, 0.07, (len(kinds), 3))
    elongations = np.array([kind.elongation for kind in setup.kinds])
    log_axes[:, 0] = elongations[kinds] * rng.uniform(0.3, 1, len(kinds))
    semi_axes = radii[:, None] * np.exp(log_axes - log_axes.mean(1, keepdims=True))
    rotations = np.linalg.qr(rng.normal(size=(len(kinds), 3, 3)))[0].mT
    lumps = directions(rng, len(kinds), 3) * rng.uniform(0, 0.5, (len(kinds), 1, 1))
    axes = rotations / semi_axes[..., None]
    if setup.shear:  # what leaves the block at one face comes back at the other
        centres[:, 2] = (centres[:, 2] + setup.shear * centres[:, 1]) % extent[2]
        axes[..., 1] -= setup.shear * axes[..., 2]
    to_voxels = dye.to_voxels * np.array(setup.stretch)
    return Ellipsoids(centres * to_voxels, axes / to_voxels, lumps), kinds


def _stain(
    dye: Dye,
    bodies: Ellipsoids,
    rows: np.ndarray,
    kinds: Sequence[NucleusKind],
    brightness: np.ndarray,
    gap: float,
) -> np.ndarray:
    """Paint the nuclei into the dye, and return which voxels lie within their surfaces.

    Nuclei that would overlap are flattened, with a thin ``gap`` between them.
    """
    owner, nearest, second = bodies.territories(dye.shape)
    level = np.maximum(nearest, 1 + gap - (second - nearest) / 2)
    for row, kind in enumerate(kinds):
        is_inside = np.r_[False, rows == row][owner] & (level < 1 + 0.5 / kind.radius)
        if is_inside.any():
            cover = (0.5 + (1 - level[is_inside]) * kind.radius).clip(0, 1)
            stain = cover * kind.stain(level[is_inside], is_inside, dye)
            dye.values[is_inside] = brightness[owner[is_inside] - 1] * stain
    return nearest < 1
