"""From sorted neurites to smooth, centred trees, and a label for each pixel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpurecon.cultures.nearest import flood_outward, nearest_pixels
from gpurecon.cultures.paper.seeds import find_pieces
from gpurecon.cultures.paper.sorting import Neurite, sort_strands
from gpurecon.cultures.paper.strands import find_strands
from gpurecon.cultures.settings import CultureSettings
from gpurecon.graphs.traversal import sum_to_root
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import DENDRITE_TYPE, SOMA_TYPE

_SMOOTHING_SEEDS = 2.5  # fitted: the deviation of the blur that takes out the steps of pixels
_SAMPLES_ACROSS = np.linspace(-1, 1, 9)  # where a cross-section is sampled, in radii
_LABEL_MARGIN_VOX = 4  # fitted: pixels this far beyond a node's radius still get its neuron


def trace_by_directional_search(
    mask: np.ndarray, somas: np.ndarray, intensity: np.ndarray, settings: CultureSettings
) -> Forest:
    """Trace a tree from each soma by the paper's directional search, in pixels.

    Cable that no soma reaches is left out.
    """
    if not somas.any():
        return replace(Forest.empty(), units="voxel")
    areas = np.bincount(somas.ravel())[1:]
    centres = np.array(ndimage.center_of_mass(somas > 0, somas, 1 + np.arange(len(areas))))
    centre_by_label = np.vstack([[0, 0], centres])

    pieces = find_pieces(mask, somas, intensity, settings.min_branch_vox)
    strands = find_strands(pieces, settings.max_gap_vox)
    neurites = sort_strands(strands, pieces, centre_by_label, settings.max_gap_vox)
    soma_nodes = np.column_stack([centres, np.sqrt(areas / np.pi)])
    return _build_forest(neurites, soma_nodes, intensity, settings.min_branch_vox)


def _build_forest(
    neurites: list[Neurite], soma_nodes: np.ndarray, intensity: np.ndarray, min_seeds: float
) -> Forest:
    """Make a node of each seed. The ``soma_nodes``, rows of y, x and radius, come first.

    A neurite with fewer than ``min_seeds`` seeds is left out, unless another branches from it.
    """
    nodes = [soma_nodes]
    parents = [np.full(len(soma_nodes), -1)]
    node_count = len(soma_nodes)
    first_nodes = []  # of each neurite
    with_children = {neurite.parent for neurite in neurites}
    for number, neurite in enumerate(neurites):
        first_nodes.append(node_count)
        if len(neurite.seeds) < min_seeds and number not in with_children:
            continue
        if neurite.parent < 0:
            origin = neurite.soma - 1
        else:
            origin = first_nodes[neurite.parent] + neurite.parent_seed
        nodes.append(_centre_on_ridge(neurite.seeds[:, :3], intensity))
        parents.append(np.r_[origin, node_count + np.arange(len(neurite.seeds) - 1)])
        node_count += len(neurite.seeds)

    y, x, radii = np.concatenate(nodes).T
    parent = np.concatenate(parents)
    is_soma = parent < 0
    points = np.column_stack([np.zeros(node_count), y, x])
    radii = np.where(is_soma, radii, np.maximum(radii - 1, 0.5))
    return Forest(points, parent, radii, np.where(is_soma, SOMA_TYPE, DENDRITE_TYPE), "voxel")


def _smooth_along_neurite(values: np.ndarray) -> np.ndarray:
    """Blur (n, k) values along their rows. The odd reflection keeps both ends where they are."""
    padded = np.pad(values, ((10, 10), (0, 0)), "reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(padded, _SMOOTHING_SEEDS, axis=0)[10:-10]


def _centre_on_ridge(seeds: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """Smooth (n, 3) rows of y, x and radius, and move each to the centroid of its cross-section."""
    seeds = _smooth_along_neurite(seeds)
    points, radii = seeds[:, :2], seeds[:, 2:]
    normals = unit_normals(np.gradient(points, axis=0))
    offsets = radii * _SAMPLES_ACROSS  # (n, samples)
    samples = points[:, None] + offsets[..., None] * normals[:, None]  # (n, samples, 2)
    values = ndimage.map_coordinates(intensity, samples.T, order=1, mode="nearest").T
    weights = values - values.min(1, keepdims=True) + 0.02
    shift = (weights * offsets).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
    centred = points + _smooth_along_neurite(shift * normals)
    return np.column_stack([centred.clip(0, np.subtract(intensity.shape, 1)), radii])


def unit_normals(tangents: np.ndarray) -> np.ndarray:
    """Turn (n, 2) vectors by a right angle, and scale them to length 1."""
    return tangents[:, ::-1] * (1, -1) / np.hypot(*tangents.T).clip(1e-9)[:, None]


def neuron_of_nodes(forest: Forest) -> np.ndarray:
    """Return the (n,) label of each node's soma. The somas must be the forest's first nodes."""
    return sum_to_root(forest.parent, np.where(forest.parent < 0, np.arange(len(forest)) + 1, 0))


def label_pixels(
    forest: Forest, mask: np.ndarray, somas: np.ndarray, unassigned: np.ndarray
) -> np.ndarray:
    """Return a (y, x) image with each neuron's number on its soma and on the mask near its tree.

    Pixels that are nearer to the (n, 3) ``unassigned`` points, whose cable has no soma, stay 0.
    """
    if not len(forest):
        return somas

    def pixels_at(points: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(points[:, 1:].round().astype(int).clip(0, np.subtract(mask.shape, 1)).T)

    no_neuron = len(forest.roots) + 1  # the unassigned cable's label during the watershed
    node_pixels = pixels_at(forest.points)
    markers = np.zeros(mask.shape, np.int32)
    markers[pixels_at(unassigned)] = no_neuron
    markers[node_pixels] = neuron_of_nodes(forest)
    is_soma = somas > 0
    markers[is_soma] = somas[is_soma]
    reach = np.full(mask.shape, _LABEL_MARGIN_VOX, np.float32)
    reach[node_pixels] = forest.radii + _LABEL_MARGIN_VOX

    # Flood the mask from the markers outward, as far as each marker reaches.
    is_marker = markers > 0
    others = np.argwhere(mask & ~is_marker)
    distance, nearest = nearest_pixels(is_marker, others)
    is_near = distance <= reach[*nearest.T]
    labels = markers * (is_soma | mask)
    flood_outward(labels, others[is_near][np.argsort(distance[is_near], kind="stable")])
    labels[labels == no_neuron] = 0
    return labels.view(np.uint32)
