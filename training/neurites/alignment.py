"""Laying a user's tracing over its image: its units, and the middles of its neurites.

Targets from tracings that lie a voxel or two off would teach a low, blurred field.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.errors import InputError
from gpurecon.fields.sampling import sample
from gpurecon.graphs.traversal import adjacency, parent_edges, rows_by_label
from gpurecon.io.tracings.swc import read_swc
from gpurecon.structures.boxes import Tile, box_origin, grid_box
from gpurecon.structures.curves import norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)

_ON_SIGNAL = 0.72  # a tracing that has nothing to do with its image scores 0.5
_CLEARLY_BETTER = 0.1  # ten times what the probes differ by chance
_PROBES = 2000  # points along a tracing
_WINDOW = np.argwhere(np.ones((5, 5, 5))) - 2
_ROUNDS = 3  # of the mean shift
_FURTHEST_VOX = 2.5  # more could reach another neurite
_SMOOTHING_PASSES = 4  # along the trees, so that no speck pulls a node aside
_READ_VOX, _READ_MARGIN_VOX = 96, 8


def in_voxels(path: Path, image: Any, volume: Volume, units: str | None) -> Forest:
    """The tracing in voxels. Units that nobody states are those in which it fits its image."""
    forest = read_swc(path)
    if volume.is_plane:
        forest = replace(forest, points=forest.points * (0, 1, 1))
    size, units = volume.full_voxel_size or forest.voxel_size, units or forest.units
    readings = {"voxel": replace(forest, units="voxel")}
    if size is not None:
        readings["um"] = replace(
            forest, units="um", origin=forest.origin or volume.origin
        ).in_units("voxel", size)
    elif units == "um":
        raise InputError(f"{path}: is in µm, but its image has no voxel size; give `voxel_size`")
    if not forest.cable_length:  # a block without neurites teaches what background looks like
        return readings["voxel"]
    fits = {name: _fit(reading, image) for name, reading in readings.items()}
    units = units or max(fits, key=lambda name: fits[name])
    chosen = readings[units]
    others = {f"its units are {name}": fit for name, fit in fits.items() if name != units}
    others.update({cause: _fit(moved, image) for cause, moved in _mishaps(chosen, image.shape)})
    cause = max(others, key=lambda name: others[name])
    explained = others[cause] > max(fits[units] + _CLEARLY_BETTER, _ON_SIGNAL)
    if explained or fits[units] < _ON_SIGNAL:
        hint = f"it would if {cause}" if explained else "check its units and whether it is flipped"
        logger.warning("%s: does not lie on its image's signal; %s", path, hint)
    return chosen


def _mishaps(forest: Forest, shape: Sequence[int]) -> list[tuple[str, Forest]]:
    moved = {"x and y were swapped": forest.points[:, [0, 2, 1]]}
    for axis, name in enumerate(("planes", "rows", "columns")):
        flipped = forest.points.copy()
        flipped[:, axis] = shape[axis] - 1 - flipped[:, axis]
        moved[f"its {name} were flipped"] = flipped
    return [(cause, replace(forest, points=points)) for cause, points in moved.items()]


def _fit(forest: Forest, image: Any) -> float:
    """How often the tracing is brighter than a place eight voxels from it. Outside, it never is."""
    points = forest.sample_cable(max(forest.cable_length / _PROBES, 1.0))[0]
    aside = np.random.default_rng(0).normal(size=points.shape)
    aside[:, 0] *= image.shape[0] > 1
    aside *= 8 / np.linalg.norm(aside, axis=1, keepdims=True)
    on, off = brightness(image, np.vstack([points, points + aside])).reshape(2, -1)
    inside = ((points > -1) & (points < image.shape)).all(1)
    return float(np.mean(inside * ((on > off) + 0.5 * (on == off))))


def brightness(image: Any, points: np.ndarray) -> np.ndarray:
    """The smoothed values of an image, which may be lazy, at (n, 3) points."""
    values = np.zeros(len(points))
    for rows, origin, smooth in _surroundings(image, points):
        values[rows] = sample(smooth, points[rows] - origin)
    return values


def densely(forest: Forest) -> Forest:
    """With further nodes wherever an edge is over one and a half voxels long."""
    extra = np.maximum(forest.edge_lengths().round().astype(np.int64) - 1, 0)
    node, first = np.repeat(np.arange(len(forest)), extra), extra.cumsum() - extra
    place, above = np.arange(len(node)) - first[node], forest.parent[node]
    share = ((place + 1) / (extra[node] + 1))[:, None]
    rows = np.r_[np.arange(len(forest)), node]
    return replace(
        forest,
        points=np.vstack(
            [forest.points, (1 - share) * forest.points[above] + share * forest.points[node]]
        ),
        parent=np.r_[
            np.where(extra > 0, len(forest) + first + extra - 1, forest.parent),
            np.where(place > 0, len(forest) + np.arange(len(node)) - 1, above),
        ],
        radii=np.r_[forest.radii, np.fmin(forest.radii[node], forest.radii[above])],
        types=forest.types[rows],
    )


def centred(forest: Forest, image: Any) -> Forest:
    """With each of its close nodes moved across its neurite towards the brightest line."""
    if not len(forest):
        return forest
    start, edges = forest.points, parent_edges(forest.parent)
    links = adjacency(len(forest), np.vstack([edges, edges[:, ::-1]]))
    steps = np.where(forest.parent[:, None] < 0, 0, start - start[forest.parent])
    along, shifts = unit(steps + links @ steps), np.zeros(start.shape)
    for rows, origin, smooth in _surroundings(image, start):
        points, last = start[rows] - origin, np.subtract(smooth.shape, 1)
        for _ in range(_ROUNDS):
            voxels = ((points + shifts[rows]).round().astype(int)[:, None] + _WINDOW).clip(0, last)
            values = smooth[*np.moveaxis(voxels, 2, 0)]
            weights = (values - np.median(values, axis=1, keepdims=True)).clip(0) ** 2
            shift = (weights[..., None] * (voxels - points[:, None])).sum(1)
            shift /= weights.sum(1, keepdims=True).clip(1e-30)
            shift -= along[rows] * (shift * along[rows]).sum(1, keepdims=True)
            shifts[rows] = shift * _FURTHEST_VOX / norm(shift)[:, None].clip(_FURTHEST_VOX)
    is_inside = ((start > -0.5) & (start < np.subtract(image.shape, 0.5))).all(1)
    shifts *= (is_inside & ~forest.is_soma)[:, None]
    for _ in range(_SMOOTHING_PASSES):
        shifts = (2 * shifts + links @ shifts) / (2 + links.sum(1)[:, None])
    return replace(forest, points=start + shifts)


def _surroundings(image: Any, points: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For each box that holds points: their rows, its origin, and its smoothed voxels."""
    cells = (points.clip(0, np.subtract(image.shape, 1)) // _READ_VOX).astype(np.int64)
    for rows in rows_by_label(np.unique(cells, axis=0, return_inverse=True)[1]):
        core = grid_box(cells[rows[0]], _READ_VOX, image.shape)
        box = Tile.around(core, _READ_MARGIN_VOX, image.shape).outer
        pixels = np.asarray(image[box], np.float32)
        pixels = np.where(np.isfinite(pixels), pixels, np.nan_to_num(np.fmin.reduce(pixels, None)))
        yield rows, box_origin(box), ndimage.gaussian_filter(pixels, 0.8)
