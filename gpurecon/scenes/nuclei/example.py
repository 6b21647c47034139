"""A generated piece of cortex, with channels for nuclei, neurons and vessels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from gpurecon.scenes.microscope.model import Detector, Optics, photograph
from gpurecon.structures.volume import Volume

__all__ = ["cortex"]

_CELLS_PER_UM3 = 2e-4  # 200,000 a mm³: a dense cortex
_VESSEL_RADIUS_UM = 2.5  # a capillary
_AT_VESSEL = 0.12  # of the neurons and glia; the nuclei of these touch a vessel
# The radius in µm, and the brightness.
_KINDS = {"neuron": (4.8, 0.7), "glia": (3.3, 1.3), "perivascular": (3.0, 1.3)}
_BLUR_UM = (0.7, 0.25, 0.25)  # a confocal microscope at 40×
_GLOW = 0.06  # of unstained tissue, which fades with depth too
_BLEED = np.array([[1, 0.03, 0], [0.15, 1, 0.05], [0.05, 0.12, 1]], np.float32)


def cortex(
    shape: Sequence[int] = (60, 200, 200),
    *,
    voxel_um: float = 0.5,
    seed: int = 0,
    neurons: float = 0.55,
) -> tuple[Volume, np.ndarray, pd.DataFrame]:
    """Generate nuclear, neuronal and vessel channels, true labels, and each ``label``'s ``type``.

    Nuclei touch one another and the vessels, have nucleoli and bright chromatin, and fade to half
    with depth. The channels bleed into one another, and have photon noise.

    Parameters
    ----------
    shape
        (z, y, x) in voxels.
    voxel_um
        A voxel's side.
    seed
        Of the random draws.
    neurons
        Their share of the cells.

    Returns
    -------
    A `Volume`, a label array and a data frame.
    """
    rng, extent = np.random.default_rng(seed), np.multiply(shape, voxel_um)
    centrelines = _vessel_centrelines(rng, extent)
    stains, labels = np.zeros((3, *shape), np.float32), np.zeros(shape, np.uint32)
    for point in centrelines:
        box, offsets = _box_around(point, _VESSEL_RADIUS_UM, shape, voxel_um)
        stains[2][box][np.linalg.norm(offsets, axis=-1) < _VESSEL_RADIUS_UM] = 1
    cells = _place_cells(rng, extent, centrelines, neurons)
    for label, (kind, centre, radius) in enumerate(cells, 1):
        box, offsets = _box_around(centre, 1.5 * radius, shape, voxel_um)
        axes = radius * np.exp(rng.permutation([-1, 0, 1]) * rng.uniform(0, 0.18))
        local = offsets @ Rotation.from_quat(rng.normal(size=4)).as_matrix() / axes
        depth, free = np.linalg.norm(local, axis=-1), labels[box] == 0
        inside = (depth < 1) & free
        texture = np.ones(depth.shape)
        for gain in (0.4, 1.7, 1.7, 1.7):  # a nucleolus and three chromocentres
            texture[np.linalg.norm(local - rng.uniform(-0.45, 0.45, 3), axis=-1) < 0.22] = gain
        labels[box][inside] = label
        stains[0][box][inside] = _KINDS[kind][1] * rng.lognormal(0, 0.25) * texture[inside]
        stains[1][box][inside] = 0
        if kind == "neuron":
            stains[1][box][(depth < 1.2) & free] = rng.lognormal(0, 0.25)
    fading = np.geomspace(1, 0.5, shape[0], dtype=np.float32)[:, None, None]
    dye = (np.tensordot(_BLEED, stains, 1) + _GLOW) * fading - _GLOW / 2
    optics = Optics(tuple(np.divide(_BLUR_UM, voxel_um)))
    detector = Detector.counting(240 * voxel_um, background=_GLOW / 2, gain=8, offset=100)
    image = np.stack([photograph(channel, optics, detector, rng) for channel in dye])
    table = pd.DataFrame({"label": np.arange(len(cells)) + 1, "type": [c[0] for c in cells]})
    return Volume(image, (voxel_um,) * 3, None, ("nuclear", "neuronal", "vessel")), labels, table


def _box_around(
    centre: np.ndarray, reach: float, shape: Sequence[int], voxel_um: float
) -> tuple[tuple[slice, ...], np.ndarray]:
    """Return the box within ``reach`` µm of a centre, and its (z, y, x, 3) offsets in µm."""
    low, high = (((centre + r) / voxel_um).astype(int).clip(0, shape) for r in (-reach, reach + 1))
    box = tuple(map(slice, low, high))
    return box, np.moveaxis(np.mgrid[box], 0, -1) * voxel_um - centre


def _vessel_centrelines(rng: np.random.Generator, extent: np.ndarray) -> np.ndarray:
    """Return (n, 3) points in µm along a few gently winding vessels."""
    lines = []
    for _ in range(max(round(extent.prod() / 1.2e5), 1)):
        turn = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.05, 160).cumsum()
        line = 0.6 * np.column_stack([np.full(160, rng.normal(0, 0.1)), np.sin(turn), np.cos(turn)])
        lines.append(rng.uniform(0.2, 0.8, 3) * extent + line.cumsum(0) - line[:80].sum(0))
    return np.concatenate(lines)


def _place_cells(
    rng: np.random.Generator, extent: np.ndarray, centrelines: np.ndarray, neurons: float
) -> list[tuple[str, np.ndarray, float]]:
    """Return each cell's type, centre and radius in µm. One that finds no room is left out."""
    cells: list[tuple[str, np.ndarray, float]] = []
    vessels, centres, radii = KDTree(centrelines), np.zeros((0, 3)), np.zeros(0)
    shares = neurons, (1 - neurons) * 2 / 3, (1 - neurons) / 3
    for kind in rng.choice(list(_KINDS), round(extent.prod() * _CELLS_PER_UM3), p=shares).tolist():
        for _ in range(30):
            radius, direction = _KINDS[kind][0] * rng.lognormal(0, 0.08), rng.normal(size=3)
            direction, centre = direction / np.linalg.norm(direction), rng.random(3) * extent
            if kind == "perivascular":
                centre = rng.choice(centrelines) + direction * (_VESSEL_RADIUS_UM + 0.3 * radius)
            elif rng.random() < _AT_VESSEL:
                centre = rng.choice(centrelines)
                while vessels.query(centre)[0] < _VESSEL_RADIUS_UM + 0.95 * radius:
                    centre = centre + 0.2 * direction
            elif cells and rng.random() < 0.35:
                other = rng.integers(len(cells))
                centre = centres[other] + direction * 0.97 * (radius + radii[other])
            is_clear = vessels.query(centre)[0] > _VESSEL_RADIUS_UM + 0.95 * radius
            is_free = (np.linalg.norm(centres - centre, axis=1) > 0.95 * (radii + radius)).all()
            is_inside = ((centre > 0) & (centre < extent)).all()
            if is_free and is_inside and (is_clear or kind == "perivascular"):
                cells.append((kind, centre, radius))
                centres, radii = np.vstack([centres, centre]), np.append(radii, radius)
                break
    return cells
