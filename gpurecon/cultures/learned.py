"""A culture's mask, somas and trees, by the tracer's own stages for a plane.

A culture adds two things to them: a soma's known size guides the working scale, and a given mask
limits what is traced.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from gpurecon.assembly.model.join_model import join_model_for
from gpurecon.assembly.pipeline import all_trees, score_joins
from gpurecon.assembly.regions.sources import Centrelines
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.cultures.outlines import soma_outlines, start_stems_at_outlines
from gpurecon.cultures.settings import CultureSettings
from gpurecon.fields.block_result import read_maps
from gpurecon.fields.calibration import plan_field
from gpurecon.fields.frames import in_image_voxels, make_frame
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.maps import FOREGROUND_THRESHOLD, Maps
from gpurecon.fields.options import FieldOptions
from gpurecon.fields.plan import FieldPlan
from gpurecon.fields.thinning import plane_centrelines
from gpurecon.graphs.traversal import trunk_order
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import imaged_box
from gpurecon.structures.forest import Forest
from gpurecon.structures.somas import SUPERVOXEL_VOX
from gpurecon.structures.trees import DENDRITE_TYPE, SOMA_TYPE
from gpurecon.structures.volume import Volume

_SOMA_RADII_VOX = (8.0, 36.0)  # well within those that the network has seen
_LEAST_RADIUS = 0.5  # of a typical soma's
_BEYOND_MASK_VOX = 2  # a drawn mask may lie this far off a thin neurite


def trace_by_network(
    volume: Volume,
    markers: np.ndarray,
    mask: np.ndarray | None,
    soma_radius: float,
    checkpoint: Path,
    settings: CultureSettings,
    device: torch.device,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray, Forest]:
    """Return the mask, the somas' labels and the trees, for (c, y, x) bright ``markers``.

    A given ``mask`` is kept. ``soma_radius`` is a typical one in pixels, or 0. The somas come first
    in the forest, then their neurites trunk by trunk, and then the unassigned cable, with type 0.
    Rows and columns at the edges that are all NaN are padding, and are cut off for the tracing.
    """
    _, rows, columns = imaged_box(markers) or tuple(slice(0, size) for size in markers.shape)
    plane = Volume(
        _brightest_of(markers[:, rows, columns]), volume.voxel_size, source=volume.source
    )
    given_mask = None if mask is None else mask[rows, columns]
    found_mask, labels, forest = _trace_plane(
        plane, given_mask, soma_radius, checkpoint, settings, device, progress
    )
    height, width = markers.shape[1:]
    padding = [(rows.start, height - rows.stop), (columns.start, width - columns.stop)]
    forest = replace(forest, points=np.add(forest.points, (0, rows.start, columns.start)))
    if mask is None:
        mask = np.pad(found_mask, padding)
    return mask, np.pad(labels, padding), forest


def _trace_plane(
    plane: Volume,
    mask: np.ndarray | None,
    soma_radius: float,
    checkpoint: Path,
    settings: CultureSettings,
    device: torch.device,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray, Forest]:
    """Do `trace_by_network` for a plane of one channel without padding."""
    plan, pixels = _plan_plane(plane, checkpoint, soma_radius, device)
    resampling = plan.resampling(plane)
    strictness = 4 ** (0.5 - settings.sensitivity)  # the factor on each threshold, from 2 to 1/2

    maps = FieldMaker(plan, device)(pixels, progress)
    if mask is None:
        mask = np.asarray(resampling.back(maps.mask))[0] > min(0.5 * strictness, 0.9)
    else:
        maps = _limited_to_mask(maps, np.asarray(resampling(mask[None].astype(np.float32))) > 0)

    threshold = FOREGROUND_THRESHOLD * strictness
    curves = plane_centrelines(maps.field, threshold, pixels, plan.levels.bright)
    result = read_maps(curves, maps, pixels, plan)

    frame = make_frame(result, plan, pixels.shape, join_model_for(checkpoint, device, True))
    is_large = frame.somas.radii * resampling.factors[2] >= _LEAST_RADIUS * soma_radius
    # Somas count as given, since a neuron that has grown nothing matters in an assay.
    frame = replace(frame, somas=replace(frame.somas.select(is_large), are_given=True))
    assembly = _assembly_settings(settings, strictness)
    scored = score_joins(Centrelines(result.curves, frame.trails), frame, assembly)
    forest = in_image_voxels(all_trees(scored, frame, assembly), resampling)  # typed further on

    labels = soma_outlines(frame.somas, resampling, np.asarray(plane.channel())[0])
    forest = _with_radii_of_outlines(forest, labels)
    return mask, labels, _in_culture_order(start_stems_at_outlines(forest, labels))


def _brightest_of(markers: np.ndarray) -> np.ndarray:
    """Return the (1, y, x) maximum of the markers, each scaled by its own background and signal."""
    if len(markers) == 1:
        return markers
    scaled = []
    for marker in markers:
        levels = measure_levels(marker[None])
        scaled.append((marker - levels.background) / (levels.bright or 1))
    return np.max(scaled, axis=0)[None]


def _plan_plane(
    plane: Volume, checkpoint: Path, soma_radius: float, device: torch.device
) -> tuple[FieldPlan, np.ndarray]:
    """Plan as the tracer does, at a scale at which the network also knows the somas' size."""
    options = FieldOptions("network", str(checkpoint), False, None, "bright", None)
    plan, pixels = plan_field(plane.channel(), plane, options, device, in_memory=True)
    if not soma_radius:
        return plan, pixels
    smallest, largest = _SOMA_RADII_VOX
    factor = np.clip(plan.scale[2], soma_radius / largest, soma_radius / smallest)
    options = replace(options, scale=float(np.clip(factor, 0.5, 64)))
    return plan_field(plane.channel(), plane, options, device, in_memory=True)


