"""What a plane shows besides its neurons: glia, other cells, glowing tissue and debris.

Brightness is measured against a typical neurite. The ranges were set by eye.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpurecon.scenes.cultures.plate import Plate
from gpurecon.scenes.draws import chance, log_uniform, texture


@dataclass(frozen=True)
class Substrate:
    """Each attribute is the brightness of one kind of thing, and 0 where there is none.

    Attributes
    ----------
    clouds, patches
        Glow of the tissue: soft and of all sizes, and with sharp borders.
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
        def maybe(odds: float, low: float, high: float) -> float:
            return log_uniform(rng, low, high) * chance(rng, odds)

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
        """How bright the fine pattern is that could hide a neurite, or be taken for one."""
        return max(0.3 * self.glia, 0.1 * self.clouds, self.speckle)

    def add_to(self, plate: Plate) -> None:
        for name, paint in _PAINTERS.items():
            if brightness := getattr(self, name):
                paint(plate, brightness)


def _clouds(plate: Plate, brightness: float) -> None:
    rng, size = plate.rng, log_uniform(plate.rng, 25, 150)
    fall = rng.uniform(0.35, 0.7)
    logs = sum(fall**n * plate.texture(max(size / 2.5**n, 2)) for n in range(4))
    plate.values += brightness * np.exp(rng.uniform(0.15, 0.55) * logs)


def _patches(plate: Plate, brightness: float) -> None:
    rng = plate.rng
    for _ in range(rng.integers(1, 4)):
        size = log_uniform(rng, 20, 150)
        height = plate.texture(size) + rng.uniform(0, 0.15) * plate.texture(size / 6)
        under = (height - rng.uniform(0, 1.2)) * size
        rim = rng.uniform(0, 0.6) * chance(rng, 0.4) * np.exp(-under.clip(0) / 4)
        plate.values += brightness * rng.uniform(0.4, 1) * (under / 2).clip(0, 1) * (1 + rim)


