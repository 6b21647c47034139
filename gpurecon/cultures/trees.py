"""From sorted neurites to smooth, centred trees, and a label for each pixel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from gpurecon.cultures.paper.seeds import find_pieces
from gpurecon.cultures.paper.sorting import Neurite, sort_strands
from gpurecon.cultures.paper.strands import find_strands
from gpurecon.cultures.settings import CultureSettings
from gpurecon.graphs.traversal import sum_to_root
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import DENDRITE_TYPE, SOMA_TYPE

_SMOOTHING_SEEDS = 2.5  # fitted: takes out the steps of pixels
_ACROSS = np.linspace(-1, 1, 9)
_CLAIM_VOX = 4  # fitted: beyond a node's radius, the pixels that are its neuron's


def searched_trees(
    mask: np.ndarray, somas: np.ndarray, light: np.ndarray, chosen: CultureSettings
) -> Forest:
    """By the directional search, which follows only what leads from a soma."""
    if not somas.any():
        return replace(Forest.empty(), units="voxel")
    areas = np.bincount(somas.ravel())[1:]
    centres = np.array(ndimage.center_of_mass(somas > 0, somas, 1 + np.arange(len(areas))))
    pieces = find_pieces(mask, somas, light, chosen.min_branch_vox)
    strands = find_strands(pieces, chosen.max_gap_vox)
    neurites = sort_strands(strands, pieces, np.vstack([[0, 0], centres]), chosen.max_gap_vox)
    bodies = np.column_stack([centres, np.sqrt(areas / np.pi)])
    return build_trees(neurites, bodies, light, chosen.min_branch_vox)


def build_trees(
    neurites: list[Neurite], somas: np.ndarray, light: np.ndarray, shortest: float
) -> Forest:
    """``somas`` has rows of y, x and radius. Their nodes come first, in that order."""
    rows, parents, starts, count = [somas], [np.full(len(somas), -1)], [], len(somas)
    trunks = {neurite.parent for neurite in neurites}
    for number, neurite in enumerate(neurites):
        starts.append(count)
        if len(neurite.seeds) < shortest and number not in trunks:
            continue
        origin = neurite.soma - 1 if neurite.parent < 0 else starts[neurite.parent] + neurite.at
        rows.append(_centred(neurite.seeds[:, :3], light))
        parents.append(np.r_[origin, count + np.arange(len(neurite.seeds) - 1)])
        count += len(neurite.seeds)
    table, parent = np.concatenate(rows), np.concatenate(parents)
    points = np.column_stack([np.zeros(count), table[:, :2]])
    radii = np.where(parent < 0, table[:, 2], np.maximum(table[:, 2] - 1, 0.5))
    return Forest(points, parent, radii, np.where(parent < 0, SOMA_TYPE, DENDRITE_TYPE), "voxel")


def _smoothed(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, ((10, 10), (0, 0)), "reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(padded, _SMOOTHING_SEEDS, axis=0)[10:-10]


def _centred(seeds: np.ndarray, light: np.ndarray) -> np.ndarray:
    seeds = _smoothed(seeds)
    tangents = np.gradient(seeds[:, :2], axis=0)
    normals = tangents[:, ::-1] * (1, -1) / np.hypot(*tangents.T).clip(1e-9)[:, None]
    offsets = seeds[:, 2:] * _ACROSS
    places = seeds[:, None, :2] + offsets[..., None] * normals[:, None]
    values = ndimage.map_coordinates(light, places.T, order=1, mode="nearest").T
    weights = values - values.min(1, keepdims=True) + 0.02
    shift = (weights * offsets).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
    points = (seeds[:, :2] + _smoothed(shift * normals)).clip(0, np.subtract(light.shape, 1))
    return np.column_stack([points, seeds[:, 2]])


def neuron_of_nodes(forest: Forest) -> np.ndarray:
    """(n,) the label of each node's soma."""
    return sum_to_root(forest.parent, np.where(forest.parent < 0, np.arange(len(forest)) + 1, 0))


def label_pixels(
    forest: Forest, mask: np.ndarray, somas: np.ndarray, unassigned: np.ndarray
) -> np.ndarray:
    """Each pixel of the mask near a tree gets its neuron. Those at (n, 3) other points stay 0."""
    if not len(forest):
        return somas
    markers, reach = np.zeros(mask.shape, np.int64), np.full(mask.shape, float(_CLAIM_VOX))
    elsewhere, at = (
        tuple(points[:, 1:].round().astype(int).clip(0, np.subtract(mask.shape, 1)).T)
        for points in (unassigned, forest.points)
    )
    markers[elsewhere] = nobody = len(forest.roots) + 1
    markers[at], reach[at] = neuron_of_nodes(forest), forest.radii + _CLAIM_VOX
    markers = np.where(somas > 0, somas, markers)
    gap, nearest = ndimage.distance_transform_edt(markers == 0, return_indices=True)
    near = (mask & (gap <= reach[*nearest])) | (somas > 0)
    return (watershed(gap, markers, mask=near) % nobody).astype(np.uint32)
