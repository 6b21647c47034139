"""Out-of-focus light, as a point spread function in the shape of a double cone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gpurecon.scenes.draws import chance, log_uniform


@dataclass(frozen=True)
class Cone:
    """A point shows as a disc in every other plane, the wider the further it is from focus.

    Attributes
    ----------
    slope
        The pixels by which the disc's radius grows from one plane to the next.
    shares
        The total intensity of a disc just before and just after the focal plane, as a share of
        the intensity in focus.
    decay_planes
        The number of planes over which that intensity falls by a factor of e.
    softness
        Half the width of the disc's rim, as a share of its radius.
    ring
        The logarithm of the intensity at a disc's rim over that in its middle.
    drift
        The pixels by which the disc moves in y and x from one plane to the next.
    """

    slope: float
    shares: tuple[float, float]
    decay_planes: float
    softness: float = 0.1
    ring: float = 0.0
    drift: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def random(cls, rng: np.random.Generator, flatness: float) -> Cone:
        """Draw a cone on one side of the focus or, as in a wide-field microscope, on both.

        ``flatness`` is a voxel's side in the plane over its depth.
        """
        stronger = log_uniform(rng, 0.12, 1.6)
        weaker = stronger * rng.random() * chance(rng, 0.45)
        before, after = rng.permutation([stronger, weaker])
        return cls(
            slope=float(np.clip(log_uniform(rng, 0.6, 2.0) / flatness, 0.8, 8)),
            shares=(before, after),
            decay_planes=log_uniform(rng, 3, 25),
            softness=log_uniform(rng, 0.04, 0.35),
            ring=rng.uniform(-1, 1.2),
        )

    @classmethod
    def of_light_sheet(cls, rng: np.random.Generator, drift: tuple[float, float]) -> Cone:
        """Draw a light sheet's faint tails, which show other planes' neurites nearly sharp."""
        stronger = log_uniform(rng, 0.02, 0.3)
        before, after = rng.permutation([stronger, stronger * rng.random()])
        return cls(
            slope=log_uniform(rng, 0.2, 0.9),
            shares=(before, after),
            decay_planes=log_uniform(rng, 4, 20),
            softness=rng.uniform(0.3, 0.9),
            ring=-1.0,
            drift=drift,
        )

    def __call__(self, intensity: np.ndarray) -> np.ndarray:
        """Return the out-of-focus light that the (z, y, x) ``intensity`` adds to the image.

        The convolution is circular: what leaves at one face comes in at the opposite one, where
        it looks like light from more tissue.
        """
        kernel = self._kernel(intensity.shape)
        return np.maximum(fft.irfftn(fft.rfftn(intensity) * fft.rfftn(kernel), intensity.shape), 0)

    def _kernel(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the point spread function without its focal plane, centred on index 0."""
        # Signed offsets in the order of an FFT: 0, 1, 2, …, −2, −1.
        z, y, x = (fft.fftfreq(size, 1 / size).astype(np.float32) for size in shape)
        radii = (self.slope * np.abs(z) + 0.5)[:, None, None]
        centre_y, centre_x = (np.float32(step) * z[:, None, None] for step in self.drift)
        radial = np.hypot(y[:, None] - centre_y, x - centre_x) / radii  # 1 on each disc's rim
        rim_width = 2 * self.softness + 1 / radii  # in radii, and at least a pixel
        discs = np.clip(0.5 + (1 - radial) / rim_width, 0, 1)
        discs *= np.exp(self.ring * np.minimum(radial, 1) ** 2)

        totals = np.where(z < 0, *self.shares) * (z != 0) * np.exp(-np.abs(z) / self.decay_planes)
        totals *= np.cos(np.pi * z / len(z))  # falls to 0 where the two cones wrap round and meet
        # A disc that is wider than the block keeps only the intensity of its part inside.
        areas = np.maximum(discs.sum((1, 2)), np.pi * radii[:, 0, 0] ** 2)
        discs *= (totals / areas).astype(np.float32)[:, None, None]
        return discs
