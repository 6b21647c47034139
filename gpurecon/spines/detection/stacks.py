"""The dendrites of a stack or a plane, by the network or by SpineTool's threshold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.blocks.stored import is_large
from gpurecon.graphs.groups import best_rows, rows_by_label
from gpurecon.graphs.traversal import component_labels
from gpurecon.network.unet import FieldNetwork
from gpurecon.runtime.progress import progress_stage
from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.detection.cutting import cut_surface, head_centres
from gpurecon.spines.detection.heights import heights_over_shafts
from gpurecon.spines.detection.marks import SpineMaps, predict_spine_maps, working_grid
from gpurecon.spines.detection.solids import SHAFT, centrelines, label_solids
from gpurecon.spines.detection.stretch import Z_AXIS, squeeze_matrix, stretch_of_voxels
from gpurecon.spines.detection.surface import labelled_surface, thresholded_surface
from gpurecon.spines.detection.surroundings import near_possible_shafts
from gpurecon.spines.settings import SpineSettings
from gpurecon.spines.shapes.channel import Channel
from gpurecon.spines.shapes.photometry import measure_heads
from gpurecon.spines.shapes.resolution import least_resolved_width
from gpurecon.structures.curves import norm, unit
from gpurecon.structures.mesh import Mesh

_MIN_FACES = 8  # fewer make no solid
_HEAD_REACH_UM = 1.0  # more than the radius of any head


@dataclass(frozen=True)
class Search:
    """How an image is searched. Without a ``network``, SpineTool's threshold is used."""

    voxel_um: np.ndarray
    network: FieldNetwork | None
    settings: SpineSettings
    device: torch.device
    progress: bool


def find_spines_in_stack(
    image: Any, channels: Sequence[Callable[[], Any]], fill_channel: int, search: Search
) -> Dendrite:
    """Find the shafts and spines in a prepared (z, y, x) image, in µm from its first voxel.

    Each of ``channels`` returns one channel as it is to be measured. ``fill_channel`` is the one
    that ``image`` was made from.
    """
    # Resample to the network's grid, on which the intensities are measured too.
    voxel_um, settings = search.voxel_um, search.settings
    grid = working_grid(image.shape, voxel_um.tolist())
    with progress_stage("reading", search.progress and is_large(grid)):
        fill = Channel.read(image, grid)
    grid_um = voxel_um * grid.factors
    origin = (grid_um - voxel_um) / 2  # the centre of the grid's first voxel
    if image.shape[0] == 1:  # a plane's depth means nothing, so it becomes a slab of cubes
        grid_um[0] = grid_um[1]

    # Find the surface, the shafts and the spines, and the centre of each spine's head.
    if search.network is None:
        surface, spots = thresholded_surface(
            image, voxel_um.tolist(), settings, search.device, search.progress
        )
        stretch = settings.axial_stretch or stretch_of_voxels(voxel_um.tolist())
        dendrite = cut_surface(surface, settings, squeeze_matrix(Z_AXIS, stretch), spots)
        heads = head_centres(dendrite) - origin
    else:
        marks = _network_marks(fill, grid_um, search.network, search)
        shafts = centrelines(marks, grid_um, settings)
        labels, is_tied, heads = label_solids(marks, grid_um, shafts, settings)
        surface, vertex_label = labelled_surface(labels, is_tied, grid_um)
        vertex_spine = vertex_label - SHAFT - 1
        dendrite, heads = _dendrite_from_labels(surface, vertex_spine, shafts, heads * grid_um)
        dendrite = dendrite.moved(origin)

    # Measure the blur, the heads' sizes and each channel's intensities.
    def read(number: int) -> Channel:
        return Channel.read(channels[number](), grid)

    if channels[fill_channel]() is not image:
        fill = read(fill_channel)
    readers = [None if n == fill_channel else partial(read, n) for n in range(len(channels))]
    shafts = [line - origin for line in dendrite.shafts]
    photometry = measure_heads(fill, readers, grid_um, shafts, heads)
    return replace(
        dendrite,
        head_volumes=photometry.head_volumes,
        resolved_width=least_resolved_width(photometry.blur_um, grid_um),
        photometry=photometry.table,
    )


def _network_marks(
    fill: Channel, voxel_um: np.ndarray, network: FieldNetwork, search: Search
) -> SpineMaps:
    """Run the network on a plane, or on those parts of a stack that may hold a dendrite."""
    pixels, levels, strictness = fill.pixels, fill.levels, search.settings.strictness
    is_stack = len(pixels) > 1
    near = near_possible_shafts(pixels, voxel_um, levels, search.settings) if is_stack else None
    return predict_spine_maps(
        pixels, voxel_um, levels, network, strictness, search.progress, within=near
    )


def _dendrite_from_labels(
    surface: Mesh, vertex_spine: np.ndarray, shafts: list[np.ndarray], heads: np.ndarray
) -> tuple[Dendrite, np.ndarray]:
    """Make a `Dendrite` of a labelled surface, and return it with the heads of the spines kept.

    ``vertex_spine`` is each vertex's row in ``heads``, or -1 on a shaft. Each spine keeps its
    largest connected patch of faces. One that is buried in a shaft has too few, and is dropped.
    """
    if not shafts or not len(surface.faces):
        return Dendrite.without_spines(surface), heads[:0]
    faces = surface.faces[surface.faces_within(vertex_spine)]
    patch = component_labels(len(vertex_spine), np.concatenate([faces[:, :2], faces[:, 1:]]))
    patch_faces = np.bincount(patch[faces[:, 0]], minlength=len(vertex_spine))[patch]  # by vertex
    largest_patches = patch[best_rows(vertex_spine, -patch_faces)]
    kept = np.flatnonzero(np.isin(patch, largest_patches) & (patch_faces >= _MIN_FACES))
    spines = [kept[rows] for rows in rows_by_label(vertex_spine[kept])]
    heads = heads[[vertex_spine[rows[0]] for rows in spines]]
    height, _ = heights_over_shafts(surface, shafts)

    # A spine that borders on nothing is closed all round. Its lowest vertex is removed, so that it
    # has a hole for its foot.
    is_border = np.ptp(vertex_spine[surface.edges], axis=1) > 0
    with_border = np.unique(vertex_spine[surface.edges[is_border]])
    spines = [
        rows if vertex_spine[rows[0]] in with_border else np.delete(rows, height[rows].argmin())
        for rows in spines
    ]
    tips = _tips_beyond_heads(surface, shafts, spines, heads)
    return Dendrite(surface, shafts, height, spines, tips), heads


def _tips_beyond_heads(
    surface: Mesh, shafts: list[np.ndarray], spines: list[np.ndarray], heads: np.ndarray
) -> np.ndarray:
    """Return the (n, 3) far side of each head as seen from its shaft, in the head's own plane."""
    nodes = np.concatenate(shafts)
    in_plane = np.array([0, 1, 1])
    nearest_nodes = nodes[KDTree(nodes).query(heads)[1]]
    outward = unit((heads - nearest_nodes) * in_plane)
    tips = heads.copy()
    for tip, direction, rows in zip(tips, outward, spines, strict=True):
        offsets = (surface.vertices[rows] - tip) * in_plane
        head_radius = (offsets[norm(offsets) < _HEAD_REACH_UM] @ direction).max(initial=0)
        tip += direction * head_radius
    return tips
