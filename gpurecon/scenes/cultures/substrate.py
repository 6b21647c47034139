"""What a plane shows besides its neurons: glia, other cells, glowing tissue and debris.

Brightness is in units of a typical neurite's peak. The ranges were set by eye.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpurecon.scenes.cultures.plate import Plate
from gpurecon.scenes.draws import chance, log_uniform, texture


@dataclass(frozen=True)
class Substrate:
    """The brightness of each kind of object that is no neuron, or 0 where there is none of it.

    Attributes
    ----------
    clouds, patches
        The tissue's own glow. Clouds are soft and of all sizes, and patches have sharp borders.
    glia
        Flat sheets with fibres and granules in them.
    cells
        Round, spindle-shaped and star-shaped cells that are no neurons.
    speckle, specks, clumps
        Very many faint specks, a few bright ones, and lumps of debris.
    rows
        Regular rows of bristles, as on a larva's skin.
    """

    clouds: float = 0.0
    patches: float = 0.0
    glia: float = 0.0
    cells: float = 0.0
    speckle: float = 0.0
    specks: float = 0.0
    clumps: float = 0.0
    rows: float = 0.0

    @classmethod
    def random(cls, rng: np.random.Generator, is_culture: bool) -> Substrate:
        """Draw the surroundings of a culture, or else those of a neuron in tissue."""

        def maybe(probability: float, low: float, high: float) -> float:
            return log_uniform(rng, low, high) * chance(rng, probability)

        return cls(
            clouds=maybe(0.45, 0.03, 1),
            patches=maybe(0.1 if is_culture else 0.3, 0.03, 0.5),
            glia=maybe(0.45 if is_culture else 0.15, 0.08, 1.2),
            cells=maybe(0.45 if is_culture else 0.2, 0.12, 2),
            speckle=maybe(0.3, 0.05, 0.4),
            specks=maybe(0.6, 0.2, 3),
            clumps=maybe(0.25, 0.5, 10),
            rows=maybe(0 if is_culture else 0.12, 0.1, 0.8),
        )

    @property
    def texture(self) -> float:
        """The brightness of the fine pattern that could hide a neurite, or be taken for one."""
        return max(0.3 * self.glia, 0.1 * self.clouds, self.speckle)

    def add_to(self, plate: Plate) -> None:
        """Paint each kind of object that is present into ``plate``, with its random generator."""
        for name, paint in _PAINTERS.items():
            if brightness := getattr(self, name):
                paint(plate, brightness)


def _paint_clouds(plate: Plate, brightness: float) -> None:
    """Add a soft glow, whose logarithm is the sum of four ever finer and weaker textures."""
    rng = plate.rng
    size = log_uniform(rng, 25, 150)
    decay = rng.uniform(0.35, 0.7)
    log_glow = sum(decay**n * plate.texture(max(size / 2.5**n, 2)) for n in range(4))
    plate.values += brightness * np.exp(rng.uniform(0.15, 0.55) * log_glow)


def _paint_patches(plate: Plate, brightness: float) -> None:
    """Add an even glow wherever a texture exceeds a threshold, sometimes with a bright rim."""
    rng = plate.rng
    for _ in range(rng.integers(1, 4)):
        size = log_uniform(rng, 20, 150)
        height = plate.texture(size) + rng.uniform(0, 0.15) * plate.texture(size / 6)
        depth = (height - rng.uniform(0, 1.2)) * size  # inside the border, roughly in pixels
        rim = rng.uniform(0, 0.6) * chance(rng, 0.4) * np.exp(-depth.clip(0) / 4)
        plate.values += brightness * rng.uniform(0.4, 1) * (depth / 2).clip(0, 1) * (1 + rim)


def _paint_glia(plate: Plate, brightness: float) -> None:
    """Add fibrous sheets, from textures that are stretched along one direction and then bent."""
    rng = plate.rng
    height, width = plate.shape
    diagonal = int(np.hypot(height, width)) + 1
    y, x = np.ogrid[-height / 2 : height / 2, -width / 2 : width / 2]
    # The textures cover the plane at any angle, with one row for every four pixels along it.
    texture_shape = (diagonal // 4, diagonal)
    for _ in range(rng.integers(1, 4)):
        along, across = _rotated(y, x, rng.uniform(0, np.pi))
        across = across + rng.uniform(2, 18) * plate.texture(rng.uniform(70, 160))
        positions = np.stack([along / 4 + diagonal / 8, across + diagonal / 2])
        size = log_uniform(rng, 18, 70)
        sheet_features = (size * rng.uniform(1, 4) / 4, size)
        fibre_features = (rng.uniform(2, 12), rng.uniform(1.5, 5))
        thickness = _sampled(texture(rng, texture_shape, sheet_features), positions)
        fibres = _sampled(texture(rng, texture_shape, fibre_features), positions)

        excess = thickness - rng.uniform(-0.3, 0.9)  # the sheet lies where this is positive
        sheet = (excess * size / 3).clip(0, 1) * (0.5 + 0.6 * excess.clip(0))
        granules = rng.uniform(0, 0.5) * plate.texture(rng.uniform(1, 2.5))
        log_gain = rng.uniform(0.05, 0.3) * fibres + granules
        plate.values += 0.6 * brightness * sheet * np.exp(log_gain)


def _sampled(plane: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return a plane's values at (2, ...) positions, by linear interpolation."""
    return ndimage.map_coordinates(plane, positions, order=1, mode="mirror")


