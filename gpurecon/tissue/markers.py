"""Where the neurons start: the user's markers, the somas in the mask, or its large pieces."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpurecon.blocks.stored import nonzero_tiles
from gpurecon.errors import InputError
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels
from gpurecon.io.arrays import volume_of_array
from gpurecon.io.images import read_volume
from gpurecon.io.points import Markers, read_points
from gpurecon.io.tracings.swc import SWC_SUFFIXES, read_swc
from gpurecon.runtime.limits import check_tracing_fits
from gpurecon.structures.boxes import box_origin
from gpurecon.structures.trees import Trees
from gpurecon.structures.volume import Volume
from gpurecon.structures.voxels import Voxels
from gpurecon.tissue.segmentation import matching_channel

logger = logging.getLogger(__name__)

# A voxel's depth is its distance to the background. A soma's depth is that at its centre.
_SOMA_OVER_NEURITE = 3.0  # a soma's least depth over a typical neurite's; boutons stay below it
_SOMA_LEVEL_SHARE = 0.6  # the largest somas are outlined at this share of the greatest depth
_SMALL_SOMA_OVER_NEURITE = 2.5  # the least ratio for further somas, once one has been found
_SMALL_SOMA_SHARE = 0.3  # their least share of the greatest depth: a granule beside a Purkinje cell
_LEVEL_STEP = 0.85  # the ratio between successive depths at which they are sought
_WAIST_SHARE = 0.55  # they are outlined at this share of that depth
_MAX_SOMA_EXTENT = 4.0  # how far a soma's outline may reach from its centre, in its own depths
_MIN_SOMA_SPACING = 1.5  # between two centres, in the depths of the larger soma


def read_markers(somas: Any, volume: Volume) -> Markers:
    """Read markers from a label image, a table of points or a tracing, in a file or in memory."""
    if isinstance(somas, Trees):
        return _from_trees(somas, volume, "`somas`")
    if isinstance(somas, str | os.PathLike):
        if Path(somas).name.lower().endswith(SWC_SUFFIXES):
            return _from_trees(read_swc(somas), volume, str(somas))
        if Path(somas).suffix.lower() not in (".csv", ".tsv", ".txt"):
            return _from_labels(read_volume(somas), volume)
    elif isinstance(somas, Volume) or len(getattr(somas, "shape", ())) > 2:
        return _from_labels(volume_of_array(somas), volume)
    return read_points(somas, volume, "somas")


def _from_trees(forest: Trees, volume: Volume, name: str) -> Markers:
    """Mark one neuron along all the cable of each tree. A tracing without units is in voxels."""
    if forest.units == "um":
        placed = replace(forest, origin=volume.origin_for(forest))
        forest = placed.in_units("voxel", volume.full_voxel_size or forest.voxel_size)
    check_tracing_fits(name, forest.edge_lengths(), volume.shape)
    cable, _, node = forest.sample_cable(1.0)
    points = np.vstack([forest.points, cable])
    tree = forest.tree_labels()
    is_inside = ((points >= -0.5) & (points <= np.subtract(volume.shape, 0.5))).all(1)
    if len(points) and not is_inside.any():
        raise InputError(f"{name}: lies outside the image; give a tracing of it, in its units")
    neuron = np.r_[tree, tree[node]][is_inside] + 1
    return Markers(points[is_inside], neuron, somas=tree[forest.is_soma] + 1)


def _from_labels(labels: Volume, volume: Volume) -> Markers:
    """Mark one neuron for each label. If all labels are equal, each connected blob is a neuron."""
    image = matching_channel(labels, volume)
    points, values = [np.zeros((0, 3), np.int64)], [np.zeros(0, image.dtype)]
    for tile in nonzero_tiles(image, 256):
        block = np.asarray(image[tile.core])
        points.append(np.argwhere(block > 0) + box_origin(tile.core))
        values.append(block[block > 0])
    marked, neuron = np.concatenate(points), np.concatenate(values)
    if len(np.unique(neuron)) == 1:
        touching = KDTree(marked).query_pairs(1.8, output_type="ndarray")  # 26 neighbours
        neuron = component_labels(len(marked), touching) + 1
    if (neuron % 1).any():
        raise InputError(f"{labels.name}: labels must be whole numbers; save them as integers")
    return Markers(marked, neuron.astype(np.int64))


def place_markers(markers: Markers, voxels: Voxels, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Move each marker to the nearest voxel of the mask; return those rows and their neurons.

    Markers over ``reach`` + 1 voxels from the mask are dropped. Of several that land on one voxel,
    the nearest is kept. The order of the markers is preserved.
    """
    distance, rows = KDTree(voxels.points).query(markers.points, distance_upper_bound=reach + 1)
    kept = np.flatnonzero(np.isfinite(distance))
    kept = np.sort(kept[best_rows(rows[kept], distance[kept])])
    for neuron in np.setdiff1d(markers.neuron, markers.neuron[kept]):
        logger.warning("neuron %d: its marker is not near the mask, so it stays empty", neuron)
    return rows[kept], markers.neuron[kept]


