"""What shines in tissue and is no neuron."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.scenes.draws import chance, directions, log_uniform, texture
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.neurons.trees import MARGIN_VOX, grow_neurons
from gpurecon.structures.curves import unit

_LONGEST_ROW = 24  # specks
_BRIGHTEST_CRUST = 0.45


@dataclass(frozen=True)
class Clutter:
    """Brightness is measured against a typical neurite. The ranges were set by eye."""

    specks_per_voxel: float = 1e-5
    speck_brightness: float = 0.7
    rows_per_voxel: float = 0.0  # short, crooked rows of specks, no brighter than the others
    membranes: float = 0.0  # the brightness of the outlines of unlabelled cells, against a speck
    clumps: int = 0  # small, and as bright as a neurite or brighter
    glowing_cells: int = 0  # large, and faint
    vessels: bool = False
    crusts: int = 0  # surfaces of the tissue, on which specks crowd

    @classmethod
    def random(cls, rng: np.random.Generator, speckled: bool) -> Clutter:
        """``speckled`` tissue is full of faint specks, as with autofluorescence or antibodies."""
        density, brightness = (
            ((6e-4, 1.2e-2), (0.06, 0.35)) if speckled else ((2e-6, 4e-4), (0.1, 1.5))
        )
        return cls(
            specks_per_voxel=log_uniform(rng, *density),
            speck_brightness=log_uniform(rng, *brightness),
            rows_per_voxel=log_uniform(rng, 1e-4, 1e-3) * (speckled and chance(rng, 0.75)),
            membranes=rng.uniform(0.2, 1.0) * (speckled and chance(rng, 0.5)),
            clumps=int(rng.integers(1, 8)) * chance(rng, 0.3),
            glowing_cells=int(rng.integers(1, 6)) * chance(rng, 0.22),
            vessels=chance(rng, 0.1),
            crusts=int(rng.integers(1, 4)) * (speckled and chance(rng, 0.65)),
        )

    def add_to(self, dye: Dye) -> None:
        rng, shape = dye.rng, np.subtract(dye.shape, 2 * MARGIN_VOX)
        count = rng.poisson(self.specks_per_voxel * np.prod(dye.shape))
        centres = rng.uniform(0, dye.shape, (count, 3))
        patches = texture(rng, np.floor_divide(dye.shape, 4).tolist(), rng.uniform(2, 8))
        cells = np.minimum(centres // 4, np.subtract(patches.shape, 1)).astype(int)
        peaks = self.speck_brightness * rng.lognormal(0.3 * patches[*cells.T], 0.6)
        dye.add_specks(centres - MARGIN_VOX, rng.uniform(0.3, 1.3, count) ** 2, peaks)
        if self.rows_per_voxel:
            self._add_rows(dye)
        if self.membranes:
            self._add_membranes(dye)
        for _ in range(self.crusts):
            self._add_crust(dye)
        for count, radii, brightness in (
            (self.clumps, (2, 6), (0.3, 4)),
            (self.glowing_cells, (4, 16), (0.05, 0.7)),
        ):
            size, level = log_uniform(rng, *radii), log_uniform(rng, *brightness)
            for centre in rng.uniform(0, shape, (count, 3)):
                radius = size * rng.uniform(0.7, 1.15)
                body = Body.random(centre, radius, directions(rng), dye.to_voxels, rng)
                dye.add_body(body, level * rng.lognormal(0, 0.3), rng.uniform(0, 0.6))
        if self.vessels:
            dye.add_neurons(grow_neurons(anatomy.vessels(rng), shape.tolist(), dye.flatness, rng))

    def _add_rows(self, dye: Dye) -> None:
        rng = dye.rng
        count = rng.poisson(self.rows_per_voxel * np.prod(dye.shape))
        turns = rng.normal(0, rng.uniform(0.15, 0.6), (count, _LONGEST_ROW, 3))
        spacing = rng.uniform(1, 4, (count, 1))
        steps = unit(directions(rng, count)[:, None] + turns.cumsum(1)) * spacing[..., None]
        places = steps.cumsum(1) + rng.normal(0, 0.25, steps.shape) * spacing[..., None]
        places = places * dye.to_voxels + rng.uniform(0, dye.shape, (count, 1, 3)) - MARGIN_VOX
        # Close specks add up, so each of them is fainter.
        peaks = (
            rng.lognormal(0, 0.5, steps.shape[:2]) * rng.uniform(0.6, 1.6, (count, 1)) * spacing / 4
        )
        is_used = np.arange(_LONGEST_ROW) < 3 + rng.exponential(14, (count, 1)) / spacing
        radii = rng.uniform(0.2, 1.1, is_used.sum())
        dye.add_specks(places[is_used], radii, self.speck_brightness * peaks[is_used])

    def _add_crust(self, dye: Dye) -> None:
        """Specks and grains in patches, on a wavy surface that mostly faces the lens."""
        rng = dye.rng
        across = 0 if chance(rng, 0.7) else int(rng.integers(1, 3))
        sides, depth = np.delete(dye.shape, across), dye.shape[across]
        places = rng.uniform(0, sides, (int(log_uniform(rng, 0.02, 0.2) * sides.prod()), 2))
        waves, patches = (
            texture(rng, sides.tolist(), cell)[*places.astype(int).T]
            for cell in (rng.uniform(30, 100), [log_uniform(rng, 3, 20) for _ in sides])
        )
        heights = rng.uniform(MARGIN_VOX, depth - MARGIN_VOX) + rng.uniform(1, 8) * waves
        heights += rng.normal(0, log_uniform(rng, 0.4, 4), len(places))
        kept = patches + 0.6 * rng.normal(size=len(places)) > rng.uniform(-0.3, 1.2)
        centres = np.insert(places, across, heights, 1)[kept] - MARGIN_VOX
        level = min(self.speck_brightness * rng.uniform(1, 4), _BRIGHTEST_CRUST)
        peaks = level * rng.lognormal(0, 0.55, len(centres))
        dye.add_specks(centres, 0.3 + rng.uniform(0.5, 3) * rng.random(len(centres)) ** 3, peaks)

    def _add_membranes(self, dye: Dye) -> None:
        """Thin, patchy sheets where a smooth noise crosses zero. Cut, they look like fibres."""
        rng, cell = dye.rng, log_uniform(dye.rng, 5, 25)
        sheets = np.maximum(1 - np.abs(dye.texture(cell)) * cell / rng.uniform(1, 3), 0)
        patches = np.maximum(dye.texture(rng.uniform(2, 8)) + 0.5, 0)
        dye.values += self.membranes * self.speck_brightness * sheets * patches