def _rotated(y: np.ndarray, x: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates along and across the direction at ``angle`` from the x axis."""
    return y * np.sin(angle) + x * np.cos(angle), y * np.cos(angle) - x * np.sin(angle)


def _paint_cells(plate: Plate, brightness: float) -> None:
    """Add at least one cell that is no neuron. All are of about one size."""
    rng = plate.rng
    typical_radius = log_uniform(rng, 5, 20)
    mean_count = log_uniform(rng, 0.002, 0.03) * plate.values.size / typical_radius**2
    for _ in range(1 + rng.poisson(mean_count)):
        radius = typical_radius * rng.lognormal(0, 0.3)
        centre = rng.random(2) * plate.shape
        arms = int(rng.choice([0, 1, 2, 2, 3, 5]))
        _paint_cell(plate, centre, radius, arms, brightness * rng.lognormal(0, 0.5))


def _paint_cell(
    plate: Plate, centre: np.ndarray, radius: float, arms: int, brightness: float
) -> None:
    """Add an elliptical body with a darker nucleus, and arms that taper from its own width."""
    rng = plate.rng
    low = (centre - 6 * radius).astype(int).clip(0, plate.shape)  # no arm is longer than 6 radii
    high = (centre + 6 * radius).astype(int).clip(0, plate.shape)
    box = tuple(map(slice, low, high))
    # From here on, lengths are in radii.
    rows, columns = np.ogrid[box]
    y = ((rows - centre[0]) / radius).astype(np.float32)
    x = ((columns - centre[1]) / radius).astype(np.float32)
    angle = rng.uniform(0, 2 * np.pi)
    elongation = rng.uniform(1, 1.3 if arms != 2 else 1.7)
    along, across = _rotated(y, x, angle)
    radial = np.hypot(along / elongation, across * elongation)
    depth = 1 - radial  # inside the outline
    for arm in range(arms):
        along, across = _rotated(y, x, angle + 2 * np.pi * arm / arms + rng.normal(0, 0.1 * arms))
        length = rng.uniform(1.6, 6 if arms < 3 else 3)
        half_width = 0.9 / elongation * (1 - along / length).clip(0, 1) ** rng.uniform(0.4, 1.6)
        from_axis = np.abs(across + rng.normal(0, 0.04) * along**2)  # the axis is a parabola
        depth_in_arm = np.where((along > 0) & (along < length), half_width - from_axis, -1)
        depth = np.maximum(depth, depth_in_arm)

    cover = (depth * radius + 0.3).clip(0, 1)
    content = cover * (0.25 + depth.clip(0)) ** rng.uniform(0, 0.7)
    nucleus = ((0.55 - radial) * radius / 2).clip(0, 1)
    content *= 1 - rng.uniform(0, 0.65) * nucleus
    content *= np.exp(rng.uniform(0, 0.2) * texture(rng, radial.shape, rng.uniform(2, 7)))
    plate.values[box] += brightness * content


def _paint_speckle(plate: Plate, brightness: float) -> None:
    """Add very many faint specks, whose brightness varies from one patch to the next."""
    rng = plate.rng
    count = rng.poisson(log_uniform(rng, 2e-3, 4e-2) * plate.values.size)
    centres = rng.random((count, 2)) * plate.shape
    log_gain = 0.4 * plate.texture(rng.uniform(10, 50))[*centres.astype(int).T]
    plate.add_specks(centres, 0.7 * brightness * rng.lognormal(log_gain, 0.5), rng.uniform(0, 2))


def _paint_specks(plate: Plate, brightness: float) -> None:
    """Add a few bright specks of two sizes: points, and small spots."""
    rng = plate.rng
    for radius in (0, rng.uniform(1, 4)):
        count = rng.poisson(log_uniform(rng, 1e-5, 8e-4) * plate.values.size / (1 + radius))
        peaks = brightness * rng.lognormal(0, 0.7, count)
        plate.add_specks(rng.random((count, 2)) * plate.shape, peaks, radius)


def _paint_clumps(plate: Plate, brightness: float) -> None:
    """Add a few lumps of debris, each a cluster of small round bodies."""
    rng = plate.rng
    for middle in rng.random((rng.integers(1, 5), 2)) * plate.shape:
        size = log_uniform(rng, 1.5, 7)
        for centre in middle + rng.normal(0, size, (rng.integers(1, 8), 2)):
            if ((centre > 0) & (centre < plate.shape)).all():
                radius = size * rng.uniform(0.5, 1)
                _paint_cell(plate, centre, radius, arms=0, brightness=brightness * rng.random())


def _paint_bristles(plate: Plate, brightness: float) -> None:
    """Add a few parallel rows of bristles, each bristle drawn as one stroke or three."""
    rng = plate.rng
    spacing = rng.uniform(8, 25)
    angle = rng.uniform(0, np.pi)
    stroke_length = spacing * rng.uniform(0.15, 0.35)
    along = np.array([np.sin(angle), np.cos(angle)])
    across = np.array([np.cos(angle), -np.sin(angle)])

    per_row = int(2 * max(plate.shape) / spacing)
    grid = np.argwhere(np.ones((per_row, rng.integers(1, 6))))  # (n, 2): place in its row, and row
    offsets = (grid - grid.mean(0) + rng.normal(0, 0.1, grid.shape)) * (1, 1.8) * spacing
    feet = rng.random(2) * plate.shape + offsets @ np.stack([along, across])

    strokes = [across, along + 0.3 * across, 0.3 * across - along][: rng.choice([1, 3])]
    distances = np.arange(0, stroke_length, 0.7)
    bristle = np.concatenate([np.outer(distances, stroke) for stroke in strokes])  # (k, 2) specks
    peaks = 0.3 * brightness * rng.lognormal(0, 0.4, len(feet)).repeat(len(bristle))
    plate.add_specks((feet[:, None] + bristle).reshape(-1, 2), peaks)


# For each attribute of `Substrate`, the function that paints it.
_PAINTERS = {
    "clouds": _paint_clouds,
    "patches": _paint_patches,
    "glia": _paint_glia,
    "cells": _paint_cells,
    "speckle": _paint_speckle,
    "specks": _paint_specks,
    "clumps": _paint_clumps,
    "rows": _paint_bristles,
}
