"""Dividing the mask among the neurons, and making a tree of each."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels
from gpurecon.io.points import Markers
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE
from gpurecon.structures.voxels import Voxels
from gpurecon.tissue.markers import find_cores, find_somas, place_markers
from gpurecon.tissue.parcellation import bridge_pieces, merge_basins, watershed
from gpurecon.tissue.segmentation import Segmentation
from gpurecon.tissue.settings import SegmentSettings
from gpurecon.tissue.trees import neuron_trees

logger = logging.getLogger(__name__)


class Neurons(NamedTuple):
    """The separated neurons. They are numbered from 1, and 0 means none."""

    voxel_neuron: np.ndarray  # for each voxel of the mask
    forest: Forest  # in pixels along all three axes, sorted by neuron
    node_neuron: np.ndarray  # for each node of the forest

    @classmethod
    def none(cls, voxel_count: int) -> Neurons:
        return cls(np.zeros(voxel_count, np.int64), Forest.empty(), np.zeros(0, np.int64))


def separate_neurons(
    segmentation: Segmentation,
    markers: Markers | None,
    cores: bool,
    spacing: np.ndarray,
    settings: SegmentSettings,
) -> Neurons:
    """Give each voxel of the mask to a neuron, and trace the neurons' trees.

    ``spacing`` holds a voxel's (z, y, x) sides in pixels. Without ``markers``, the neurons start at
    the somas; with ``cores``, or if there is no soma, they start in the mask's large pieces.
    """
    voxels = segmentation.voxels
    if not len(voxels):
        return Neurons.none(0)
    points = voxels.points * spacing
    depths = voxels.depths(spacing.tolist())
    piece = component_labels(len(voxels), voxels.edges)

    # Choose the voxels from which the neurons start.
    if markers is None:
        sources, are_somas = _find_sources(voxels, depths, piece, spacing, cores, settings)
        numbers = np.arange(len(sources)) + 1
    else:
        sources, numbers = place_markers(markers, voxels, settings.max_gap_vox)
        are_somas = True
    if not len(sources):
        return Neurons.none(len(voxels))

    # Flood the mask from them. Depth keeps a path in the middle of a neurite that is saturated.
    bridges = bridge_pieces(points, piece, sources, settings.max_gap_vox)
    edges = np.concatenate([voxels.edges, bridges])
    brightness = segmentation.brightness
    strength = np.maximum(brightness / brightness.max(), 1e-3) * depths / (depths + 1)
    parcellate = merge_basins if settings.parcellation == "basins" else watershed
    neuron = parcellate(edges, strength, sources, numbers)

    # Trace a tree through each connected part of a neuron, from its deepest source.
    rows = np.flatnonzero(neuron)
    edges = _edges_within_neurons(edges, neuron)
    sources = np.searchsorted(rows, sources)
    component = component_labels(len(rows), edges)
    roots = sources[best_rows(component[sources], -depths[rows[sources]])]
    forest, nodes = neuron_trees(
        points[rows], edges, strength[rows], depths[rows], roots, settings.min_branch_vox
    )
    node_neuron = neuron[rows[nodes]]
    if are_somas:
        forest.types[_soma_nodes(forest, node_neuron, markers)] = SOMA_TYPE
    order = np.argsort(node_neuron, kind="stable")
    return Neurons(neuron, forest.select(order), node_neuron[order])


def _find_sources(
    voxels: Voxels,
    depths: np.ndarray,
    piece: np.ndarray,
    spacing: np.ndarray,
    cores: bool,
    settings: SegmentSettings,
) -> tuple[np.ndarray, bool]:
    """Return the row of one voxel in each neuron, and whether these voxels are in somas."""
    if not cores:
        somas = find_somas(voxels, depths, spacing)
        fallback = "" if len(somas) else "; taking the large pieces"
        logger.info("found %d somas%s", len(somas), fallback)
        if len(somas):
            return somas, True
    return find_cores(piece, depths, settings.core_share), False


def _edges_within_neurons(edges: np.ndarray, neuron: np.ndarray) -> np.ndarray:
    """Return the edges inside one neuron, renumbered to count only voxels that have a neuron."""
    is_within = (np.diff(neuron[edges], axis=1)[:, 0] == 0) & (neuron[edges[:, 0]] > 0)
    new_row = np.cumsum(neuron > 0) - 1
    return new_row[edges[is_within]]


def _soma_nodes(forest: Forest, node_neuron: np.ndarray, markers: Markers | None) -> np.ndarray:
    """Return the roots that are somas, which is all of them unless the markers are a tracing.

    A tracing marks all of its cable, so a neuron may have several roots. The thickest is its soma,
    if the tracing gave it one.
    """
    roots = forest.roots
    if markers is None or markers.somas is None:
        return roots
    thickest = roots[best_rows(node_neuron[roots], -forest.radii[roots])]
    return thickest[np.isin(node_neuron[thickest], markers.somas)]
