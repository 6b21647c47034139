"""The dendrites of a stack, by the network or by SpineTool's threshold."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import best_rows, component_labels, rows_by_label
from gpurecon.imaging.intensity import measure_levels
from gpurecon.network.unet import FieldNetwork
from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.detection.cutting import cut_surface, head_centres
from gpurecon.spines.detection.heights import heights
from gpurecon.spines.detection.marks import mark_stack, working_grid
from gpurecon.spines.detection.solids import SHAFT, centrelines, label_solids
from gpurecon.spines.detection.stretch import Z_AXIS, squeezing, stretch_of_voxels
from gpurecon.spines.detection.surface import labelled_surface, thresholded_surface
from gpurecon.spines.settings import SpineSettings
from gpurecon.spines.shapes.photometry import measure_heads
from gpurecon.spines.shapes.resolution import least_resolved_width
from gpurecon.structures.curves import norm, unit
from gpurecon.structures.mesh import Mesh

_LEAST_FACES = 8  # fewer make no solid
_HEAD_REACH_UM = 1.0  # more than the radius of any head


def stack_dendrite(
    image: Any,
    voxel_um: np.ndarray,
    network: FieldNetwork | None,
    settings: SpineSettings,
    device: torch.device,
    progress: bool,
) -> Dendrite:
    """Of a prepared (z, y, x) array, in µm from its first voxel."""
    grid = working_grid(image.shape, voxel_um.tolist())
    size = voxel_um * grid.factors
    pixels, origin = np.asarray(grid(image)), (size - voxel_um) / 2
    levels = measure_levels(pixels)
    if network is None:
        surface, spots = thresholded_surface(image, voxel_um.tolist(), settings, device, progress)
        stretch = settings.axial_stretch or stretch_of_voxels(voxel_um.tolist())
        dendrite = cut_surface(surface, settings, squeezing(Z_AXIS, stretch), spots)
        heads = head_centres(dendrite)
    else:
        marks = mark_stack(pixels, size, levels, network, settings.strictness, progress)
        shafts = centrelines(marks, size, settings)
        labels, is_tied, heads = label_solids(marks, size, shafts, settings)
        surface, owner = labelled_surface(labels, is_tied, size)
        dendrite, heads = _assembled(surface, owner - SHAFT - 1, shafts, heads * size)
        dendrite, heads = dendrite.moved(origin), heads + origin
    if len(heads):
        shafts = [line - origin for line in dendrite.shafts]
        light = measure_heads(pixels, size, levels, shafts, heads - origin)
        width = least_resolved_width(light.blur_um, size)
        dendrite = replace(dendrite, head_volumes=light.head_volumes, resolved_width=width)
    return dendrite


def _assembled(
    surface: Mesh, owner: np.ndarray, shafts: list[np.ndarray], heads: np.ndarray
) -> tuple[Dendrite, np.ndarray]:
    """With each spine's largest sheet of faces, and without those that a shaft has swallowed."""
    if not shafts or not len(surface.faces):
        return Dendrite.without_spines(surface), heads[:0]
    faces = surface.faces[surface.faces_within(owner)]
    sheet = component_labels(len(owner), np.concatenate([faces[:, :2], faces[:, 1:]]))
    sizes = np.bincount(sheet[faces[:, 0]], minlength=len(owner))[sheet]
    largest = best_rows(owner, -sizes)
    used = np.flatnonzero(np.isin(sheet, sheet[largest]) & (sizes >= _LEAST_FACES))
    spines = [used[rows] for rows in rows_by_label(owner[used])]
    heads, height = heads[[owner[rows[0]] for rows in spines]], heights(surface, shafts)[0]
    # One that its neighbours cut off from the shaft is closed all round: it opens at its lowest.
    touches = np.unique(owner[surface.edges[np.ptp(owner[surface.edges], axis=1) > 0]])
    spines = [
        rows if owner[rows[0]] in touches else np.delete(rows, height[rows].argmin())
        for rows in spines
    ]
    tips = _tips(surface, shafts, spines, heads)
    return Dendrite(surface, shafts, height, spines, tips), heads


def _tips(
    surface: Mesh, shafts: list[np.ndarray], spines: list[np.ndarray], heads: np.ndarray
) -> np.ndarray:
    """(n, 3) the far side of each head as seen from its shaft, in the head's own plane."""
    axis, in_plane = np.concatenate(shafts), np.array([0, 1, 1])
    outward, tips = unit((heads - axis[KDTree(axis).query(heads)[1]]) * in_plane), heads.copy()
    for tip, way, rows in zip(tips, outward, spines, strict=True):
        offsets = (surface.vertices[rows] - tip) * in_plane
        tip += way * (offsets[norm(offsets) < _HEAD_REACH_UM] @ way).max(initial=0)
    return tips
