"""A simple culture of neurons with a marker of their axons, for the docs and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpurecon.scenes.microscope.model import Detector, Optics, photograph
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE
from gpurecon.structures.volume import Volume

__all__ = ["culture"]

_PIXEL_UM = 0.28  # as in the images of NeuroTreeTracer
_DARK = 1e-3  # the detector's own background intensity, where a soma's is about 1
_SOMA_GREY = 2000  # the grey values that an intensity of 1 adds
_OFFSET_GREY = 20  # the grey value of no intensity
_NEIGHBOURS = np.mgrid[-7:8, -7:8].reshape(2, -1).T  # (k, 2) offsets that cover the thickest node


class _Node(NamedTuple):
    """A soma, or a point on a neurite. Lengths are in pixels."""

    y: float
    x: float
    radius: float
    brightness: float
    arc: float  # the path length from the start of its stem
    swc_type: int
    parent: int  # a row in the list of nodes, or -1


def culture(
    shape: Sequence[int] = (512, 512), *, neurons: int = 4, seed: int = 0, varied: bool = False
) -> tuple[Volume, Forest, np.ndarray]:
    """Generate an image of cultured neurons, with its true trees and its true mask.

    Channel 0 shows whole neurons, and channel 1 a marker of each axon's initial segment.

    Parameters
    ----------
    shape
        (y, x) in pixels.
    neurons
        The number of neurons. There are fewer if their somas do not fit 80 pixels apart.
    seed
        Fixes the image.
    varied
        Draw the neurons' thickness, faint fibres, glia, blur, noise and saturation at random too.

    Returns
    -------
    A uint16 `Volume`, a `Forest` in pixels, and a boolean (y, x) mask.
    """
    rng = np.random.default_rng(seed)
    thickness = rng.uniform(0.8, 1.8) if varied else 1
    dye = np.zeros(shape)
    nodes: list[_Node] = []
    for centre in _soma_centres(rng, shape, neurons):
        _add_neuron(rng, dye, nodes, centre, thickness)

    cable = [node for node in nodes if node.swc_type != SOMA_TYPE]
    _paint_discs(dye, cable, _column(cable, "brightness"))
    # The marker is faint in all neurites, and peaks 40 pixels along each axon.
    is_axon = _column(cable, "swc_type") == AXON_TYPE
    initial_segment = np.exp(-0.5 * ((_column(cable, "arc") - 40) / 14) ** 2) * is_axon
    marker = np.zeros(shape)
    _paint_discs(marker, cable, 0.2 + initial_segment)

    mask = ndimage.gaussian_filter((dye > 0.05) * 1.0, 1) > 0.3
    image = np.stack([_image_channel(rng, channel, varied) for channel in (dye, marker)])
    points = np.column_stack([np.zeros(len(nodes)), _column(nodes, "y"), _column(nodes, "x")])
    parent, radii, types = (_column(nodes, name) for name in ("parent", "radius", "swc_type"))
    forest = Forest(points, parent, radii, types, "voxel")
    return Volume(image[:, None], (None, _PIXEL_UM, _PIXEL_UM)), forest, mask


def _column(nodes: list[_Node], name: str) -> np.ndarray:
    return np.array([getattr(node, name) for node in nodes], float)


def _soma_centres(rng: np.random.Generator, shape: Sequence[int], count: int) -> list[np.ndarray]:
    """Draw up to ``count`` (y, x) centres that are more than 80 pixels apart."""
    centres: list[np.ndarray] = []
    for centre in rng.uniform(0.1, 0.9, (50 * count, 2)) * shape:
        if len(centres) < count and all(np.hypot(*(centre - other)) > 80 for other in centres):
            centres.append(centre)
    return centres


def _add_neuron(
    rng: np.random.Generator,
    dye: np.ndarray,
    nodes: list[_Node],
    centre: np.ndarray,
    thickness: float,
) -> None:
    """Paint an elliptical soma into ``dye``, and append it, its axon and dendrites to ``nodes``."""
    radius = thickness * rng.uniform(15, 22)
    brightness = rng.lognormal(0, 0.2)
    tilt = rng.uniform(0, np.pi)
    y, x = np.ogrid[: dye.shape[0], : dye.shape[1]]
    rotated = ((x - centre[1]) + 1j * (y - centre[0])) * np.exp(-1j * tilt)  # as complex numbers
    radial = np.hypot(rotated.real / 1.15, rotated.imag * 1.15) / radius  # 1 on the outline
    nucleus_gain = np.where(radial < 0.6, rng.uniform(0.5, 1), 1)
    np.maximum(dye, brightness * (radial < 1) * nucleus_gain, out=dye)

    soma_row = len(nodes)
    nodes.append(_Node(centre[0], centre[1], radius, brightness, 0, SOMA_TYPE, -1))
    stem_count = rng.integers(3, 6)
    for number in range(stem_count):
        heading = tilt + 2 * np.pi * (number + rng.uniform(-0.3, 0.3)) / stem_count
        stem = _Node(
            y=centre[0] + 0.8 * radius * np.sin(heading),
            x=centre[1] + 0.8 * radius * np.cos(heading),
            radius=thickness * rng.uniform(2, 3.6),
            brightness=brightness * rng.lognormal(0, 0.2),
            arc=0,
            swc_type=DENDRITE_TYPE if number else AXON_TYPE,
            parent=soma_row,
        )
        _grow_neurite(rng, nodes, stem, heading, int(rng.uniform(100, 260)), dye.shape)


def _grow_neurite(
    rng: np.random.Generator,
    nodes: list[_Node],
    start: _Node,
    heading: float,
    length: int,
    shape: Sequence[int],
) -> None:
    """Append the nodes, a pixel apart, of a tapering neurite and of its side branches.

    It leaves ``start`` at the angle ``heading``, and ends after ``length`` or at the image's edge.
    """
    headings = heading + ndimage.gaussian_filter1d(rng.normal(0, 0.055, length), 6).cumsum()
    first_row = len(nodes)
    y, x, parent = start.y, start.x, start.parent
    for step, angle in enumerate(headings):
        y, x = y + np.sin(angle), x + np.cos(angle)
        if not (0 <= y <= shape[0] - 1 and 0 <= x <= shape[1] - 1):
            break
        taper = 1 - 0.55 * step / length
        radius = max(start.radius * taper, 0.9)
        brightness = start.brightness * taper**0.7
        nodes.append(_Node(y, x, radius, brightness, start.arc + step, start.swc_type, parent))
        parent = len(nodes) - 1

    for step in range(25, len(nodes) - first_row - 30):
        if length > 90 and rng.random() < 1 / 150:  # side branches are too short to fork again
            row = first_row + step
            fork = nodes[row]
            turn = rng.choice([-1, 1]) * rng.uniform(0.5, 1.1)
            branch = fork._replace(
                radius=0.75 * fork.radius, brightness=0.85 * fork.brightness, parent=row
            )
            branch_length = int(rng.uniform(35, 90))
            _grow_neurite(rng, nodes, branch, headings[step] + turn, branch_length, shape)


def _paint_discs(dye: np.ndarray, nodes: list[_Node], values: np.ndarray) -> None:
    """Raise ``dye`` to each of the (n,) ``values`` in an anti-aliased disc around its node."""
    centres = np.column_stack([_column(nodes, "y"), _column(nodes, "x")])[:, None]  # (n, 1, 2)
    pixels = centres.round().astype(int) + _NEIGHBOURS  # (n, k, 2)
    distances = np.linalg.norm(pixels - centres, axis=2)
    cover = (_column(nodes, "radius")[:, None] + 0.5 - distances).clip(0, 1)
    is_painted = ((pixels >= 0) & (pixels < dye.shape)).all(2) & (cover > 0)
    np.maximum.at(dye, tuple(pixels[is_painted].T), (cover * values[:, None])[is_painted])


def _image_channel(rng: np.random.Generator, dye: np.ndarray, varied: bool) -> np.ndarray:
    """Return the uint16 image of one channel's (y, x) ``dye``, on an uneven background."""
    background = 0.06 * np.exp(0.3 * _clouds(rng, dye.shape, 60))
    blur, photons, saturation = 0.8, 60.0, np.inf
    if varied:
        fibres = _faint_fibres(rng, dye.shape)
        glia = rng.uniform(0, 0.1) * _clouds(rng, dye.shape, rng.uniform(10, 40)).clip(0)
        background = rng.uniform(0, 2) * background + glia + fibres
        dye = dye * np.exp(rng.uniform(0, 0.25) * _clouds(rng, dye.shape, 5))
        blur = rng.uniform(0.6, 1.4)
        photons = np.exp(rng.uniform(np.log(6), np.log(200)))
        saturation = rng.uniform(0.6, 4)
    detector = Detector.counting(photons, _DARK, gain=_SOMA_GREY / photons, offset=_OFFSET_GREY)
    image = photograph((dye + background)[None], Optics((0.1, blur, blur)), detector, rng)[0]
    return np.minimum(image, _OFFSET_GREY + _SOMA_GREY * saturation).astype(np.uint16)


def _clouds(rng: np.random.Generator, shape: Sequence[int], sigma_px: float) -> np.ndarray:
    """Draw smooth (y, x) noise of standard deviation 1. It is made at a quarter of the size."""
    coarse = ndimage.gaussian_filter(rng.normal(size=np.add(shape, 3) // 4), sigma_px / 4)
    return ndimage.zoom(coarse / coarse.std(), 4, order=1)[: shape[0], : shape[1]]


def _faint_fibres(rng: np.random.Generator, shape: Sequence[int]) -> np.ndarray:
    """Draw the (y, x) dye of faint fibres, which are no part of the true tracing."""
    nodes: list[_Node] = []
    for _ in range(rng.integers(1, 60)):
        y, x = rng.random(2) * (shape[0] - 1)
        start = _Node(y, x, 1, brightness=rng.uniform(0.03, 0.2), arc=0, swc_type=0, parent=-1)
        _grow_neurite(rng, nodes, start, rng.uniform(0, 7), 200, shape)
    fibres = np.zeros(shape)
    _paint_discs(fibres, nodes, _column(nodes, "brightness"))
    return fibres
