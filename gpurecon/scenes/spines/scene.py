"""Spiny dendrites under a random microscope, with their true shafts and spines.

The random ranges were set by eye, from sheets of generated crops beside real ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.scenes.draws import chance, directions, log_uniform, pick, smooth_noise
from gpurecon.scenes.microscope.model import Detector, Halo, Optics, deconvolved, record, render
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.neurons.trees import MARGIN_VOX
from gpurecon.scenes.spines.growth import STEP_UM, Spine, Tube, grow_axon, grow_shafts, grow_spines
from gpurecon.structures.curves import unit

_GOLDEN_TURN = np.pi * (3 - 5**0.5)  # spreads points evenly over a disc
_GRAIN_UM = 0.075  # about the distance between the grains of dye
_LEAST_SIGNAL = 3.5  # a head's light over the noise of as many voxels as it covers
_SHARPENED = 0.9  # about what deconvolution leaves of the blur
_LEAST_RESTORED = 0.03  # of a shaft's peak: a fainter head is one of its blotches
_HEAD_END_UM = 0.6  # this much of a neck shows where its spine ends, however small the head


@dataclass(frozen=True)
class SpineScene:
    """A float32 image and what is in it; all lengths are in µm.

    ``spines`` are those that a person could tell from the shaft and from the noise.
    """

    image: np.ndarray
    voxel_um: np.ndarray
    blur_um: np.ndarray
    detector: Detector
    shafts: list[Tube]
    spines: list[Spine]

    @classmethod
    def draw(
        cls, shape: Sequence[int], voxel_um: np.ndarray, rng: np.random.Generator
    ) -> SpineScene:
        is_restored = chance(rng, 0.45 - 0.35 * min(voxel_um[0], 1))
        extent, (blur_um, optics) = shape * voxel_um, _optics(voxel_um, is_restored, rng)
        shafts = grow_shafts(
            extent, int(pick(rng, {"0": 0.06, "1": 0.5, "2": 0.32, "3": 0.12})), rng
        )
        spines = grow_spines(shafts, rng)
        dye = Dye(shape, voxel_um[1] / voxel_um[0], optics.blur_vox, rng)
        # Light is measured against the first shaft, whose peak after the blur is about 1.
        radius = np.median(shafts[0].radii) if shafts else 0.5
        filled = np.sqrt(-np.expm1(-(radius**2) / (2 * blur_um[:2] ** 2))).prod()
        painter = _Painter(dye, voxel_um, 1 / filled)
        peaks = _paint_dendrites(painter, shafts, spines, blur_um)
        _paint_others(painter, shafts, extent)
        detector = _detector(voxel_um[0], rng)
        if is_restored:
            detector = replace(detector, black_level=-np.inf, saturation=np.inf)
        light = render(dye.values, optics, rng, MARGIN_VOX)
        image = record(light, detector, rng)
        if is_restored:
            image, blur_um = deconvolved(image, optics.blur_vox, rng), _SHARPENED * blur_um
            peaks *= peaks > _LEAST_RESTORED
        seen = _visible(shafts, spines, peaks, light, detector, voxel_um, blur_um)
        return cls(image, voxel_um, blur_um, detector, shafts, seen)


@dataclass(frozen=True)
class _Painter:
    """Fills tubes and balls with grains, so that their light is right however small they are."""

    dye: Dye
    voxel_um: np.ndarray
    concentration: float

    def tube(self, tube: Tube, level: np.ndarray | float, hollowness: float = 0.0) -> None:
        counts = np.ceil(np.pi * (tube.radii / _GRAIN_UM) ** 2).astype(int).clip(3)
        node = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(node)) - np.repeat(counts.cumsum() - counts, counts)
        depth = ((place + 0.5) / counts[node]) ** (0.5 * (1 - hollowness)) * tube.radii[node]
        level_axis = unit(np.cross(tangents := tube.tangents, (1, 1e-3, 0)))
        turn = _GOLDEN_TURN * np.arange(len(node))[:, None]
        across = (
            np.cos(turn) * level_axis[node] + np.sin(turn) * np.cross(tangents, level_axis)[node]
        )
        volumes = np.pi * tube.radii**2 * STEP_UM * level / counts
        self._add(tube.points[node] + depth[:, None] * across, volumes[node])

    def ball(self, centre: np.ndarray, radius: float, level: float) -> None:
        """A little out of round."""
        count = max(int(4 / 3 * np.pi * (radius / _GRAIN_UM) ** 3), 12)
        shares = (np.arange(count)[:, None] + 0.5) * (1 / count, 0.7548777, 0.5698403) % 1
        height, turn = 2 * shares[:, 1] - 1, 2 * np.pi * shares[:, 2]
        ways = np.column_stack([height, *np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)]])
        strain = self.dye.rng.normal(0, 0.07, (3, 3))
        points = centre + radius * shares[:, :1] ** (1 / 3) * ways @ (np.eye(3) + strain + strain.T)
        self._add(points, np.full(count, 4 / 3 * np.pi * radius**3 * level / count))

    def head(self, centre: np.ndarray, radius: float, level: float) -> None:
        """A large one is often cupped or lobed."""
        rng = self.dye.rng
        if radius < 0.28 or chance(rng, 0.5):
            self.ball(centre, radius, level)
            return
        offsets = directions(rng, 3) * radius * rng.uniform(0.4, 0.9)
        for offset in offsets - offsets.mean(0):
            self.ball(centre + offset, radius / 3 ** (1 / 3), level)

    def _add(self, points: np.ndarray, volumes: np.ndarray) -> None:
        amounts = volumes * self.concentration / self.voxel_um.prod()
        self.dye.add_points(points / self.voxel_um, amounts)


def _optics(
    voxel_um: np.ndarray, is_hazy: bool, rng: np.random.Generator
) -> tuple[np.ndarray, Optics]:
    """Coarse planes go with two-photon microscopes, and fine ones with confocal ones."""
    finest = max(0.75 * voxel_um[1], 0.16 * voxel_um[0])
    lateral = rng.uniform(finest, min(0.31, 0.12 + 0.3 * voxel_um[0]))
    stretch = rng.uniform(1.8, 4.5) + rng.uniform(0, 3) * voxel_um[0]
    axial = max(lateral * stretch, 0.55 * voxel_um[0])
    blur_um = np.array([axial, lateral, lateral])
    z, y, x = np.sqrt(np.maximum((blur_um / voxel_um) ** 2 - 1 / 6, 0.1))  # grains add the rest
    halos = _hourglass(z, y, rng) if chance(rng, 0.25 + 0.45 * voxel_um[0]) else []
    if chance(rng, 0.45):  # out of focus
        wide = y * rng.uniform(1.8, 4)
        lift = z * rng.uniform(-1.5, 1.5) * chance(rng, 0.5)
        halos.append(Halo(rng.uniform(0.05, 0.7), (z * rng.uniform(1.3, 3), wide, wide), lift))
    if chance(rng, 0.7 if is_hazy else 0.3):  # scattered, often to one side of the focus
        spread = rng.uniform(0.7, 3) / voxel_um
        lift = rng.uniform(-3, 3) / voxel_um[0] * chance(rng, 0.6)
        halos.append(Halo(rng.uniform(0.1, 0.8), tuple(spread), lift))
    jitter = rng.uniform(0.3, 1.2) * (voxel_um[0] > 0.45 and chance(rng, 0.35))
    return blur_um, Optics((z, y, x * rng.uniform(0.9, 1.2)), tuple(halos), jitter)


def _hourglass(deep: float, wide: float, rng: np.random.Generator) -> list[Halo]:
    """The cones above and below a focus that tissue has spoilt: unequal, and leaning."""
    halos, opening, lean = [], wide * rng.uniform(0.4, 1.3), wide * rng.normal(0, 0.45, 2)
    for side in (-1, 1):
        share = log_uniform(rng, 0.1, 0.7)
        for away in (1.6, 3.5):
            spread, (y, x) = np.hypot(wide, opening * away), side * away * lean
            size = (0.6 * away * deep, spread, spread)
            halos.append(Halo(share, size, side * away * deep, (y, x)))
    return halos


def _detector(plane_um: float, rng: np.random.Generator) -> Detector:
    """Coarse planes go with living tissue, in which a shaft gives a few dozen photons."""
    kind = pick(rng, {"counting": 0.3 + 1.2 * plane_um, "camera": 0.25, "denoised": 0.12})
    limits = {"counting": (14, 250 - 140 * plane_um), "camera": (10, 250)}.get(kind, (100, 1000))
    contrast = log_uniform(rng, *limits)
    y, x = rng.permutation([0, rng.uniform(0.4, 0.9) * (kind == "counting" and chance(rng, 0.6))])
    return Detector(
        contrast=contrast,
        background=log_uniform(rng, *((0.25, 2) if kind == "counting" else (2, 15))) / contrast,
        haze=rng.uniform(0, 0.3),
        mottle=rng.uniform(0, 0.6) / contrast * chance(rng, 0.5),
        shot_share=1.0 if kind == "counting" else rng.uniform(0.2, 1),
        noise_blur_vox=rng.uniform(0.3, 1.1) * (kind == "denoised" or chance(rng, 0.45)),
        scan_lag_vox=(y, x),
        flicker=rng.uniform(0.02, 0.12) * chance(rng, 0.2),
        black_level=rng.uniform(-0.7, 1.5) / contrast if chance(rng, 0.4) else -np.inf,
        saturation=max(rng.uniform(0.35, 1.3), 20 / contrast) if chance(rng, 0.35) else np.inf,
        greys_per_noise=log_uniform(rng, max(150 / contrast, 0.3), max(1500 / contrast, 3)),
        counts_photons=kind == "counting",
    )


def _paint_dendrites(
    painter: _Painter, shafts: list[Tube], spines: list[Spine], blur_um: np.ndarray
) -> np.ndarray:
    """Also gives each head's peak after the blur."""
    rng = painter.dye.rng
    label = pick(rng, {"cytosol": 0.72, "actin": 0.14, "membrane": 0.14})
    levels = np.r_[1, rng.lognormal(-0.3, 0.6, len(shafts))]
    enrichment = log_uniform(rng, 1.3, 3) if label == "actin" else rng.uniform(0.7, 1.3)
    patchiness = rng.uniform(0, 0.4) * chance(rng, 0.5)

    def denser(radii: np.ndarray | float) -> np.ndarray:
        """A membrane's light grows with its area, and not with its volume."""
        return (0.4 / np.asarray(radii)) ** (0.8 * (label == "membrane"))

    for shaft, level in zip(shafts, levels, strict=False):
        patches = smooth_noise(rng, (len(shaft.radii) + 100,), rng.uniform(0.2, 0.8) / STEP_UM)
        uneven = level * np.exp(patchiness * patches[50:-50])
        painter.tube(shaft, uneven * denser(shaft.radii), 0.8 * (label == "membrane"))
    peaks = np.zeros(len(spines))
    for row, spine in enumerate(spines):
        level = levels[spine.shaft] * rng.lognormal(0, 0.35)
        apart = np.linalg.norm(spine.neck.points - spine.head, axis=1)
        neck = level * (apart > 0.85 * spine.head_radius) * denser(spine.neck.radii)
        painter.tube(spine.neck, neck)
        level *= enrichment * denser(spine.head_radius)
        painter.head(spine.head, spine.head_radius, level)
        spread = np.sqrt(2 * np.pi * (blur_um**2 + spine.head_radius**2 / 5)).prod()
        amount = np.sum(np.pi * spine.neck.radii**2 * STEP_UM * neck, where=apart < _HEAD_END_UM)
        amount += level * 4 / 3 * np.pi * spine.head_radius**3
        peaks[row] = painter.concentration * amount / spread
    return peaks