def find_somas(voxels: Voxels, depths: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the rows of the centres of regions that are round and much thicker than the neurites.

    ``depths`` holds each voxel's distance to the background, and ``spacing`` a voxel's (z, y, x)
    sides, both in pixels.
    """
    edges = voxels.edges
    is_local_maximum = np.ones(len(voxels), bool)
    is_local_maximum[edges[depths[edges] < depths[edges[:, ::-1]]]] = False
    neurite_depth = np.median(depths[is_local_maximum])

    # The largest somas are all outlined at one level.
    level = max(_SOMA_OVER_NEURITE * neurite_depth, _SOMA_LEVEL_SHARE * depths.max())
    largest = _round_regions(voxels, depths, spacing, level, (0, np.inf))

    # If there are any, smaller ones are sought in bands of falling depth, each at its own level.
    candidates = [largest]
    high = depths.max()
    lowest = max(_SMALL_SOMA_OVER_NEURITE * neurite_depth, _SMALL_SOMA_SHARE * high)
    while len(largest) and high > lowest:
        low = max(_LEVEL_STEP * high, lowest)
        candidates.append(_round_regions(voxels, depths, spacing, _WAIST_SHARE * low, (low, high)))
        high = low

    # A soma with a waist has two centres. The deeper one is kept.
    centres = np.unique(np.concatenate(candidates))
    centres = centres[np.argsort(-depths[centres], kind="stable")]
    kept: list[int] = []
    for centre in centres.tolist():
        distances = np.linalg.norm((voxels.points[kept] - voxels.points[centre]) * spacing, axis=1)
        if (distances > _MIN_SOMA_SPACING * depths[kept]).all():
            kept.append(centre)
    return np.sort(np.array(kept, np.int64))


def _round_regions(
    voxels: Voxels,
    depths: np.ndarray,
    spacing: np.ndarray,
    level: float,
    depth_range: tuple[float, float],
) -> np.ndarray:
    """Return the row of the deepest voxel of each round region that is at least ``level`` deep.

    Only regions whose greatest depth lies in ``depth_range`` count.
    """
    is_deep = depths >= level
    rows = np.flatnonzero(is_deep)
    region = component_labels(len(voxels), voxels.edges[is_deep[voxels.edges].all(1)])[rows]
    region = np.unique(region, return_inverse=True)[1]
    centres = rows[best_rows(region, -depths[rows])]
    offsets = (voxels.points[rows] - voxels.points[centres[region]]) * spacing
    extent = np.zeros(len(centres))
    np.maximum.at(extent, region, np.linalg.norm(offsets, axis=1))
    is_in_range = (depth_range[0] <= depths[centres]) & (depths[centres] < depth_range[1])
    is_round = extent <= _MAX_SOMA_EXTENT * depths[centres]
    return centres[is_in_range & is_round]


def find_cores(piece: np.ndarray, depths: np.ndarray, share: float) -> np.ndarray:
    """Return the deepest voxel of each piece with at least ``share`` of the largest's volume."""
    sizes = np.bincount(piece)
    return best_rows(piece, -depths)[sizes >= share * sizes.max()]
