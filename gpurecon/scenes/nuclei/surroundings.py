"""What an image of nuclei shows besides them: glowing tissue, debris, vessels, streaks, shadows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gpurecon.scenes.draws import chance, log_uniform, texture
from gpurecon.scenes.microscope.model import blur
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.neurons.trees import MARGIN_VOX, grow_neurons

_LEAST_RADIUS_VOX = 3.5  # among smaller nuclei, nobody could tell a speck from one


@dataclass(frozen=True)
class Surroundings:
    """The background of a scene, with brightness measured against a typical nucleus.

    The random ranges were set by eye.

    Attributes
    ----------
    radius
        Of a typical nucleus.
    glow, has_edge
        The tissue's own light, and whether the tissue ends within the block.
    mottle, streaks
        Textures of that light: one that is round, and one that is drawn out along an axis.
    shadows
        The stripes of a light sheet, on a log scale.
    fading, softening
        How much light is lost from the first plane to the last, on a log scale, and how much more
        blurred the dim end is, in voxels.
    vessels
        The brightness of vessels and fibres.
    """

    radius: float
    glow: float = 0.0
    has_edge: bool = False
    mottle: float = 0.0
    streaks: float = 0.0
    shadows: float = 0.0
    fading: float = 0.0
    softening: float = 0.0
    vessels: float = 0.0
    debris: Clutter | None = None

    @classmethod
    def random(
        cls, rng: np.random.Generator, radius: float, contrast: float, is_thick: bool
    ) -> Surroundings:
        """Draw surroundings for nuclei of ``radius`` that have this ``contrast`` to the noise."""
        is_large = radius > _LEAST_RADIUS_VOX
        glow = log_uniform(rng, 0.03, 3) * chance(
            rng, (0.35 if is_thick else 0.6) if is_large else 0.8
        )
        is_striped = chance(rng, 0.2)
        debris = Clutter(log_uniform(rng, 3e-6, 5e-4), log_uniform(rng, 0.15, 1.5))
        return cls(
            radius,
            glow=glow,
            has_edge=chance(rng, 0.3),
            mottle=min(log_uniform(rng, 0.02, 0.14), 0.4 * glow) * chance(rng, 0.7),
            streaks=min(log_uniform(rng, 0.04, 0.4), 0.4 * glow) * chance(rng, 0.3),
            shadows=min(rng.uniform(0.05, 0.4), 0.4 / (glow + 0.01)) * is_striped,
            fading=rng.uniform(-1, 1) * min(np.log(contrast / 2.5), 2) * chance(rng, 0.6),
            softening=radius * rng.uniform(0.1, 0.3) * chance(rng, 0.45 if is_thick else 0.15),
            vessels=log_uniform(rng, 0.1, 1.2) * chance(rng, 0.15),
            debris=debris if is_large and chance(rng, 0.4) else None,
        )

    @property
    def texture(self) -> float:
        """The deviation of what could hide a nucleus, or be taken for one."""
        return self.mottle + 0.3 * (self.streaks + self.shadows * self.glow)

    def add_to(self, dye: Dye) -> None:
        """Add the debris and the vessels, which the optics then blur along with the nuclei."""
        rng = dye.rng
        if self.debris:
            self.debris.add_to(dye)
        if self.vessels:
            tubes = replace(
                anatomy.vessels(rng),
                radius=max(self.radius * rng.uniform(0.15, 0.9), 0.6),
                brightness=self.vessels,
                cable_per_voxel=log_uniform(rng, 2e-4, 1.2e-3),
            )
            shape = np.subtract(dye.shape, 2 * MARGIN_VOX).tolist()
            dye.add_neurons(grow_neurons(tubes, shape, dye.flatness, rng))

    def apply(self, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add the tissue's glow to a blurred image, and dim it by shadows and with depth."""
        shape = image.shape
        if self.glow:
            slow = rng.uniform(0, 0.4) / max(self.glow, 1) * texture(rng, shape, 8 * self.radius)
            glow = self.glow * np.exp(slow)
            if self.mottle:
                grain = self.radius * log_uniform(rng, 0.3, 2.5)
                glow += self.mottle * texture(
                    rng, shape, [grain * log_uniform(rng, 0.5, 2), grain, grain]
                )
            if self.streaks:
                glow += self.streaks * self._stripes(shape, int(rng.integers(3)), rng)
            if self.has_edge:
                inside = texture(rng, shape, rng.uniform(40, 90)) + rng.uniform(0, 1)
                glow *= (0.5 + inside * log_uniform(rng, 2, 15)).clip(0.1, 1)
            image = image + glow.clip(0)
        if self.shadows:
            image *= np.exp(self.shadows * self._stripes(shape, int(rng.integers(1, 3)), rng))
        depth = np.linspace(-0.5, 0.5, len(image), dtype=np.float32)[:, None, None]
        if self.softening:
            weight = 0.5 - np.sign(self.fading) * depth
            image = image + weight * (
                blur(image, np.multiply(self.softening, (1.6, 1, 1)).tolist()) - image
            )
        return image * np.exp(self.fading * depth)

    def _stripes(self, shape: tuple[int, ...], axis: int, rng: np.random.Generator) -> np.ndarray:
        """Return a texture of unit deviation that is drawn out roughly along ``axis``."""
        widths = np.maximum(self.radius * np.exp(rng.uniform(-1.6, 0.7) + rng.normal(0, 0.3, 3)), 1)
        widths[axis] = max(self.radius, 4) * log_uniform(rng, 8, 60)
        stripes = texture(rng, shape, widths.tolist())
        if axis and chance(rng, 0.4):
            angle = rng.uniform(-45, 45)
            stripes = ndimage.rotate(stripes, angle, (1, 2), False, order=1, mode="mirror")
        return stripes
