"""Painting the dye of dendrites, spines and their surroundings. The ranges were set by eye.

Necks and heads are smaller than a voxel, so every shape is filled with evenly spread points, which
are splatted. That gives each shape the right amount of dye however small it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.scenes.draws import chance, directions, log_uniform, pick, smooth_noise
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.spines.growth import STEP_UM, Spine, Tube, grow_axon
from gpurecon.structures.curves import unit

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # spreads successive points evenly over a disc
# 1 / p and 1 / p² for the plastic number p. Their multiples, modulo 1, fill a square evenly.
_PLASTIC_STEPS = (0.7548777, 0.5698403)
_POINT_SPACING_UM = 0.075  # about the distance between the points that fill a shape
_HEAD_REACH_UM = 0.6  # the dye of a neck this near a head's centre counts towards the head's peak


@dataclass(frozen=True)
class Painter:
    """Paints tubes and balls, given in µm, into ``dye``.

    Each shape's ``brightness`` multiplies the painter's ``concentration``.
    """

    dye: Dye
    voxel_um: np.ndarray
    concentration: float

    def add_tube(self, tube: Tube, brightness: np.ndarray | float, hollowness: float = 0.0) -> None:
        """Fill the cross-section at each node with a spiral of points.

        ``brightness`` is one number, or one for each node. A ``hollowness`` of 1 moves all the
        points to the surface.
        """
        counts = np.ceil(np.pi * (tube.radii / _POINT_SPACING_UM) ** 2).astype(int).clip(3)
        node = np.repeat(np.arange(len(counts)), counts)  # of each point
        rank = np.arange(len(node)) - np.repeat(counts.cumsum() - counts, counts)  # in its node
        # The square root of an even share of the area gives an even density over the disc.
        distances = ((rank + 0.5) / counts[node]) ** (0.5 * (1 - hollowness)) * tube.radii[node]
        tangents = tube.tangents
        normals = unit(np.cross(tangents, (1, 1e-3, 0)))
        binormals = np.cross(tangents, normals)
        angles = _GOLDEN_ANGLE * np.arange(len(node))[:, None]
        outward = np.cos(angles) * normals[node] + np.sin(angles) * binormals[node]
        volumes = np.pi * tube.radii**2 * STEP_UM * brightness / counts
        self._splat(tube.points[node] + distances[:, None] * outward, volumes[node])

    def add_ball(self, centre: np.ndarray, radius: float, brightness: float) -> None:
        """Fill a ball with points, and deform it a little at random."""
        count = max(int(4 / 3 * np.pi * (radius / _POINT_SPACING_UM) ** 3), 12)
        # (count, 3) evenly spread points of the unit cube, which are then mapped to the ball.
        cube = (np.arange(count)[:, None] + 0.5) * (1 / count, *_PLASTIC_STEPS) % 1
        distances = radius * cube[:, :1] ** (1 / 3)
        z = 2 * cube[:, 1] - 1
        azimuth = 2 * np.pi * cube[:, 2]
        in_plane = np.sqrt(1 - z**2)
        outward = np.column_stack([z, in_plane * np.cos(azimuth), in_plane * np.sin(azimuth)])
        strain = self.dye.rng.normal(0, 0.07, (3, 3))
        points = centre + distances * outward @ (np.eye(3) + strain + strain.T)
        self._splat(points, np.full(count, 4 / 3 * np.pi * radius**3 * brightness / count))

    def add_head(self, centre: np.ndarray, radius: float, brightness: float) -> None:
        """Paint a spine's head as a ball or, for half of the large ones, as three lobes."""
        rng = self.dye.rng
        if radius < 0.28 or chance(rng, 0.5):
            self.add_ball(centre, radius, brightness)
            return
        offsets = directions(rng, 3) * radius * rng.uniform(0.4, 0.9)
        lobe_radius = radius / 3 ** (1 / 3)  # a third of the volume
        for offset in offsets - offsets.mean(0):
            self.add_ball(centre + offset, lobe_radius, brightness)

    def _splat(self, points: np.ndarray, volumes: np.ndarray) -> None:
        """Add the dye of (n,) ``volumes``, in µm³ times brightness, at (n, 3) points in µm."""
        amounts = volumes * self.concentration / self.voxel_um.prod()
        self.dye.add_points(points / self.voxel_um, amounts)


