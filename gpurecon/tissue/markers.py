"""Where the neurons start: the user's markers, the somas in the mask, or its large pieces."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import best_rows, component_labels
from gpurecon.imaging.tiling import tiles
from gpurecon.io.images import read_volume
from gpurecon.io.points import Markers, read_points
from gpurecon.io.tracings.swc import read_swc
from gpurecon.structures.boxes import box_origin
from gpurecon.structures.trees import Trees
from gpurecon.structures.volume import Volume, as_volume
from gpurecon.structures.voxels import Voxels
from gpurecon.tissue.segmentation import matching

logger = logging.getLogger(__name__)

_SOMA_OVER_NEURITE = 3.0  # in thickness; boutons stay below it
_LESSER_OVER_NEURITE = 2.5  # for one that is round on its own, where another soma is sure
_LEAST_SHARE = 0.3  # of the thickest place: a granule cell beside a Purkinje cell
_WAIST_SHARE = 0.55  # a smaller soma is this much thicker than all that it hangs together with
_LEVEL_STEP = 0.85  # between the thicknesses that are tried
_SOMA_SHARE = 0.6  # of the thickest place
_LONGEST_SOMA = 4.0  # in its own radii


def read_markers(somas: Any, volume: Volume) -> Markers:
    """From a label image, a CSV of points or a tracing, as a path or in memory."""
    if isinstance(somas, Trees):
        return _from_trees(somas, volume, "`somas`")
    if isinstance(somas, str | os.PathLike):
        if Path(somas).suffix.lower() == ".swc":
            return _from_trees(read_swc(somas), volume, str(somas))
        if Path(somas).suffix.lower() not in (".csv", ".tsv", ".txt"):
            return _from_labels(read_volume(somas), volume)
    elif isinstance(somas, Volume) or len(getattr(somas, "shape", ())) > 2:
        return _from_labels(as_volume(somas), volume)
    return read_points(somas, volume, "somas")


def _from_trees(forest: Trees, volume: Volume, name: str) -> Markers:
    """Each tree marks one neuron, along all its cable. One that names no units is in voxels."""
    if forest.units == "um":
        placed = replace(forest, origin=forest.origin or volume.origin)
        forest = placed.in_units("voxel", volume.full_voxel_size or forest.voxel_size)
    cable, _, node = forest.sample_cable(1.0)
    points, tree = np.vstack([forest.points, cable]), forest.tree_labels()
    is_inside = ((points >= -0.5) & (points <= np.subtract(volume.shape, 0.5))).all(1)
    if len(points) and not is_inside.any():
        raise InputError(f"{name}: lies outside the image; give a tracing of it, in its units")
    neuron = np.r_[tree, tree[node]][is_inside] + 1
    return Markers(points[is_inside], neuron, somas=tree[forest.is_soma] + 1)


def _from_labels(labels: Volume, volume: Volume) -> Markers:
    """In an image of one value, each separate mark is a neuron."""
    image, points, values = matching(labels, volume), [], []
    for tile in tiles(volume.shape, 256, 0):
        block = np.asarray(image[tile.core])
        points.append(np.argwhere(block > 0) + box_origin(tile.core))
        values.append(block[block > 0])
    marked, neuron = np.concatenate(points), np.concatenate(values)
    if len(np.unique(neuron)) == 1:
        touching = KDTree(marked).query_pairs(1.8, output_type="ndarray")
        neuron = component_labels(len(marked), touching) + 1
    if (neuron % 1).any():
        raise InputError(f"{labels.name}: labels must be whole numbers; save them as integers")
    return Markers(marked, neuron.astype(np.int64))


def place_markers(markers: Markers, voxels: Voxels, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the mask's voxels at or near the markers, in their order, and their neurons."""
    distance, rows = KDTree(voxels.points).query(markers.points, distance_upper_bound=reach + 1)
    kept = np.flatnonzero(np.isfinite(distance))
    kept = np.sort(kept[best_rows(rows[kept], distance[kept])])
    for neuron in np.setdiff1d(markers.neuron, markers.neuron[kept]):
        logger.warning("neuron %d: its marker is not near the mask, so it stays empty", neuron)
    return rows[kept], markers.neuron[kept]


def find_somas(voxels: Voxels, depths: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The rows at the centres of places that are round and much thicker than the neurites."""
    edges = voxels.edges
    is_summit = np.ones(len(voxels), bool)
    is_summit[edges[depths[edges] < depths[edges[:, ::-1]]]] = False
    # Each is judged at a share of its own thickness. The largest come first, all at one level.
    top, neurite = depths.max(), np.median(depths[is_summit])
    least = _SOMA_OVER_NEURITE * neurite
    found_at = [_round_places(voxels, depths, spacing, max(least, _SOMA_SHARE * top), (0, np.inf))]
    least = max(_LESSER_OVER_NEURITE * neurite, _LEAST_SHARE * top)
    while len(found_at[0]) and top > least:
        low = max(_LEVEL_STEP * top, least)
        found_at.append(_round_places(voxels, depths, spacing, _WAIST_SHARE * low, (low, top)))
        top = low
    centres = np.unique(np.concatenate(found_at))
    centres = centres[np.argsort(-depths[centres], kind="stable")]
    found: list[int] = []
    for centre in centres.tolist():  # a soma with a waist has two thick places
        apart = np.linalg.norm((voxels.points[found] - voxels.points[centre]) * spacing, axis=1)
        if (apart > 1.5 * depths[found]).all():
            found.append(centre)
    return np.sort(np.array(found, np.int64))


def _round_places(
    voxels: Voxels,
    depths: np.ndarray,
    spacing: np.ndarray,
    level: float,
    peaks: tuple[float, float],
) -> np.ndarray:
    """The centres of the round pieces thicker than ``level``, whose thickest lies in ``peaks``."""
    thick, edges = depths >= level, voxels.edges
    rows = np.flatnonzero(thick)
    part = component_labels(len(voxels), edges[thick[edges].all(1)])[rows]
    part = np.unique(part, return_inverse=True)[1]
    centres = rows[best_rows(part, -depths[rows])]
    reach = np.zeros(len(centres))
    offsets = (voxels.points[rows] - voxels.points[centres[part]]) * spacing
    np.maximum.at(reach, part, np.linalg.norm(offsets, axis=1))
    is_wanted = (peaks[0] <= depths[centres]) & (depths[centres] < peaks[1])
    return centres[is_wanted & (reach <= _LONGEST_SOMA * depths[centres])]


def find_cores(piece: np.ndarray, depths: np.ndarray, share: float) -> np.ndarray:
    """The thickest voxel of each piece that has ``share`` of the largest piece's volume."""
    sizes = np.bincount(piece)
    return best_rows(piece, -depths)[sizes >= share * sizes.max()]
