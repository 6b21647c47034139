"""Aligning a user's tracing with its image: `read_in_voxels`, `subdivide`, `centre_on_neurites`.

Targets from tracings that lie a voxel or two off would train a low, blurred field.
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
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import adjacency, parent_edges
from gpurecon.io.tracings.swc import read_swc
from gpurecon.runtime.limits import check_tracing_fits
from gpurecon.structures.boxes import Tile, box_origin, grid_box
from gpurecon.structures.curves import norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)

# For `_agreement`, which is 0.5 for a tracing that has nothing to do with its image.
_MIN_AGREEMENT = 0.72
_CLEARLY_BETTER = 0.1  # about ten times its standard error
_PROBES = 2000  # about so many points along the tracing are tested
_PROBE_OFFSET_VOX = 8

# For `centre_on_neurites`.
_WINDOW = np.argwhere(np.ones((5, 5, 5))) - 2  # (125, 3) offsets of the voxels around a node
_MEAN_SHIFT_ROUNDS = 3
_MAX_SHIFT_VOX = 2.5  # a longer shift could reach another neurite
_SMOOTHING_PASSES = 4  # along the trees, so that no speck pulls a node aside

# The image may be larger than memory, so it is read in tiles.
_TILE_VOX = 96
_TILE_MARGIN_VOX = 8
_IMAGE_SIGMA_VOX = 0.8


def read_in_voxels(
    path: Path, image: Any, volume: Volume, units: str | None, forest: Forest | None = None
) -> Forest:
    """Read an SWC file in the voxels of its image, and warn if it does not lie on the signal.

    ``image`` is the traced channel of ``volume``, with bright neurites. If neither ``units`` nor
    the file states the units, those in which the tracing agrees best with the image are taken.
    A ``forest`` in memory takes the file's place, and ``path`` is then only its name in messages.
    """
    forest = read_swc(path) if forest is None else forest
    if volume.is_plane:
        forest = replace(forest, points=forest.points * (0, 1, 1))
    voxel_size = volume.full_voxel_size or forest.voxel_size
    units = units or forest.units
    # The tracing in voxels, for each of the units that the file might have.
    by_units = {"voxel": replace(forest, units="voxel")}
    if voxel_size is not None:
        in_um = replace(forest, units="um", origin=volume.origin_for(forest))
        by_units["um"] = in_um.in_units("voxel", voxel_size)
    elif units == "um":
        raise InputError(f"{path}: is in µm, but its image has no voxel size; give `voxel_size`")
    if not forest.cable_length:  # an image without neurites is an example of background
        return by_units["voxel"]

    agreements = {name: _agreement(reading, image) for name, reading in by_units.items()}
    units = units or max(agreements, key=lambda name: agreements[name])
    check_tracing_fits(str(path), by_units[units].edge_lengths(), image.shape)
    agreement = agreements.pop(units)
    alternatives = {f"its units are {name}": value for name, value in agreements.items()}
    for cause, moved in _with_axes_mixed_up(by_units[units], image.shape).items():
        alternatives[cause] = _agreement(moved, image)
    cause = max(alternatives, key=lambda name: alternatives[name])
    is_explained = alternatives[cause] > max(agreement + _CLEARLY_BETTER, _MIN_AGREEMENT)
    if is_explained or agreement < _MIN_AGREEMENT:
        hint = (
            f"it would if {cause}" if is_explained else "check its units and whether it is flipped"
        )
        logger.warning("%s: does not lie on its image's signal; %s", path, hint)
    return by_units[units]


def _with_axes_mixed_up(forest: Forest, shape: Sequence[int]) -> dict[str, Forest]:
    """Return the forest with x and y swapped and with each axis flipped, by a description."""
    variants = {"x and y were swapped": forest.points[:, [0, 2, 1]]}
    for axis, name in enumerate(("planes", "rows", "columns")):
        flipped = forest.points.copy()
        flipped[:, axis] = shape[axis] - 1 - flipped[:, axis]
        variants[f"its {name} were flipped"] = flipped
    return {cause: replace(forest, points=points) for cause, points in variants.items()}


def _agreement(forest: Forest, image: Any) -> float:
    """Return the share of a tracing at which the image is brighter than at a random place nearby.

    A tie counts for half, and a point outside the image counts as not brighter.
    """
    points = forest.sample_cable(max(forest.cable_length / _PROBES, 1.0))[0]
    offsets = np.random.default_rng(0).normal(size=points.shape)
    offsets[:, 0] *= image.shape[0] > 1  # in a plane they stay in it
    offsets *= _PROBE_OFFSET_VOX / np.linalg.norm(offsets, axis=1, keepdims=True)
    on_cable, beside = intensity_at(image, np.vstack([points, points + offsets])).reshape(2, -1)
    is_inside = ((points > -1) & (points < image.shape)).all(1)
    wins = (on_cable > beside) + 0.5 * (on_cable == beside)
    return float(np.mean(is_inside * wins))


def intensity_at(image: Any, points: np.ndarray) -> np.ndarray:
    """Return the (n,) smoothed intensities of an image, which may be lazy, at (n, 3) points."""
    values = np.zeros(len(points))
    for rows, origin, smooth in _smoothed_tiles(image, points):
        values[rows] = sample(smooth, points[rows] - origin)
    return values


def subdivide(forest: Forest) -> Forest:
    """Split each edge evenly into edges of about one voxel. The new nodes follow the old rows."""
    count = len(forest)
    # For each old node: how many new nodes its edge gets, and the index of the first among them.
    added = np.maximum(forest.edge_lengths().round().astype(np.int64) - 1, 0)
    first_added = added.cumsum() - added
    # For each new node: the two ends of its edge, and its rank from the parent's end.
    child = np.repeat(np.arange(count), added)
    parent = forest.parent[child]
    rank = np.arange(len(child)) - first_added[child]

    share = ((rank + 1) / (added[child] + 1))[:, None]
    new_points = (1 - share) * forest.points[parent] + share * forest.points[child]
    new_rows = count + np.arange(len(child))
    parents_of_new = np.where(rank > 0, new_rows - 1, parent)
    last_added_row = count + first_added + added - 1
    parents_of_old = np.where(added > 0, last_added_row, forest.parent)
    return replace(
        forest,
        points=np.vstack([forest.points, new_points]),
        parent=np.r_[parents_of_old, parents_of_new],
        radii=np.r_[forest.radii, np.fmin(forest.radii[child], forest.radii[parent])],
        types=np.r_[forest.types, forest.types[child]],
    )


def centre_on_neurites(forest: Forest, image: Any) -> Forest:
    """Move each node across its neurite, towards the ridge of intensity, by a mean shift.

    The nodes must be close together, as `subdivide` leaves them. Somas, and nodes outside the
    image, get no shift of their own.
    """
    if not len(forest):
        return forest
    points = forest.points
    edges = parent_edges(forest.parent)
    neighbours = adjacency(len(forest), np.vstack([edges, edges[:, ::-1]]))  # sparse (n, n)
    from_parent = np.where(forest.parent[:, None] < 0, 0, points - points[forest.parent])
    tangents = unit(from_parent + neighbours @ from_parent)

    shifts = np.zeros(points.shape)
    is_inside = ((points > -0.5) & (points < np.subtract(image.shape, 0.5))).all(1)
    movable = np.flatnonzero(is_inside & ~forest.is_soma)
    for in_tile, origin, smooth in _smoothed_tiles(image, points[movable]):
        rows = movable[in_tile]
        shifts[rows] = _mean_shift(smooth, points[rows] - origin, tangents[rows])
    for _ in range(_SMOOTHING_PASSES):  # a node counts twice, and each of its neighbours once
        shifts = (2 * shifts + neighbours @ shifts) / (2 + neighbours.sum(1)[:, None])
    return replace(forest, points=points + shifts)


def _mean_shift(image: np.ndarray, points: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Return (n, 3) shifts towards the bright voxels near each point, normal to its tangent."""
    last_voxel = np.subtract(image.shape, 1)
    shifts = np.zeros(points.shape)
    for _ in range(_MEAN_SHIFT_ROUNDS):
        centres = (points + shifts).round().astype(int)
        voxels = (centres[:, None] + _WINDOW).clip(0, last_voxel)  # (n, 125, 3)
        values = image[*np.moveaxis(voxels, 2, 0)]  # (n, 125)
        weights = (values - np.median(values, axis=1, keepdims=True)).clip(0) ** 2
        shifts = (weights[..., None] * (voxels - points[:, None])).sum(1)
        shifts /= weights.sum(1, keepdims=True).clip(1e-30)
        shifts -= tangents * (shifts * tangents).sum(1, keepdims=True)
        shifts = shifts * _MAX_SHIFT_VOX / norm(shifts)[:, None].clip(min=_MAX_SHIFT_VOX)
    return shifts


def _smoothed_tiles(image: Any, points: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield for each tile that holds points: their rows, the tile's origin, its smoothed voxels."""
    inside = points.clip(0, np.subtract(image.shape, 1))
    tile_indices = (inside // _TILE_VOX).astype(np.int64)  # (n, 3)
    tile_labels = np.unique(tile_indices, axis=0, return_inverse=True)[1]
    for rows in rows_by_label(tile_labels):
        core = grid_box(tile_indices[rows[0]], _TILE_VOX, image.shape)
        box = Tile.around(core, _TILE_MARGIN_VOX, image.shape).outer
        pixels = np.asarray(image[box], np.float32)
        darkest = np.nan_to_num(np.fmin.reduce(pixels, None))  # fills the missing voxels
        pixels = np.where(np.isfinite(pixels), pixels, darkest)
        yield rows, box_origin(box), ndimage.gaussian_filter(pixels, _IMAGE_SIGMA_VOX)