def _limited_to_mask(maps: Maps, mask: np.ndarray) -> Maps:
    """Clear the field away from a mask, and the somas that lie mostly outside it."""
    assert maps.soma is not None
    is_near = ndimage.maximum_filter(mask, 2 * _BEYOND_MASK_VOX + 1)
    bodies, count = ndimage.label(maps.soma > 0)
    is_supervoxel_near = is_near[:, ::SUPERVOXEL_VOX, ::SUPERVOXEL_VOX]
    share_near = ndimage.mean(is_supervoxel_near, bodies, np.arange(count + 1))
    soma = np.where((share_near > 0.3)[bodies], maps.soma, -np.inf)
    return replace(maps, field=maps.field * is_near, soma=soma)


def _assembly_settings(settings: CultureSettings, strictness: float) -> AssemblySettings:
    return AssemblySettings(
        gap_vox=settings.max_gap_vox,
        faint_share=min(AssemblySettings().faint_share * strictness**2, 1),
        min_branch_vox=settings.min_branch_vox / 2,  # from its parent's surface on
        min_tree_vox=settings.min_branch_vox,
    )


def _with_radii_of_outlines(forest: Forest, labels: np.ndarray) -> Forest:
    """Give each soma the radius of the disc with its label's area."""
    areas = np.bincount(labels.ravel(), minlength=forest.is_soma.sum() + 1)[1:]
    radii = forest.radii.copy()
    radii[forest.is_soma] = np.sqrt(areas / np.pi)
    return replace(forest, radii=radii)


def _in_culture_order(forest: Forest) -> Forest:
    """Type and order the nodes as `trace_by_network` says."""
    tree, is_soma = forest.tree_labels(), forest.types == SOMA_TYPE
    types = np.where(np.isin(tree, tree[is_soma]), DENDRITE_TYPE, 0)
    order = trunk_order(forest.parent, forest.edge_lengths())
    neurites = order[~is_soma[order]]
    assigned_first = neurites[np.argsort(types[neurites] == 0, kind="stable")]
    rows = np.r_[np.flatnonzero(is_soma), assigned_first]
    return replace(forest, types=np.where(is_soma, SOMA_TYPE, types)).select(rows)
