"""Light from out of focus, which a point spreads as a cone with a sharp rim."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gpurecon.scenes.draws import chance, log_uniform


@dataclass(frozen=True)
class Cone:
    """In each other plane a point shows as a disc, which is ``slope`` pixels wider for each plane.

    Attributes
    ----------
    shares
        The light in the next plane before and after, against that in focus.
    reach_planes
        Over which that falls by a factor of e.
    softness
        The width of the disc's rim, in radii.
    ring
        How much brighter a disc is at its rim than in its middle, on a log scale.
    drift
        How far the disc moves in y and x for each plane.
    """

    slope: float
    shares: tuple[float, float]
    reach_planes: float
    softness: float = 0.1
    ring: float = 0.0
    drift: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def random(cls, rng: np.random.Generator, flatness: float) -> Cone:
        """To one side, as under a block's face, or to both, as in a wide field."""
        share = log_uniform(rng, 0.12, 1.6)
        first, second = rng.permutation([share, share * rng.random() * chance(rng, 0.45)])
        slope = float(np.clip(log_uniform(rng, 0.6, 2.0) / flatness, 0.8, 8))
        reach, softness = log_uniform(rng, 3, 25), log_uniform(rng, 0.04, 0.35)
        return cls(slope, (first, second), reach, softness, rng.uniform(-1, 1.2))

    @classmethod
    def of_sheet(cls, rng: np.random.Generator, drift: tuple[float, float]) -> Cone:
        """A light sheet's faint tails, in which the neurites of other planes are nearly sharp."""
        share = log_uniform(rng, 0.02, 0.3)
        first, second = rng.permutation([share, share * rng.random()])
        slope, reach = log_uniform(rng, 0.2, 0.9), log_uniform(rng, 4, 20)
        return cls(slope, (first, second), reach, rng.uniform(0.3, 0.9), -1.0, drift)

    def __call__(self, light: np.ndarray) -> np.ndarray:
        """What leaves (z, y, x) ``light`` at a face comes in opposite, as if from more tissue."""
        z, y, x = (fft.fftfreq(n, 1 / n).astype(np.float32) for n in light.shape)
        radii = (self.slope * np.abs(z) + 0.5)[:, None, None]
        down, across = (np.float32(step) * z[:, None, None] for step in self.drift)
        place = np.hypot(y[:, None] - down, x - across) / radii
        discs = np.clip(0.5 + (1 - place) / (2 * self.softness + 1 / radii), 0, 1)
        discs *= np.exp(self.ring * np.minimum(place, 1) ** 2)
        shares = np.where(z < 0, *self.shares) * (z != 0) * np.exp(-np.abs(z) / self.reach_planes)
        shares *= np.cos(np.pi * z / len(z))  # nothing is left where the two cones meet
        areas = np.maximum(discs.sum((1, 2)), np.pi * radii[:, 0, 0] ** 2)
        discs *= (shares / areas).astype(np.float32)[:, None, None]
        return np.maximum(fft.irfftn(fft.rfftn(light) * fft.rfftn(discs), light.shape), 0)
