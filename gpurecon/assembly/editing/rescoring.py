"""Asking the join model how sure the joins of a tracing are, if the tracing does not say."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.assembly.costs.scores import with_scores
from gpurecon.assembly.editing.sections import as_centrelines
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import TIP
from gpurecon.assembly.propose import propose_links
from gpurecon.assembly.scoring import score_branches
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.zones import Arms, find_zones
from gpurecon.imaging.polarity import check_polarity
from gpurecon.io.arrays import volume_of_array
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import grid_box
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins

_FADED_SHARE = 0.3  # of the intensity six nodes before and after; below it the field would fade too
_TILE_VOX = 64  # the usual side of a store's chunks


def with_joins(forest: Forest, image: Any = None, polarity: str = "auto") -> Forest:
    """Return the forest with its ``joins``: those that it has, or else new ones from the model.

    New ones are found at forks, crossings, sharp turns and gaps. The ``image`` helps to judge them.
    """
    check_polarity(polarity)
    if forest.joins is not None:
        return forest
    volume = None if image is None else volume_of_array(image)
    size = forest.voxel_size or (volume.full_voxel_size if volume else None)
    can_convert = forest.units == "um" and (size or volume)
    in_voxels = forest.in_units("voxel", size) if can_convert else forest

    # The model expects working voxels. A tracing of ours records how large those were.
    scale = np.array(forest.provenance.get("field", {}).get("scale", (1, 1, 1)))
    working = replace(in_voxels, points=in_voxels.points / scale, radii=in_voxels.radii / scale[2])
    curves, forest_rows = as_centrelines(working)
    if not len(curves):
        return replace(forest, joins=Joins.none())
    if volume is not None:
        curves = _with_intensity(curves, volume.channel(), scale, polarity)

    anisotropy = size[0] * scale[0] / (size[2] * scale[2]) if size else 1.0
    is_plane = None if volume is None else volume.is_plane
    if is_plane:  # a program may have given the nodes any z
        curves = replace(curves, points=curves.points * (0, 1, 1))
    frame, origin = Frame.around(curves.points, anisotropy, is_plane)
    features = NodeFeatures(curves.moved(-origin), frame)
    links = _rescore_links(features, forest_rows, forest)
    branches = _rescore_branches(features, forest_rows, forest)
    joins = Joins.join([links, branches]).distinct()
    return replace(forest, joins=joins.made_or_likely(forest.parent))


def _with_intensity(curves: Curves, pixels: Any, scale: np.ndarray, polarity: str) -> Curves:
    """Set each node's contrast from the image, and guess the field's strength from its dips."""
    voxels = (curves.points * scale).round().astype(int).clip(0, np.subtract(pixels.shape, 1))
    values, background = _values_and_background(pixels, voxels)
    height = np.nan_to_num(values - background)
    # The tracing shows where the neurites are, and so whether they are dark.
    if polarity == "dark" or (polarity == "auto" and np.median(height) < 0):
        height = -height
    height = height.clip(1e-9)
    flanks = curves.shifted(np.arange(len(height))[:, None], np.array([-6, 6]))
    strength = np.minimum(height / (_FADED_SHARE * height[flanks].min(1)), 1)
    return curves.with_values(strength=strength, contrast=height / height.max())


def _values_and_background(pixels: Any, voxels: np.ndarray) -> tuple[np.ndarray, float]:
    """Return an image's values at (n, 3) voxels, and its median in the tiles that hold them.

    Only those tiles are read, one at a time.
    """
    tiles, tile_of_voxel = np.unique(voxels // _TILE_VOX, axis=0, return_inverse=True)
    values, samples = np.zeros(len(voxels)), []
    by_tile = np.argsort(tile_of_voxel.ravel())
    rows_of_tiles = np.split(by_tile, np.bincount(tile_of_voxel.ravel()).cumsum()[:-1])
    bar = progress_bar(tiles, "reading along the tracing", show=False)
    for index, rows in zip(bar, rows_of_tiles, strict=True):
        tile = np.asarray(pixels[grid_box(index, _TILE_VOX, pixels.shape)])
        values[rows] = tile[*(voxels[rows] % _TILE_VOX).T]
        samples.append(tile[::4, ::4, ::4].flatten())
    return values, float(np.nanmedian(np.concatenate(samples)))


def _rescore_links(features: NodeFeatures, forest_rows: np.ndarray, forest: Forest) -> Joins:
    """Score each place where the tracing runs through a zone, as the edge in the zone's middle."""
    in_zone = find_zones(features, is_shared=np.zeros(len(forest_rows), bool))
    arms = Arms.around(features, in_zone)
    links, pairs = propose_links(features, arms, gap_vox=0)
    traced = with_scores(links, features, AssemblySettings())[arms.are_old_links(pairs)]
    child = forest_rows[traced.nodes.sum(1) // 2 + 1]
    parent = forest.parent[child]
    return Joins(np.column_stack([child, parent]), traced.probability)[parent >= 0]


def _rescore_branches(features: NodeFeatures, forest_rows: np.ndarray, forest: Forest) -> Joins:
    """Score the forks that the tracing has, and those that it might have."""
    branches = score_branches(features, AssemblySettings())
    nodes = forest_rows[branches.nodes]
    # If a tip's parent lies on its host's centreline, the proposal is a fork that was traced.
    centreline = np.full(len(forest) + 1, -1)  # the last entry is for the parent -1
    centreline[forest_rows] = features.curves.curve
    parent = forest.parent[nodes[:, 0]]
    is_traced = (branches.kinds[:, 0] == TIP) & (centreline[parent] == centreline[nodes[:, 1]])
    nodes[is_traced, 1] = parent[is_traced]
    return Joins(nodes, branches.probability)