def _paint_others(painter: _Painter, shafts: list[Tube], extent: np.ndarray) -> None:
    """Axons, of which some brush a shaft; and specks and clumps that shine by themselves."""
    rng, dye = painter.dye.rng, painter.dye
    for _ in range(rng.poisson(2) * chance(rng, 0.5)):
        near = rng.random(3) * extent
        if shafts and chance(rng, 0.4):
            near = rng.choice(shafts[0].points) + rng.normal(0, 1.2, 3)
        painter.tube(grow_axon(extent, near, rng), log_uniform(rng, 0.3, 1.8))
    if chance(rng, 0.55):
        per_um3, brightness = log_uniform(rng, 3e-4, 1.2e-2), log_uniform(rng, 0.02, 0.25)
        Clutter(per_um3 * painter.voxel_um.prod(), brightness).add_to(dye)
    for centre in rng.random((rng.poisson(1.5) * chance(rng, 0.35), 3)) * extent:
        level, spread = log_uniform(rng, 0.1, 1), rng.uniform(0.2, 1)
        for _ in range(rng.integers(1, 7)):
            painter.ball(centre + rng.normal(0, spread, 3), rng.uniform(0.15, 0.6), level)


def _visible(
    shafts: list[Tube],
    spines: list[Spine],
    peaks: np.ndarray,
    light: np.ndarray,
    detector: Detector,
    voxel_um: np.ndarray,
    blur_um: np.ndarray,
) -> list[Spine]:
    """Without the heads that the blur hides in a shaft, above all those over and under it."""
    if not spines:
        return []
    heads = np.array([spine.head for spine in spines])
    points, radii = (np.concatenate([getattr(s, n) for s in shafts]) for n in ("points", "radii"))
    nearest = KDTree(points).query(heads)[1]
    hiding = radii[nearest, None] + blur_um * (1.7, 0.6, 0.6)
    stands_out = np.linalg.norm((heads - points[nearest]) / hiding, axis=1) > 1
    there = light[*(heads / voxel_um).round().astype(int).clip(0, np.subtract(light.shape, 1)).T]
    noise = np.sqrt(1 + detector.shot_share * there / detector.background) / detector.contrast
    grain = np.sqrt(1 + 6 * np.hypot(detector.noise_blur_vox, detector.scan_lag_vox) ** 2).prod()
    voxels = (2 * blur_um / voxel_um).clip(1).prod() / grain
    is_bright = (peaks * np.sqrt(voxels) > _LEAST_SIGNAL * noise) & (peaks > 0.12 * there)
    is_bright &= (peaks > 1.5 * detector.black_level) & (there - peaks < 1.5 * detector.saturation)
    return [s for s, shows in zip(spines, stands_out & is_bright, strict=True) if shows]
