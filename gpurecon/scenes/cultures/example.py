"""Cultured neurons, seen from above."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.scenes.microscope.model import Detector, Optics, photograph
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE
from gpurecon.structures.volume import Volume

__all__ = ["culture"]

_PIXEL_UM = 0.28  # NeuroTreeTracer's
_DARK, _WHITE = 1e-3, 2000  # the light of nothing, and the grey value of a soma
_STAMP = np.mgrid[-7:8, -7:8].reshape(2, -1).T


def culture(
    shape: Sequence[int] = (512, 512), *, neurons: int = 4, seed: int = 0, varied: bool = False
) -> tuple[Volume, Forest, np.ndarray]:
    """A uint16 image, its true trees in pixels, and its true mask.

    Channel 0 shows whole neurons, and channel 1 a marker of each axon's initial segment. With
    ``varied``, girth, faint fibres, glia, blur, noise and saturation are drawn at random too.

    Parameters
    ----------
    shape
        (y, x) in pixels.
    neurons
        How many.
    seed
        Of the random draws.
    varied
        Whether to draw the conditions too.

    Returns
    -------
    A `Volume`, a `Forest` and a (y, x) array.
    """
    rng = np.random.default_rng(seed)
    light, marker, nodes = np.zeros(shape), np.zeros(shape), list[Any]()
    (y, x), girth = np.indices(shape), rng.uniform(0.8, 1.8) if varied else 1
    for centre in _soma_places(rng, shape, neurons):
        radius, gain, tilt = (
            girth * rng.uniform(15, 22),
            rng.lognormal(0, 0.2),
            rng.uniform(0, np.pi),
        )
        turned = ((x - centre[1]) + 1j * (y - centre[0])) * np.exp(-1j * tilt)
        depth = np.hypot(turned.real / 1.15, turned.imag * 1.15) / radius
        light = np.maximum(
            light, gain * (depth < 1) * np.where(depth < 0.6, rng.uniform(0.5, 1), 1)
        )
        root, count = len(nodes), rng.integers(3, 6)
        nodes.append((*centre, radius, gain, 0, SOMA_TYPE, -1))
        for number in range(count):
            heading = tilt + 2 * np.pi * (number + rng.uniform(-0.3, 0.3)) / count
            start = centre + 0.8 * radius * np.array([np.sin(heading), np.cos(heading)])
            kind = DENDRITE_TYPE if number else AXON_TYPE
            stem = (
                *start,
                girth * rng.uniform(2, 3.6),
                gain * rng.lognormal(0, 0.2),
                0,
                kind,
                root,
            )
            _grow(rng, nodes, stem, heading, int(rng.uniform(100, 260)), shape)
    table = np.array(nodes, float).reshape(-1, 7)
    cable = table[table[:, 5] != SOMA_TYPE]
    _paint(light, cable, cable[:, 3])
    bell = np.exp(-0.5 * ((cable[:, 4] - 40) / 14) ** 2) * (cable[:, 5] == AXON_TYPE)
    _paint(marker, cable, 0.2 + bell)
    mask = ndimage.gaussian_filter((light > 0.05) * 1.0, 1) > 0.3
    image = np.stack([_record(rng, plane, varied) for plane in (light, marker)])
    points = np.column_stack([np.zeros(len(table)), table[:, :2]])
    forest = Forest(points, table[:, 6], table[:, 2], table[:, 5], "voxel")
    return Volume(image[:, None], (None, _PIXEL_UM, _PIXEL_UM)), forest, mask


def _soma_places(rng: np.random.Generator, shape: Sequence[int], count: int) -> list[np.ndarray]:
    places: list[np.ndarray] = []
    for place in rng.uniform(0.1, 0.9, (50 * count, 2)) * shape:
        if len(places) < count and all(np.hypot(*(place - other)) > 80 for other in places):
            places.append(place)
    return places


def _grow(
    rng: np.random.Generator,
    nodes: list[Any],
    stem: tuple[Any, ...],
    heading: float,
    length: int,
    shape: Sequence[int],
) -> None:
    """Append rows of y, x, radius, brightness, arc length, type and parent, a pixel apart."""
    y, x, radius, gain, arc, kind, parent = stem
    headings = heading + ndimage.gaussian_filter1d(rng.normal(0, 0.055, length), 6).cumsum()
    first = len(nodes)
    for step, angle in enumerate(headings):
        y, x, taper = y + np.sin(angle), x + np.cos(angle), 1 - 0.55 * step / length
        if not (0 <= y <= shape[0] - 1 and 0 <= x <= shape[1] - 1):
            break
        nodes.append((y, x, max(radius * taper, 0.9), gain * taper**0.7, arc + step, kind, parent))
        parent = len(nodes) - 1
    for step in range(25, len(nodes) - first - 30):
        if length > 90 and rng.random() < 1 / 150:
            y, x, radius, gain, arc, kind, _ = nodes[first + step]
            turn = rng.choice([-1, 1]) * rng.uniform(0.5, 1.1)
            twig = (y, x, 0.75 * radius, 0.85 * gain, arc, kind, first + step)
            _grow(rng, nodes, twig, headings[step] + turn, int(rng.uniform(35, 90)), shape)


def _paint(light: np.ndarray, cable: np.ndarray, values: np.ndarray) -> None:
    pixels = cable[:, None, :2].round().astype(int) + _STAMP
    cover = (cable[:, 2:3] + 0.5 - np.linalg.norm(pixels - cable[:, None, :2], axis=2)).clip(0, 1)
    inside = ((pixels >= 0) & (pixels < light.shape)).all(2) & (cover > 0)
    np.maximum.at(light, tuple(pixels[inside].T), (cover * values[:, None])[inside])


def _record(rng: np.random.Generator, light: np.ndarray, varied: bool) -> np.ndarray:
    def clouds(width: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.normal(size=np.add(light.shape, 3) // 4), width / 4)
        return ndimage.zoom(field / field.std(), 4, order=1)[: len(light), : light.shape[1]]

    ground, blur, photons, top = 0.06 * np.exp(0.3 * clouds(60)), 0.8, 60.0, np.inf
    if varied:
        fibres, nodes = np.zeros(light.shape), list[Any]()
        for _ in range(rng.integers(1, 60)):
            stem = (*rng.random(2) * (len(light) - 1), 1, rng.uniform(0.03, 0.2), 0, 0, -1)
            _grow(rng, nodes, stem, rng.uniform(0, 7), 200, light.shape)
        cable = np.array(nodes, float).reshape(-1, 7)
        _paint(fibres, cable, cable[:, 3])
        glia = rng.uniform(0, 0.1) * clouds(rng.uniform(10, 40)).clip(0)
        ground = rng.uniform(0, 2) * ground + glia + fibres
        light = light * np.exp(rng.uniform(0, 0.25) * clouds(5))
        blur, photons = rng.uniform(0.6, 1.4), np.exp(rng.uniform(np.log(6), np.log(200)))
        top = rng.uniform(0.6, 4)
    detector = Detector.counting(photons, _DARK, gain=_WHITE / photons, offset=20)
    image = photograph((light + ground)[None], Optics((0.1, blur, blur)), detector, rng)[0]
    return np.minimum(image, 20 + _WHITE * top).astype(np.uint16)
