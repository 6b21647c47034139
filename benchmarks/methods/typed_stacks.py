"""Images of real neurons with known types, as sparse Zarr stores. Nothing is trained on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from scipy import ndimage
from scipy.spatial import KDTree

import gpurecon
from benchmarks.scorers.brain import CHUNK, Brain
from gpurecon.graphs.traversal import sum_beyond, sum_to_root
from gpurecon.structures.boxes import grid_box
from gpurecon.structures.trees import AXON_TYPE

TAPERED_VOXEL_UM = (1.0, 0.5, 0.5)
_SOMA_UM, _THINNEST_UM, _THICKEST_UM = 7.0, 0.25, 2.0  # radii, as in `scorers/cells.py`
_AXON_WITHIN_UM = 350  # of the soma
_RIM = 6  # voxels around a chunk from which the blur reaches into it


def in_brain(path: Path, store: Path, within_um: float = np.inf) -> gpurecon.Forest:
    """Write the chunks of `Brain` that one neuron touches, and return it. A voxel is 1 µm.

    Only those that it touches ``within_um`` of its soma are written.
    """
    brain = Brain([path])
    gold = replace(gpurecon.read_swc(path), points=brain.neurons[path.stem].points)
    distance = np.linalg.norm(gold.points - gold.points[gold.roots[0]], axis=1)
    _write_chunks(gold.select(distance < within_um), store, partial(brain.chunk, 0))
    return gold


def with_tapering_trunks(path: Path, store: Path) -> gpurecon.Forest:
    """Write an image of a neuron near its soma, and return what it shows, in voxels.

    A dendrite is the thicker the more dendrite lies beyond it, and the axon is thin.
    """
    cell = gpurecon.read_swc(path)
    distance = np.linalg.norm(cell.points - cell.points[cell.roots[0]], axis=1)
    is_far_axon = (cell.types == AXON_TYPE) & (distance > _AXON_WITHIN_UM)
    cell = cell.select(sum_to_root(cell.parent, is_far_axon) == 0)
    beyond = sum_beyond(cell.parent, cell.edge_lengths() * (cell.types != AXON_TYPE))
    radii = np.clip(0.03 * np.sqrt(beyond), _THINNEST_UM, _THICKEST_UM)
    cell = replace(cell, points=cell.points - cell.points.min(0) + CHUNK / 2)
    centres, _, node = cell.sample_cable(_THINNEST_UM)
    balls = np.vstack(
        [np.column_stack([centres, radii[node]]), [*cell.points[cell.roots[0]], _SOMA_UM]]
    )
    gold = replace(cell, points=cell.points / TAPERED_VOXEL_UM)
    _write_chunks(gold, store, partial(_chunk_of_balls, balls))
    return gold


def _chunk_of_balls(balls: np.ndarray, place: Sequence[int]) -> np.ndarray:
    """Return a chunk of the blurred, noisy image of (n, 4) balls: centres and radii in µm."""
    side, voxel = CHUNK + 2 * _RIM, np.array(TAPERED_VOXEL_UM)
    corner = np.multiply(place, CHUNK) - _RIM
    from_middle = np.abs(balls[:, :3] - (corner + side / 2) * voxel)
    dye = np.zeros((side,) * 3, np.float32)
    for ball in balls[(from_middle < side / 2 * voxel + balls[:, 3:]).all(1)]:
        centre, reach = ball[:3] / voxel - corner, ball[3] / voxel + 1
        low, high = np.clip([centre - reach, centre + reach + 1], 0, side).astype(int)
        box = tuple(map(slice, low, high))
        z, y, x = (np.abs(axis - at) for axis, at in zip(np.ogrid[box], centre, strict=True))
        # In pixels. A plane gathers its whole depth, which is two pixels.
        distance = np.sqrt(np.maximum(2 * z - 0.5, 0) ** 2 + y**2 + x**2)
        dye[box] = np.maximum(dye[box], np.clip(0.5 + ball[3] / voxel[2] - distance, 0, 1))
    light = ndimage.gaussian_filter(dye, 0.7)[(slice(_RIM, -_RIM),) * 3]
    return np.random.default_rng(list(place)).poisson(20 + 600 * light)


def _write_chunks(
    gold: gpurecon.Forest, store: Path, render: Callable[[Sequence[int]], np.ndarray]
) -> None:
    """Write each chunk that comes within 16 voxels of a soma, or within 6 of the cable."""
    corners = 2 * np.argwhere(np.ones((2, 2, 2))) - 1  # (8, 3), of a cube around the origin
    near = np.vstack(
        [
            (gold.sample_cable(2)[0][:, None] + 6 * corners).reshape(-1, 3),
            gold.points[gold.roots[0]] + 16 * corners,
        ]
    )
    places = np.unique(near // CHUNK, axis=0).astype(int)
    shape = tuple(int(side) for side in (places.max(0) + 1) * CHUNK)
    image = zarr.create_array(store, shape=shape, chunks=(CHUNK,) * 3, dtype="u2")
    for place in places:
        image[grid_box(place, CHUNK, shape)] = render(place.tolist())


def cable_by_type(gold: gpurecon.Forest, traced: gpurecon.Forest) -> np.ndarray:
    """Return the (5, 5) traced cable within 3 voxels of the gold, by true and by given type."""
    points, _, node = gold.sample_cable(0.5)
    distance, nearest = KDTree(points).query(traced.points)
    cable = np.zeros((5, 5))
    lengths = traced.edge_lengths() * (distance < 3)
    np.add.at(cable, (gold.types[node[nearest]], traced.types), lengths)
    return cable
