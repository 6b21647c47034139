"""The tree generator: random neurons with known tracings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from gpurecon.scenes.draws import chance, directions, log_uniform, smooth_noise
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.structures.curves import unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

MARGIN_VOX = 10  # neurites grow this far past the faces, so that a block looks cut from tissue
_MARGIN_WEIGHT = 0.2  # of cable in the margin, or a bushy tree could spend it all out of sight
_KINKS_AT_FORKS = 15  # times as often as elsewhere, which makes some forks a T


@dataclass(frozen=True)
class Neurons:
    """Trees with nodes one voxel side apart, each node's ``brightness``, and the somas' shapes."""

    anatomy: Anatomy
    forest: Forest
    brightness: np.ndarray
    somas: list[Body]


def grow_neurons(
    anatomy: Anatomy, shape: Sequence[int], flatness: float, rng: np.random.Generator
) -> Neurons:
    """Fill a block and its margin with trees. ``flatness`` is a voxel's side over its depth.

    In a block of one plane they are projected into it, and ``flatness`` must be tiny.
    """
    generator = _TreeGenerator(anatomy, shape, flatness, rng)
    if anatomy.somas:
        generator.grow([s for _ in range(anatomy.somas) for s in generator.stems()])
    while generator.has_room and not anatomy.somas:
        generator.grow([generator.trunk()])
    points, parent, radii, brightness, types = map(
        np.concatenate, zip(*generator.parts, strict=True)
    )
    forest = Forest(points, parent, radii, types, "voxel")
    return Neurons(anatomy, forest, brightness, generator.somas)


@dataclass(frozen=True)
class _Shoot:
    """A neurite about to grow. It tapers from ``radius`` towards ``thin``."""

    parent: int
    start: np.ndarray
    heading: np.ndarray
    length: float
    radius: float
    thin: float
    brightness: float
    soma_reach: float = 0.0  # how far it runs inside its soma
    winding: float = 1.0  # scales its curl, wiggle and kinks


class _TreeGenerator:
    def __init__(
        self, anatomy: Anatomy, shape: Sequence[int], flatness: float, rng: np.random.Generator
    ) -> None:
        self.anatomy, self.rng, self.shape = anatomy, rng, np.array(shape)
        self.to_voxels = np.array([flatness, 1, 1])
        self.slopes, self.in_image = np.array([anatomy.slope, 1, 1]), self.shape > 1
        inner, whole = np.prod(self.shape), np.prod(self.shape + 2 * MARGIN_VOX * self.in_image)
        self.budget = anatomy.cable_per_voxel * (inner + _MARGIN_WEIGHT * (whole - inner))
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.somas: list[Body] = []
        self.count = 0
        self.tract = self._directions() if anatomy.tract_share else np.zeros(3)

    @property
    def has_room(self) -> bool:
        return bool(self.budget > 0)

    def grow(self, shoots: list[_Shoot]) -> None:
        """Breadth first, so that running out of room leaves the trees balanced."""
        trunks = len(shoots)
        for order, shoot in enumerate(shoots):
            if order < trunks or self.has_room:
                shoots.extend(self._extend(shoot))

    def trunk(self) -> _Shoot:
        rng, anatomy = self.rng, self.anatomy
        thin, brightness = self._new_neuron()
        start, heading = rng.uniform(0, self.shape) * self.in_image, self._directions()
        if anatomy.tract_share and chance(rng, anatomy.tract_share):
            heading = unit(self.tract * rng.choice([-1, 1]) + rng.uniform(0, 0.4) * heading)
        if chance(rng, anatomy.entering_share) or anatomy.trunk_radius > 5:
            step = heading * self.to_voxels
            face = np.where(step > 0, 1 - MARGIN_VOX, self.shape + MARGIN_VOX - 2)
            start = start - step * ((start - face) / step).min()
        thickness = rng.random() ** (3 if self.count else 0.5)  # one thick trunk among thinner ones
        radius = thin + max(anatomy.trunk_radius - thin, 0) * thickness
        length = 2.0 * self.shape.max() * rng.uniform(0.3, 1.5) + 20 * (radius - thin)
        winding = self._winding(1.0)
        return _Shoot(-1, start, heading, length, radius, thin, brightness, winding=winding)

    def stems(self) -> list[_Shoot]:
        """Place a soma, clear of the others, and start its neurites."""
        rng, anatomy = self.rng, self.anatomy
        thin, brightness = self._new_neuron()
        size = anatomy.soma_radius * rng.lognormal(0, 0.1)
        centre = self.shape * rng.uniform(*((0.25, 0.75) if chance(rng, 0.6) else (-0.05, 1.05)), 3)
        if self.somas and chance(rng, 0.3):  # touching the one before
            reach = 1.05 * (size + self.somas[-1].radius)
            centre = self.somas[-1].centre + reach * self._directions() * self.to_voxels
        centre = centre * self.in_image
        for other in self.somas:
            if np.linalg.norm((centre - other.centre) / self.to_voxels) < size + other.radius:
                return []
        headings = self._directions(int(rng.integers(1, anatomy.most_stems + 1)))
        body = Body.random(centre, size, headings[0], self.to_voxels, rng).skewed(anatomy.soma_skew)
        self.somas.append(body)
        row = self._add(centre[None], -1, np.array([size]), np.array([brightness]), SOMA_TYPE)
        thickness = np.r_[1, rng.random(len(headings) - 1) ** 2]  # the apical dendrite is first
        radii = thin + max(anatomy.trunk_radius - thin, 0) * thickness
        length = 3.0 * self.shape.max()
        return [
            _Shoot(row, centre, way, length, radius, thin, brightness, body.reach(way))
            for way, radius in zip(headings, radii, strict=True)
        ]

    def _directions(self, *count: int) -> np.ndarray:
        return unit(directions(self.rng, *count) * self.slopes)

    def _new_neuron(self) -> tuple[float, float]:
        """The radius of its thin neurites, and its brightness."""
        rng, anatomy = self.rng, self.anatomy
        brightness = anatomy.brightness * rng.lognormal(0, anatomy.brightness_spread)
        radius = anatomy.radius * rng.lognormal(0, anatomy.radius_spread)
        return radius, max(brightness, anatomy.dimmest)

    def _winding(self, inherited: float) -> float:
        spread = self.anatomy.winding_spread
        return min(inherited**0.7 * self.rng.lognormal(0, spread), 3) if spread else inherited

    def _extend(self, shoot: _Shoot) -> list[_Shoot]:
        """Grow one unbranched neurite, and return the side branches that it starts."""
        rng, anatomy = self.rng, self.anatomy
        along = np.arange(int(shoot.length) + 4)
        outside_soma = np.maximum(along - shoot.soma_reach, 0)
        radii = shoot.thin + (shoot.radius - shoot.thin) * np.exp(
            -outside_soma / anatomy.taper_length
        )
        forks = np.flatnonzero(rng.random(len(along) - 3) < 1 / anatomy.fork_spacing)
        forks = forks[forks > shoot.soma_reach + shoot.radius]
        if shoot.parent < 0:  # a trunk runs into the block before it spreads
            forks = forks[forks > rng.uniform(0, 0.5) * self.shape.max()]
        if anatomy.twin_forks:
            twins = forks[rng.random(len(forks)) < anatomy.twin_forks]
            forks = np.sort(np.r_[forks, twins + rng.integers(0, 3, len(twins))])
        sides = self._directions(len(forks))  # a shorter one makes a narrower fork
        if anatomy.acute_forks:
            is_acute = rng.random((len(forks), 1)) < anatomy.acute_forks
            sides *= np.where(is_acute, rng.uniform(0.2, 0.6, is_acute.shape), 1)
        headings = self._headings(shoot, radii, outside_soma > 0, forks, sides)
        points = shoot.start + (headings * self.to_voxels).cumsum(0)
        outside = ((points < -MARGIN_VOX) | (points > self.shape + MARGIN_VOX)).any(1)
        if outside.any():
            points = points[: outside.argmax() + 1]
        radii = radii[: len(points)]
        flared = radii
        if shoot.soma_reach:  # a stem leaves its soma as a cone
            cone = shoot.soma_reach * rng.uniform(0.1, 0.6)
            base = min(2.5 * shoot.radius, 0.45 * anatomy.soma_radius) * rng.uniform(0.4, 1)
            flared = radii + max(base - radii[0], 0) * np.exp(-outside_soma[: len(points)] / cone)
        first = self._add(points, shoot.parent, *self._labelling(flared, shoot.brightness))
        if len(points) > 30 and chance(rng, anatomy.companions):
            for _ in range(rng.integers(1, anatomy.bundle + 1)):
                self._accompany(points, shoot)
        return [
            self._branch(shoot, first + fork, points[fork], headings[fork], side, radii[fork])
            for fork, side in zip(forks[forks < len(points) - 1], sides, strict=False)
        ]

    def _headings(
        self,
        shoot: _Shoot,
        radii: np.ndarray,
        is_free: np.ndarray,
        forks: np.ndarray,
        sides: np.ndarray,
    ) -> np.ndarray:
        """A random walk of directions, with kinks, and a turn away from each side branch."""
        rng, anatomy, steps = self.rng, self.anatomy, len(radii)
        suppleness = (is_free / np.maximum(radii / 2, 1))[:, None]  # thick neurites bend less
        suppleness = suppleness * shoot.winding
        turns = rng.normal(0, anatomy.curl, (steps, 3))
        turns += rng.normal(0, 0.5, (steps, 3)) * (rng.random((steps, 1)) < anatomy.curl / 8)
        turns *= np.sqrt(suppleness)
        turns[forks + 1] -= sides * rng.uniform(0, 0.7, (len(forks), 1))
        wiggles = anatomy.wiggle * suppleness * smooth_noise(rng, (steps, 3), 2.0)
        headings = unit(unit(shoot.heading + turns.cumsum(0) * self.slopes) + wiggles * self.slopes)
        if np.isfinite(anatomy.kink_spacing):
            rates = suppleness[:, 0] ** 1.5 / anatomy.kink_spacing
            rates[forks + 1] *= _KINKS_AT_FORKS
            for step in np.flatnonzero(rng.random(steps) < rates):
                axis = unit(np.cross(headings[step], self._directions()))
                angle = min(0.35 + rng.exponential(0.55), 2.4)
                headings[step:] = Rotation.from_rotvec(angle * axis).apply(headings[step:])
        return headings

    def _branch(
        self,
        shoot: _Shoot,
        row: int,
        start: np.ndarray,
        heading: np.ndarray,
        side: np.ndarray,
        host_radius: float,
    ) -> _Shoot:
        rng, anatomy = self.rng, self.anatomy
        across, angle = (
            unit(side - side @ heading * heading),
            rng.uniform(0.35, min(anatomy.widest_fork, 1.7)),
        )
        if anatomy.widest_fork > 1.7 and chance(rng, 0.3):
            angle = rng.uniform(1.3, anatomy.widest_fork)
        angle *= float(np.linalg.norm(side))
        thin = max(shoot.thin * rng.uniform(0.7, 1.05), 0.6 * anatomy.radius)
        change = rng.lognormal(-0.1, min(anatomy.brightness_spread / 2, 0.35))
        brightness = shoot.brightness * change**anatomy.branch_change
        return _Shoot(
            row,
            start,
            np.cos(angle) * heading + np.sin(angle) * across,
            host_radius + thin + min(rng.exponential(anatomy.branch_length), shoot.length),
            thin + max(host_radius - thin, 0) * rng.random() ** 2,
            thin,
            max(brightness, anatomy.dimmest),
            winding=self._winding(shoot.winding),
        )

    def _accompany(self, points: np.ndarray, shoot: _Shoot) -> None:
        """Another neuron's neurite that comes close, runs alongside and drifts away."""
        rng, count = self.rng, len(points)
        thin, brightness = self._new_neuron()
        spacing = rng.uniform(1.5, 4 + self.anatomy.bundle) + shoot.radius + thin
        away = np.arange(count) - rng.uniform(0, count)
        away = np.sign(away) * np.maximum(
            np.abs(away) - rng.uniform(0, 20) * self.anatomy.bundle, 0
        )
        drift = gaussian_filter1d(away, 4.0, mode="nearest")[:, None] * rng.normal(0, 0.15, 3)
        path = (
            points + spacing * self._directions() + drift + 0.8 * smooth_noise(rng, (count, 3), 8.0)
        )
        self._add(path, -1, *self._labelling(np.full(count, thin), brightness))

    def _labelling(self, radii: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Radius and brightness along a neurite, with beads, boutons and gaps."""
        rng, anatomy, count = self.rng, self.anatomy, len(radii)
        along, calibre = np.arange(count), float(radii[-1])
        slenderness = np.minimum(2.5 / radii, 1)  # a thick trunk is neither beaded nor broken
        radii = radii * np.exp(anatomy.roughness * smooth_noise(rng, (count,), max(4, calibre)))
        beads = anatomy.beading * smooth_noise(rng, (count,), log_uniform(rng, 1.2, 5))
        gain = np.full(count, anatomy.shaft_share)
        boutons = rng.random(count) < 1 / anatomy.bouton_spacing
        boutons[max(count - 3, 0)] |= chance(rng, 12 / anatomy.bouton_spacing)
        swelling = np.zeros(count)
        for place in np.flatnonzero(boutons):
            swell = rng.uniform(0.3, 1.0 + 0.8 * min(calibre, 2.5)) * anatomy.shaft_share**0.25
            bump = np.exp(-0.5 * ((along - place) / (0.7 + 0.7 * swell)) ** 2)
            swelling = np.maximum(swelling, swell * bump)
            gain = np.maximum(gain, rng.uniform(1, 3) * bump)
        for place in np.flatnonzero(rng.random(count) < slenderness**4 / anatomy.gap_spacing):
            gain[np.abs(along - place) < rng.uniform(1, 4)] *= rng.uniform(0, 0.3)
        return radii + swelling, level * np.exp(beads * slenderness) * gain

    def _add(
        self, points: np.ndarray, parent: int, radii: np.ndarray, glow: np.ndarray, kind: int = 0
    ) -> int:
        first, points = self.count, points * self.in_image
        self.count += len(points)
        is_inside = ((points >= 0) & (points < self.shape)).all(1)
        self.budget -= np.where(is_inside, 1, _MARGIN_WEIGHT).sum()
        parents = np.r_[parent, np.arange(first, self.count - 1)]
        self.parts.append((points, parents, radii, glow, np.full(len(points), kind)))
        return first