def _glia(plate: Plate, brightness: float) -> None:
    rng, (height, width) = plate.rng, plate.shape
    for _ in range(rng.integers(1, 4)):
        # Patterns that are drawn out along one direction, and then bent.
        turn, side = rng.uniform(0, np.pi), int(np.hypot(height, width)) + 1
        y, x = np.ogrid[-height / 2 : height / 2, -width / 2 : width / 2]
        along, across = y * np.sin(turn) + x * np.cos(turn), y * np.cos(turn) - x * np.sin(turn)
        across = across + rng.uniform(2, 18) * plate.texture(rng.uniform(70, 160))
        places = np.stack([along / 4 + side / 8, across + side / 2])
        size, stretch = log_uniform(rng, 18, 70), rng.uniform(1, 4)
        cells = (size * stretch / 4, size), (rng.uniform(2, 12), rng.uniform(1.5, 5))
        thickness, fibres = (
            ndimage.map_coordinates(texture(rng, (side // 4, side), c), places, None, 1, "mirror")
            for c in cells
        )
        under = thickness - rng.uniform(-0.3, 0.9)
        sheet = (under * size / 3).clip(0, 1) * (0.5 + 0.6 * under.clip(0))
        grains = rng.uniform(0, 0.5) * plate.texture(rng.uniform(1, 2.5))
        plate.values += 0.6 * brightness * sheet * np.exp(rng.uniform(0.05, 0.3) * fibres + grains)


def _cells(plate: Plate, brightness: float) -> None:
    rng, usual = plate.rng, log_uniform(plate.rng, 5, 20)
    for _ in range(1 + rng.poisson(log_uniform(rng, 0.002, 0.03) * plate.values.size / usual**2)):
        radius, centre = usual * rng.lognormal(0, 0.3), rng.random(2) * plate.shape
        arms = int(rng.choice([0, 1, 2, 2, 3, 5]))
        _cell(plate, centre, radius, arms, brightness * rng.lognormal(0, 0.5))


def _cell(plate: Plate, centre: np.ndarray, radius: float, arms: int, level: float) -> None:
    """A round body, with arms that taper from its own width."""
    rng = plate.rng
    low, high = ((centre + n * radius).astype(int).clip(0, plate.shape) for n in (-6, 6))
    box = tuple(map(slice, low, high))
    y, x = (((a - c) / radius).astype("f4") for a, c in zip(np.ogrid[box], centre, strict=True))
    turn, length = rng.uniform(0, 2 * np.pi), rng.uniform(1, 1.3 if arms != 2 else 1.7)
    radial = np.hypot(
        (y * np.sin(turn) + x * np.cos(turn)) / length,
        (y * np.cos(turn) - x * np.sin(turn)) * length,
    )
    under = 1 - radial
    for arm in range(arms):
        way = turn + 2 * np.pi * arm / arms + rng.normal(0, 0.1 * arms)
        along, across = y * np.sin(way) + x * np.cos(way), y * np.cos(way) - x * np.sin(way)
        reach = rng.uniform(1.6, 6 if arms < 3 else 3)
        width = 0.9 / length * (1 - along / reach).clip(0, 1) ** rng.uniform(0.4, 1.6)
        across = np.abs(across + rng.normal(0, 0.04) * along**2)
        under = np.maximum(under, np.where((along > 0) & (along < reach), width - across, -1))
    content = (under * radius + 0.3).clip(0, 1) * (0.25 + under.clip(0)) ** rng.uniform(0, 0.7)
    content *= 1 - rng.uniform(0, 0.65) * ((0.55 - radial) * radius / 2).clip(0, 1)
    content *= np.exp(rng.uniform(0, 0.2) * texture(rng, radial.shape, rng.uniform(2, 7)))
    plate.values[box] += level * content


def _speckle(plate: Plate, brightness: float) -> None:
    rng = plate.rng
    count = rng.poisson(log_uniform(rng, 2e-3, 4e-2) * plate.values.size)
    centres = rng.random((count, 2)) * plate.shape
    patchy = 0.4 * plate.texture(rng.uniform(10, 50))[*centres.astype(int).T]
    plate.add_specks(centres, 0.7 * brightness * rng.lognormal(patchy, 0.5), rng.uniform(0, 2))


def _specks(plate: Plate, brightness: float) -> None:
    rng = plate.rng
    for radius in (0, rng.uniform(1, 4)):
        count = rng.poisson(log_uniform(rng, 1e-5, 8e-4) * plate.values.size / (1 + radius))
        peaks = brightness * rng.lognormal(0, 0.7, count)
        plate.add_specks(rng.random((count, 2)) * plate.shape, peaks, radius)


def _clumps(plate: Plate, brightness: float) -> None:
    rng = plate.rng
    for centre in rng.random((rng.integers(1, 5), 2)) * plate.shape:
        size = log_uniform(rng, 1.5, 7)
        for place in centre + rng.normal(0, size, (rng.integers(1, 8), 2)):
            if ((place > 0) & (place < plate.shape)).all():
                _cell(plate, place, size * rng.uniform(0.5, 1), 0, brightness * rng.random())


def _rows(plate: Plate, brightness: float) -> None:
    rng, spacing = plate.rng, plate.rng.uniform(8, 25)
    turn, size = rng.uniform(0, np.pi), spacing * rng.uniform(0.15, 0.35)
    along, across = np.array([[np.sin(turn), np.cos(turn)], [np.cos(turn), -np.sin(turn)]])
    steps = np.argwhere(np.ones((int(2 * max(plate.shape) / spacing), rng.integers(1, 6))))
    steps = (steps - steps.mean(0) + rng.normal(0, 0.1, steps.shape)) * (1, 1.8) * spacing
    feet = rng.random(2) * plate.shape + steps @ np.stack([along, across])
    strokes = [across, along + 0.3 * across, 0.3 * across - along][: rng.choice([1, 3])]
    shape = np.concatenate([np.outer(np.arange(0, size, 0.7), way) for way in strokes])
    peaks = 0.3 * brightness * rng.lognormal(0, 0.4, len(feet)).repeat(len(shape))
    plate.add_specks((feet[:, None] + shape).reshape(-1, 2), peaks)


_PAINTERS = {
    "clouds": _clouds,
    "patches": _patches,
    "glia": _glia,
    "cells": _cells,
    "speckle": _speckle,
    "specks": _specks,
    "clumps": _clumps,
    "rows": _rows,
}
