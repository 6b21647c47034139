"""Where centrelines meet somas: cutting them off at the surface, and hanging them from it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.assembly.features.nodes import TOUCH_VOX
from gpurecon.assembly.frame import Frame, isotropic
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels
from gpurecon.structures.curves import Curves, dot, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_GRAZING_COSINE = 0.5  # a straight line that meets a ball at a lower one stays in its outer seventh


def outside_somas(curves: Curves, frame: Frame) -> Curves:
    """Drop the cable inside somas, and break each centreline that only touches or grazes one.

    The break lets the join model decide whether that neurite passes by, or is two stems.
    """
    if not len(frame.somas.filling) or not len(curves):
        return curves
    distance, nearest_filling = frame.somas.nearest(curves.points, TOUCH_VOX)
    is_inside = distance <= 0
    centres = frame.somas.centres[frame.somas.owner[nearest_filling]]
    is_kept = ~is_inside | _grazes(curves, is_inside, centres, frame.depth)

    # Break each stretch that touches a soma at its deepest node, unless a node is gone already.
    touches = np.isfinite(distance)
    deepest = best_rows(_run_labels(curves, touches), np.where(is_kept, distance, -np.inf))
    is_kept[deepest[touches[deepest] & (curves.to_ends[deepest] > TOUCH_VOX)]] = False
    return curves.keep(is_kept).without_single_nodes()


def are_between_stems(joins: JoinGraph, node_count: int) -> np.ndarray:
    """Return which joins connect two ends that are both likely stems of the same soma.

    Such neurites meet in that soma. Joining them beside it would leave it too few stems.
    """
    stems = joins[joins.is_stem & (joins.score > 0)]
    soma_of_node = np.full(node_count, -1)
    soma_of_node[stems.nodes[:, 0]] = stems.soma
    first, second = soma_of_node[joins.nodes].T
    return np.asarray((first >= 0) & (first == second) & ~joins.is_stem)


def hang_from_somas(forest: Forest, stems: JoinGraph, frame: Frame) -> Forest:
    """Append a node for each of the frame's somas, and make it the parent of its ``stems``."""
    somas = frame.somas
    no_parent = np.full(len(somas), -1)
    radii = np.where(somas.is_point, np.nan, somas.radii)
    soma_nodes = Forest(somas.centres, no_parent, radii, np.full(len(somas), SOMA_TYPE))
    if somas.neuron.any():
        soma_nodes = replace(soma_nodes, neuron=somas.neuron)
    parent = np.concatenate([forest.parent, no_parent])
    parent[stems.nodes[:, 0]] = len(forest) + stems.soma
    return replace(Forest.concatenate([forest, soma_nodes]), parent=parent)


def _grazes(
    curves: Curves, is_inside: np.ndarray, centres: np.ndarray, anisotropy: float
) -> np.ndarray:
    """Mark the stretches inside a soma that both enter and leave it at a shallow angle.

    ``centres`` holds the centre of the nearest soma for each node.
    """
    to_centre = unit(isotropic(centres - curves.points, anisotropy))
    tangents = unit(isotropic(curves.tangents(3), anisotropy))
    is_shallow = np.abs(dot(to_centre, tangents)) < _GRAZING_COSINE

    surface_edges = curves.edges[is_inside[curves.edges].sum(1) == 1]
    surface_nodes = surface_edges[is_inside[surface_edges]]  # the inner node of each
    stretch = _run_labels(curves, is_inside)
    shallow_passes = np.bincount(stretch[surface_nodes], is_shallow[surface_nodes], len(stretch))
    return (shallow_passes == 2)[stretch]


def _run_labels(curves: Curves, mask: np.ndarray) -> np.ndarray:
    """Label each run of successive nodes in a mask. Every other node gets a label of its own."""
    return component_labels(len(mask), curves.edges[mask[curves.edges].all(1)])
