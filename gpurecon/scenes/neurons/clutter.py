"""What fluoresces in tissue and is no neuron: specks, other cells and vessels.

Brightness is in units of a typical neurite's peak. The ranges were set by eye.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.scenes.draws import chance, directions, log_uniform, smooth_noise, texture
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.dye import Dye
from gpurecon.scenes.neurons.trees import MARGIN_VOX, grow_neurons
from gpurecon.structures.curves import unit

_MOST_SPECKS_IN_ROW = 24
_LONGEST_STREAK_PX = 100
_BRIGHTEST_CRUST = 0.45  # the upper limit of the median brightness of a crust's specks


@dataclass(frozen=True)
class Clutter:
    """How much of each kind of clutter a block holds.

    Attributes
    ----------
    specks_per_voxel, speck_brightness
        The density of single specks, and their median brightness.
    rows_per_voxel
        The density of short, crooked rows of specks, which are no brighter than the single ones.
    streaks_per_voxel, streak_brightness
        The density and the median brightness of faint, smooth streaks, such as tracheae and
        unlabelled fibres that fluoresce by themselves.
    membranes
        The brightness of the outlines of unlabelled cells, relative to a speck's.
    clumps
        The number of small bodies, which are about as bright as a neurite.
    glowing_cells
        The number of large, faint bodies.
    vessels
        Whether there are blood vessels.
    crusts
        The number of surfaces of the tissue on which specks crowd.
    """

    specks_per_voxel: float = 1e-5
    speck_brightness: float = 0.7
    rows_per_voxel: float = 0.0
    membranes: float = 0.0
    clumps: int = 0
    glowing_cells: int = 0
    vessels: bool = False
    crusts: int = 0
    streaks_per_voxel: float = 0.0
    streak_brightness: float = 0.15

    @classmethod
    def random(cls, rng: np.random.Generator, speckled: bool) -> Clutter:
        """Draw the clutter of one block.

        ``speckled`` tissue is full of faint specks, as from autofluorescence or antibodies.
        """
        density_range = (6e-4, 1.2e-2) if speckled else (2e-6, 4e-4)
        brightness_range = (0.06, 0.35) if speckled else (0.1, 1.5)
        return cls(
            specks_per_voxel=log_uniform(rng, *density_range),
            speck_brightness=log_uniform(rng, *brightness_range),
            rows_per_voxel=log_uniform(rng, 1e-4, 1e-3) * (speckled and chance(rng, 0.75)),
            membranes=rng.uniform(0.2, 1.0) * (speckled and chance(rng, 0.5)),
            clumps=int(rng.integers(1, 8)) * chance(rng, 0.3),
            glowing_cells=int(rng.integers(1, 6)) * chance(rng, 0.22),
            vessels=chance(rng, 0.1),
            crusts=int(rng.integers(1, 4)) * (speckled and chance(rng, 0.65)),
        )

    def add_to(self, dye: Dye) -> None:
        """Paint all the clutter into ``dye``, with its random generator."""
        self._add_specks(dye)
        if self.rows_per_voxel:
            self._add_rows(dye)
        if self.streaks_per_voxel:
            self._add_streaks(dye)
        if self.membranes:
            self._add_membranes(dye)
        for _ in range(self.crusts):
            self._add_crust(dye)
        _add_bodies(dye, self.clumps, radius_range=(2, 6), brightness_range=(0.3, 4))
        _add_bodies(dye, self.glowing_cells, radius_range=(4, 16), brightness_range=(0.05, 0.7))
        if self.vessels:
            vessels = anatomy.vessels(dye.rng)
            dye.add_neurons(grow_neurons(vessels, dye.block_shape, dye.flatness, dye.rng))

    def _add_specks(self, dye: Dye) -> None:
        """Scatter single specks, whose brightness varies from one patch of tissue to the next."""
        rng = dye.rng
        count = rng.poisson(self.specks_per_voxel * np.prod(dye.shape))
        centres = rng.uniform(0, dye.shape, (count, 3))
        # The patches are drawn on a grid of every fourth voxel.
        patches = texture(rng, np.floor_divide(dye.shape, 4).tolist(), rng.uniform(2, 8))
        patch_index = np.minimum(centres // 4, np.subtract(patches.shape, 1)).astype(int)
        peaks = self.speck_brightness * rng.lognormal(0.3 * patches[*patch_index.T], 0.6)
        radii = rng.uniform(0.3, 1.3, count) ** 2
        dye.add_specks(centres - MARGIN_VOX, radii, peaks)

    def _add_rows(self, dye: Dye) -> None:
        """Add specks along short random walks, which resemble pieces of beaded axons."""
        rng = dye.rng
        count = rng.poisson(self.rows_per_voxel * np.prod(dye.shape))
        # Every row is walked to the full length, as (rows, specks, 3), and then cut short.
        turns = rng.normal(0, rng.uniform(0.15, 0.6), (count, _MOST_SPECKS_IN_ROW, 3))
        spacing = rng.uniform(1, 4, (count, 1))
        steps = unit(directions(rng, count)[:, None] + turns.cumsum(1)) * spacing[..., None]
        offsets = steps.cumsum(1) + rng.normal(0, 0.25, steps.shape) * spacing[..., None]
        starts = rng.uniform(0, dye.shape, (count, 1, 3))
        centres = offsets * dye.to_voxels + starts - MARGIN_VOX

        speck_gains = rng.lognormal(0, 0.5, steps.shape[:2])
        row_gains = rng.uniform(0.6, 1.6, (count, 1))
        peaks = speck_gains * row_gains * spacing / 4  # close specks add up, so each is fainter
        specks_in_row = 3 + rng.exponential(14, (count, 1)) / spacing
        is_used = np.arange(_MOST_SPECKS_IN_ROW) < specks_in_row
        radii = rng.uniform(0.2, 1.1, is_used.sum())
        dye.add_specks(centres[is_used], radii, self.speck_brightness * peaks[is_used])

    def _add_streaks(self, dye: Dye) -> None:
        """Add faint, gently curved lines that fade in and out. Many of them may be parallel."""
        rng = dye.rng
        count = rng.poisson(self.streaks_per_voxel * np.prod(dye.shape))
        common_heading = rng.uniform(0, 3) * chance(rng, 0.5) * directions(rng)
        headings = unit(directions(rng, count) + common_heading)
        # Every streak is walked to the full length, as (streaks, steps, 3), and then cut short.
        turns = rng.normal(0, log_uniform(rng, 0.03, 0.2), (count, _LONGEST_STREAK_PX, 3))
        offsets = unit(headings[:, None] + turns.cumsum(1)).cumsum(1)
        centres = offsets * dye.to_voxels + rng.uniform(0, dye.shape, (count, 1, 3)) - MARGIN_VOX

        lengths = 8 + rng.exponential(log_uniform(rng, 10, 60), (count, 1))
        is_used = np.arange(_LONGEST_STREAK_PX) < lengths
        fading = rng.uniform(0.2, 0.7) * smooth_noise(rng, (_LONGEST_STREAK_PX, count), 3).T
        peaks = self.streak_brightness * rng.lognormal(0, 0.3, (count, 1)) * np.exp(fading)
        radii = np.broadcast_to(rng.uniform(0.3, 1.8, (count, 1)), is_used.shape)
        # Specks that are a pixel apart overlap, and a line of them peaks this much higher than one.
        overlap = np.sqrt(2 * np.pi * (dye.variances[1] + radii**2 / 5))
        dye.add_specks(centres[is_used], radii[is_used], (peaks / overlap)[is_used])

    def _add_crust(self, dye: Dye) -> None:
        """Add patches of specks on a wavy surface, which most often faces the lens."""
        rng = dye.rng
        normal_axis = 0 if chance(rng, 0.7) else int(rng.integers(1, 3))
        sides = np.delete(dye.shape, normal_axis)
        count = int(log_uniform(rng, 0.02, 0.2) * sides.prod())
        places = rng.uniform(0, sides, (count, 2))  # along the two other axes
        pixels = tuple(places.astype(int).T)
        wave_vox = rng.uniform(30, 100)
        patch_vox = [log_uniform(rng, 3, 20) for _ in sides]
        waves = texture(rng, sides.tolist(), wave_vox)[pixels]
        patches = texture(rng, sides.tolist(), patch_vox)[pixels]

        mean_height = rng.uniform(MARGIN_VOX, dye.shape[normal_axis] - MARGIN_VOX)
        heights = mean_height + rng.uniform(1, 8) * waves
        heights += rng.normal(0, log_uniform(rng, 0.4, 4), count)
        is_in_patch = patches + 0.6 * rng.normal(size=count) > rng.uniform(-0.3, 1.2)
        centres = np.insert(places, normal_axis, heights, 1)[is_in_patch] - MARGIN_VOX

        brightness = min(self.speck_brightness * rng.uniform(1, 4), _BRIGHTEST_CRUST)
        peaks = brightness * rng.lognormal(0, 0.55, len(centres))
        radii = 0.3 + rng.uniform(0.5, 3) * rng.random(len(centres)) ** 3  # most are small
        dye.add_specks(centres, radii, peaks)

    def _add_membranes(self, dye: Dye) -> None:
        """Add thin, patchy sheets where a smooth noise crosses zero. Cut, they look like fibres."""
        rng = dye.rng
        feature_vox = log_uniform(rng, 5, 25)
        distance = np.abs(dye.texture(feature_vox)) * feature_vox  # from a zero crossing, roughly
        sheets = np.maximum(1 - distance / rng.uniform(1, 3), 0)
        patches = np.maximum(dye.texture(rng.uniform(2, 8)) + 0.5, 0)
        dye.values += self.membranes * self.speck_brightness * sheets * patches


def _add_bodies(
    dye: Dye, count: int, radius_range: tuple[float, float], brightness_range: tuple[float, float]
) -> None:
    """Add ``count`` bodies without neurites, all of about one radius and brightness."""
    rng = dye.rng
    typical_radius = log_uniform(rng, *radius_range)
    typical_brightness = log_uniform(rng, *brightness_range)
    for centre in rng.uniform(0, dye.block_shape, (count, 3)):
        radius = typical_radius * rng.uniform(0.7, 1.15)
        body = Body.random(centre, radius, directions(rng), dye.to_voxels, rng)
        dye.add_body(body, typical_brightness * rng.lognormal(0, 0.3), rng.uniform(0, 0.6))
