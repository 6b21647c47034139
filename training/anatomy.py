"""Random neurites with known trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpurecon.structures.forest import SOMA_TYPE, Forest

_MARGIN_VOX = 8  # neurites grow this far past the faces, so that a block looks cut from tissue


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True)
class Anatomy:
    """What kind of neurites a block holds. Lengths are in voxels of the image plane."""

    cable_per_voxel: float = 1e-3
    radius: float = 0.7
    radius_spread: float = 0.2  # between trees, on a log scale
    curl: float = 0.04  # lasting change of direction a step
    wiggle: float = 0.1  # passing change of direction
    fork_spacing: float = 250.0
    branch_length: float = 150.0
    companions: float = 0.1  # chance that a neurite has another running beside it
    brightness_spread: float = 0.3  # between trees, on a log scale
    beading: float = 0.3  # along a neurite, on a log scale
    bouton_spacing: float = 200.0
    gap_spacing: float = 1e4
    somas: float = 0.0  # chance that a tree starts at a soma
    flatness: float = 1.0  # a voxel's side in the plane over its depth

    @classmethod
    def random(cls, rng: np.random.Generator, sparse: bool) -> Anatomy:
        """Either long axons of many neurons or the bushy arbors of a few."""
        bushy = rng.random() < (0.65 if sparse else 0.3)
        thick = rng.random() < (0.55 if bushy else 0.12)
        radius = log_uniform(rng, 1.2, 5.0) if thick else log_uniform(rng, 0.3, 1.2)
        flatness = rng.uniform(0.25, 0.8) if rng.random() < (0.6 if bushy else 0.15) else 1.0
        crowding = log_uniform(rng, 4e-4, 2.5e-3) if sparse else log_uniform(rng, 1.3e-3, 7e-3)
        return cls(
            cable_per_voxel=crowding / max(radius / 1.5, 1),
            radius=radius,
            radius_spread=rng.uniform(0, 0.4),
            curl=log_uniform(rng, 0.05, 0.2) if bushy else log_uniform(rng, 0.015, 0.1),
            wiggle=rng.uniform(0.05, 0.5) if bushy else log_uniform(rng, 0.03, 0.35),
            fork_spacing=log_uniform(rng, 7, 35) if bushy else log_uniform(rng, 50, 500),
            branch_length=log_uniform(rng, 10, 45) if bushy else log_uniform(rng, 30, 200),
            companions=rng.uniform(0, 0.15 if bushy else 0.5),
            brightness_spread=rng.uniform(0.1, 0.5 if sparse else 0.8),
            beading=rng.uniform(0.05, 0.7),
            bouton_spacing=log_uniform(rng, 12, 100) if bushy else log_uniform(rng, 25, 1000),
            gap_spacing=log_uniform(rng, 50, 3000),
            somas=0.3 if rng.random() < 0.12 else 0.0,
            flatness=rng.uniform(1, 2) if rng.random() < 0.06 else flatness,
        )


@dataclass(frozen=True)
class Neurites:
    """Trees with nodes about a voxel apart, and how brightly each node is labelled."""

    forest: Forest
    brightness: np.ndarray
    flatness: float = 1.0


def grow_neurites(anatomy: Anatomy, shape: Sequence[int], rng: np.random.Generator) -> Neurites:
    """Fill a block, and a margin around it, with random trees."""
    garden = _Garden(anatomy, shape, rng)
    while garden.has_room:
        garden.plant()
    points, parent, radii, brightness, types = map(np.concatenate, zip(*garden.parts, strict=True))
    return Neurites(Forest(points, parent, radii, types, "voxel"), brightness, anatomy.flatness)


@dataclass(frozen=True)
class _Shoot:
    parent: int
    start: np.ndarray
    heading: np.ndarray
    length: float
    radius: float
    brightness: float


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


class _Garden:
    def __init__(self, anatomy: Anatomy, shape: Sequence[int], rng: np.random.Generator) -> None:
        self.anatomy, self.rng, self.shape = anatomy, rng, np.array(shape)
        self.budget = anatomy.cable_per_voxel * np.prod(self.shape + 2 * _MARGIN_VOX)
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.count = 0

    @property
    def has_room(self) -> bool:
        return self.count < self.budget

    def plant(self) -> None:
        """One tree, grown breadth first so that running out of room leaves it balanced."""
        rng, anatomy = self.rng, self.anatomy
        radius = min(anatomy.radius * rng.lognormal(0, anatomy.radius_spread), 6.5)
        brightness = rng.lognormal(0, anatomy.brightness_spread)
        start, span = rng.uniform(0, self.shape), 2.0 * self.shape.max()
        if rng.random() < anatomy.somas:
            size = np.array([max(rng.uniform(4, 11), 2 * radius)])
            glow = np.array([brightness * rng.uniform(0.5, 3)])
            soma = self._add(start[None], -1, size, glow, SOMA_TYPE)
            headings = _unit(rng.normal(size=(rng.integers(1, 8), 3)))
            shoots = [_Shoot(soma, start, h, span, radius, brightness) for h in headings]
        else:
            heading = _unit(rng.normal(size=3))
            if rng.random() < 0.85:  # most neurites come from outside the block
                step = heading * (anatomy.flatness, 1, 1)
                face = np.where(step > 0, 1 - _MARGIN_VOX, self.shape + _MARGIN_VOX - 2)
                start = start - step * ((start - face) / step).min()
            shoots = [_Shoot(-1, start, heading, span * rng.uniform(0.3, 1.5), radius, brightness)]
        trunks = len(shoots)
        for order, shoot in enumerate(shoots):
            if order < trunks or self.has_room:
                shoots.extend(self._extend(shoot))

    def _extend(self, shoot: _Shoot) -> list[_Shoot]:
        """Grow one unbranched neurite, and return the side branches that it starts."""
        rng, anatomy = self.rng, self.anatomy
        steps = int(shoot.length) + 4
        forks = np.flatnonzero(rng.random(steps - 3) < 1 / anatomy.fork_spacing)
        if shoot.parent < 0:  # a trunk runs into the block before it spreads
            forks = forks[forks > rng.uniform(0, 0.5) * self.shape.max()]
        sides = rng.normal(size=(len(forks), 3))
        turns = rng.normal(0, anatomy.curl, (steps, 3))
        turns += rng.normal(0, 0.5, (steps, 3)) * (rng.random((steps, 1)) < anatomy.curl / 8)
        turns[forks + 1] -= _unit(sides) * rng.uniform(0, 0.5, (len(forks), 1))
        headings = _unit(shoot.heading + turns.cumsum(0))
        headings = _unit(headings + anatomy.wiggle * self._smooth((steps, 3), 2.0))
        points = shoot.start + (headings * (anatomy.flatness, 1, 1)).cumsum(0)
        outside = ((points < -_MARGIN_VOX) | (points > self.shape + _MARGIN_VOX)).any(1)
        if outside.any():
            points = points[: outside.argmax() + 1]
        first = self._add(points, shoot.parent, *self._dress(len(points), shoot))
        if len(points) > 30 and rng.random() < anatomy.companions:
            self._accompany(points, shoot)
        branches = []
        for fork, side in zip(forks[forks < len(points) - 1], sides, strict=False):
            across = _unit(side - side @ headings[fork] * headings[fork])
            angle = rng.uniform(0.4, 1.7)
            branches.append(
                _Shoot(
                    first + fork,
                    points[fork],
                    np.cos(angle) * headings[fork] + np.sin(angle) * across,
                    shoot.radius + min(rng.exponential(anatomy.branch_length), shoot.length),
                    max(shoot.radius * rng.uniform(0.45, 1.0), min(anatomy.radius, 1.0) * 0.6),
                    shoot.brightness * rng.lognormal(-0.1, anatomy.brightness_spread / 2),
                )
            )
        return branches

    def _accompany(self, points: np.ndarray, shoot: _Shoot) -> None:
        """Another neuron's neurite that comes close, runs alongside and drifts away."""
        rng, count = self.rng, len(points)
        near = _unit(rng.normal(size=3)) * (rng.uniform(1.5, 5) + 1.5 * shoot.radius)
        away = np.arange(count) - rng.uniform(0, count)
        away = np.sign(away) * np.maximum(np.abs(away) - rng.uniform(0, 20), 0)
        drift = gaussian_filter1d(away, 4.0, mode="nearest")[:, None] * rng.normal(0, 0.15, 3)
        path = points + near + drift + 0.8 * self._smooth((count, 3), 8.0)
        radii, brightness = self._dress(count, shoot)
        self._add(path, -1, radii, brightness * rng.lognormal(0, self.anatomy.brightness_spread))

    def _dress(self, count: int, shoot: _Shoot) -> tuple[np.ndarray, np.ndarray]:
        """Radius and brightness along a neurite, with beads, boutons and gaps."""
        rng, anatomy = self.rng, self.anatomy
        along = np.arange(count)
        radii = shoot.radius * np.exp(0.15 * self._smooth((count,), 4.0))
        beads = self._smooth((count,), log_uniform(rng, 1.2, 5))
        brightness = shoot.brightness * np.exp(anatomy.beading * beads)
        boutons = rng.random(count) < 1 / anatomy.bouton_spacing
        boutons[max(count - 3, 0)] |= rng.random() < 12 / anatomy.bouton_spacing
        for place in np.flatnonzero(boutons):
            swell = rng.uniform(0.3, 1.2 + 0.5 * min(shoot.radius, 2.5))
            bump = np.exp(-0.5 * ((along - place) / (0.7 + 0.7 * swell)) ** 2)
            radii += swell * bump
            brightness *= 1 + rng.uniform(0, 2) * bump
        for place in np.flatnonzero(rng.random(count) < 1 / anatomy.gap_spacing):
            brightness[np.abs(along - place) < rng.uniform(1, 4)] *= rng.uniform(0, 0.3)
        return np.minimum(radii, 8), brightness

    def _smooth(self, shape: tuple[int, ...], sigma: float) -> np.ndarray:
        """Noise of unit deviation, correlated along its first axis."""
        noise = self.rng.normal(size=(shape[0] + 32, *shape[1:]))
        return gaussian_filter1d(noise, sigma, axis=0)[16:-16] * np.sqrt(3.545 * sigma)

    def _add(
        self, points: np.ndarray, parent: int, radii: np.ndarray, glow: np.ndarray, kind: int = 0
    ) -> int:
        first = self.count
        self.count += len(points)
        parents = np.r_[parent, np.arange(first, self.count - 1)]
        self.parts.append((points, parents, radii, glow, np.full(len(points), kind)))
        return first
