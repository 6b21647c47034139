"""Kinds of nuclei: their sizes and shapes, and how the stain lies in them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.neurons.dye import Dye


@dataclass(frozen=True)
class NucleusKind:
    """The size, shape and staining that the nuclei of one cell type share.

    The random ranges were set by eye, from sheets of generated crops beside real ones.

    Attributes
    ----------
    share
        Its weight among the kinds of a tissue.
    radius, radius_spread
        In voxels of the image plane, and on a log scale.
    elongation
        The largest ratio of its long axis to the others, on a log scale. Below 0 it is flat.
    rim, rim_depth
        How much brighter its envelope is, and how deep that reaches, in radii.
    grain, spots
        The fine texture of its chromatin, and the brightness of its chromocentres.
    lumps
        How unevenly the chromatin fills it, on a log scale; most of all around a division.
    nucleolus
        The share of the stain that is missing in its nucleolus.
    """

    share: float = 1.0
    radius: float = 5.0
    radius_spread: float = 0.1
    elongation: float = 0.3
    brightness: float = 1.0
    brightness_spread: float = 0.25
    rim: float = 0.0
    rim_depth: float = 0.2
    grain: float = 0.1
    spots: float = 0.0
    lumps: float = 0.0
    nucleolus: float = 0.0

    @classmethod
    def random(cls, rng: np.random.Generator, radius: float) -> NucleusKind:
        """Draw a kind whose nuclei have about that ``radius``."""
        elongation = rng.uniform(0.5, 1.1) if chance(rng, 0.35) else rng.uniform(0.1, 0.5)
        return cls(
            radius=radius,
            radius_spread=rng.uniform(0.04, 0.22),
            elongation=elongation * (-1 if chance(rng, 0.35) else 1),
            brightness_spread=log_uniform(rng, 0.1, 0.8),
            rim=log_uniform(rng, 0.3, 5) * chance(rng, 0.35),
            rim_depth=rng.uniform(0.12, 0.4),
            grain=log_uniform(rng, 0.04, 0.5),
            spots=log_uniform(rng, 0.5, 5) * chance(rng, 0.35),
            lumps=rng.uniform(0.1, 0.6) * chance(rng, 0.5),
            nucleolus=rng.uniform(0.4, 1) * chance(rng, 0.45),
        )

    def companion(self, rng: np.random.Generator) -> NucleusKind:
        """Draw another kind of the same tissue. Small nuclei hold as much DNA, so are brighter."""
        ratio = rng.uniform(0.6, 1.0) if chance(rng, 0.65) else rng.uniform(1, 1.6)
        other = self.random(rng, self.radius * ratio) if chance(rng, 0.6) else self
        return replace(
            other,
            share=log_uniform(rng, 0.05, 0.8) / max(ratio, 1) ** 3,
            radius=self.radius * ratio,
            brightness=ratio ** -rng.uniform(0, 3) * rng.lognormal(0, 0.4),
        )

    def condensed(self, rng: np.random.Generator) -> NucleusKind:
        """Draw the dividing and dying cells: a few small, very bright plates and clumps."""
        return NucleusKind(
            share=rng.uniform(0.02, 0.12),
            radius=self.radius * rng.uniform(0.45, 0.7),
            radius_spread=0.15,
            elongation=rng.uniform(-1.2, 0.7),
            brightness=log_uniform(rng, 3, 20),
            brightness_spread=0.4,
            lumps=rng.uniform(0, 0.5),
        )

    def stain(self, level: np.ndarray, is_inside: np.ndarray, dye: Dye) -> np.ndarray:
        """Return the stain of each voxel that ``is_inside``, with a mean of 1.

        ``level`` has a value for each of those voxels: 0 at the centre, and 1 at the envelope.
        """
        rng = dye.rng

        def field(low: float, high: float) -> np.ndarray:
            return dye.texture(max(self.radius * rng.uniform(low, high), 1))[is_inside]

        stain = np.exp(self.grain * field(0.15, 0.8))
        if self.lumps:
            stain *= np.exp(self.lumps * field(0.5, 1.1))
        if self.rim:
            patchy = np.exp(rng.uniform(0, 0.6) * field(0.5, 1.5))
            stain += self.rim * patchy * np.exp(-(((1 - level).clip(0) / self.rim_depth) ** 2))
        if self.spots:
            stain += self.spots * (field(0.2, 0.4) - rng.uniform(0.8, 1.6)).clip(0, 1)
        if self.nucleolus:
            off_centre = level + rng.uniform(0, 0.25) * field(0.6, 1.2)
            hole = ((rng.uniform(0.25, 0.6) - off_centre) * self.radius + 0.5).clip(0, 1)
            stain *= 1 - self.nucleolus * hole * (level < 0.8)
        return stain / stain.mean()