def paint_dendrites(
    painter: Painter, shafts: list[Tube], spines: list[Spine], blur_um: np.ndarray
) -> np.ndarray:
    """Paint shafts and spines with a random kind of label, and return each head's blurred peak."""
    rng = painter.dye.rng
    label = pick(rng, {"cytosol": 0.72, "actin": 0.14, "membrane": 0.14})
    is_membrane = label == "membrane"
    shaft_brightness = np.r_[1, rng.lognormal(-0.3, 0.6, len(shafts))]  # the last is not used
    head_enrichment = log_uniform(rng, 1.3, 3) if label == "actin" else rng.uniform(0.7, 1.3)
    patchiness = rng.uniform(0, 0.4) * chance(rng, 0.5)

    def membrane_gain(radii: np.ndarray | float) -> np.ndarray:
        """Return a higher concentration for thin parts, if the dye goes with area, and else 1."""
        return (0.4 / np.asarray(radii)) ** (0.8 * is_membrane)

    for shaft, brightness in zip(shafts, shaft_brightness, strict=False):
        patches = smooth_noise(rng, (len(shaft.radii) + 100,), rng.uniform(0.2, 0.8) / STEP_UM)
        patchy = brightness * np.exp(patchiness * patches[50:-50])
        painter.add_tube(shaft, patchy * membrane_gain(shaft.radii), hollowness=0.8 * is_membrane)

    peaks = np.zeros(len(spines))
    for row, spine in enumerate(spines):
        brightness = shaft_brightness[spine.shaft] * rng.lognormal(0, 0.35)
        to_head = np.linalg.norm(spine.neck.points - spine.head, axis=1)
        is_outside_head = to_head > 0.85 * spine.head_radius
        neck_brightness = brightness * is_outside_head * membrane_gain(spine.neck.radii)
        head_brightness = brightness * (head_enrichment * membrane_gain(spine.head_radius))
        painter.add_tube(spine.neck, neck_brightness)
        painter.add_head(spine.head, spine.head_radius, head_brightness)

        # The blurred head is taken to be a Gaussian. A solid ball has a variance of r² / 5.
        blurred_volume = np.sqrt(2 * np.pi * (blur_um**2 + spine.head_radius**2 / 5)).prod()
        neck_amounts = np.pi * spine.neck.radii**2 * STEP_UM * neck_brightness
        amount = np.sum(neck_amounts, where=to_head < _HEAD_REACH_UM)
        amount += head_brightness * 4 / 3 * np.pi * spine.head_radius**3
        peaks[row] = painter.concentration * amount / blurred_volume
    return peaks


def paint_surroundings(painter: Painter, shafts: list[Tube], extent: np.ndarray) -> None:
    """Paint axons, of which some brush a shaft, and autofluorescent specks and clumps."""
    rng = painter.dye.rng
    axon_count = rng.poisson(2) * chance(rng, 0.5)
    for _ in range(axon_count):
        through = rng.random(3) * extent
        if shafts and chance(rng, 0.4):
            through = rng.choice(shafts[0].points) + rng.normal(0, 1.2, 3)
        painter.add_tube(grow_axon(extent, through, rng), log_uniform(rng, 0.3, 1.8))
    if chance(rng, 0.55):
        specks_per_voxel = log_uniform(rng, 3e-4, 1.2e-2) * painter.voxel_um.prod()
        Clutter(specks_per_voxel, log_uniform(rng, 0.02, 0.25)).add_to(painter.dye)
    clump_count = rng.poisson(1.5) * chance(rng, 0.35)
    for centre in rng.random((clump_count, 3)) * extent:
        brightness = log_uniform(rng, 0.1, 1)
        spread = rng.uniform(0.2, 1)
        for _ in range(rng.integers(1, 7)):
            painter.add_ball(centre + rng.normal(0, spread, 3), rng.uniform(0.15, 0.6), brightness)
