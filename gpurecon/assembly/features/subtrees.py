"""What lies beyond each edge of MIFT's graph: the tree model's view of whole subtrees.

Every edge parts its tree in two. Each part is described by sums over its cable, ends and joins.
A term fades with its distance along the tree, and with the doubt in the joins on the way. So the
sums at four scales show how brightness, calibre and branching change away from the edge, and
whether a soma or a thick axon from outside lies that way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel

from gpurecon.assembly.features import cable as columns
from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.flow_graph import ACROSS, HIGHER, INSIDE, LOWER, FlowGraph
from gpurecon.assembly.frame import Frame, isotropic
from gpurecon.runtime.compiled import on_threads
from gpurecon.structures.curves import norm

SCALES_VOX = (15.0, 70.0, 400.0, 3000.0)  # the distances over which a term fades by a factor of e
LOG_LENGTH = 5  # the input with the logarithm of a subtree's cable
MEASURES = 3  # the means that two subtrees are compared by; they come first among the inputs
_NEARBY_VOX = SCALES_VOX[1]
_TISSUE_VOX = 1000.0
_LEAST_CABLE_VOX = 1.0  # means over less cable than this fall back to the reference
_LARGEST_FLOW_COST = 4.0
_LARGEST_RADIUS_VOX = 4.0


class _Sums(NamedTuple):
    """The sums beyond each (vertex, slot) at one scale. Most are (vertices, 3) arrays."""

    integrals: np.ndarray  # (vertices, 3, 7), as in `CableFeatures`
    moment: np.ndarray  # (vertices, 3, 3): the cable's position, integrated along it
    tips: np.ndarray  # loose ends inside the volume
    inner_roots: np.ndarray  # the same, weighted by the probability of being a root
    exits: np.ndarray  # ends that leave the volume
    entries: np.ndarray  # the same, weighted by the probability of being a root
    entry_volume: np.ndarray  # and also by the squared radius
    stems: np.ndarray  # weighted by their probability
    given_stems: np.ndarray  # those of the user's points
    forks: np.ndarray
    doubt: np.ndarray  # over the sides of joins: the lesser of the probability and its complement
    outward_flow: np.ndarray  # the join model's cost of the forks, for a signal from this vertex


def edge_transmission(graph: FlowGraph) -> np.ndarray:
    """Return for each (vertex, slot) the probability that its edge exists, by the join model."""
    transmission = np.ones(graph.forest.neighbours.shape)
    transmission[graph.end_count :, ACROSS] = expit(graph.joins.score).repeat(2)
    return transmission


def edge_integrals(graph: FlowGraph, cable: CableFeatures) -> np.ndarray:
    """Return the (vertices, 3, 7) integrals along each edge. They are 0 across a join."""
    neighbours = graph.forest.neighbours
    running = cable.integrals.cumsum(0)[graph.vertex_nodes]
    towards_higher_rows = np.sign(graph.vertex_nodes[neighbours] - graph.vertex_nodes[:, None])
    sign = towards_higher_rows * (neighbours >= 0) * (1, 1, 0)
    return np.asarray((running[neighbours] - running[:, None]) * sign[..., None])


def subtree_inputs(
    graph: FlowGraph,
    cable: CableFeatures,
    frame: Frame,
    integrals: np.ndarray,
    by_joins: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (vertices, slot, scale, inputs) float32 values for what lies beyond each edge.

    ``integrals`` are the graph's `edge_integrals`, and ``by_joins`` is its `edge_transmission`.

    Also returns (vertices, inputs) values on the tissue: the cable within about 1,000 voxels along
    the offered joins, however doubtful. They tell a lone arbor from a mesh of passing axons.
    """
    forest = graph.forest
    positions = isotropic(graph.curves.points[graph.vertex_nodes], frame.depth)
    lengths = integrals[..., columns.LENGTH]
    middles = (positions[:, None] + positions[forest.neighbours]) / 2
    along_edges = np.concatenate([integrals, lengths[..., None] * middles], -1)
    at_far_vertices = _terms_at_far_vertices(graph, cable, frame, integrals)

    def sums_at(scale: float, transmission: np.ndarray) -> _Sums:
        fading = transmission * np.exp(-lengths / scale)
        mean_fading = exprel(-lengths / scale)  # over the length of an edge
        of_edges = forest.sums_beyond_edges(along_edges, fading, weights=mean_fading)
        counts = forest.sums_beyond_edges(at_far_vertices, fading, weights=fading)
        # Describe the far side of a join as if that join were right.
        across = np.s_[graph.end_count :, ACROSS]
        for sums in (of_edges, counts):
            sums[across] /= np.maximum(transmission[across], 1e-9)[:, None]
        of_cable, moment = np.split(of_edges, [integrals.shape[2]], -1)
        return _Sums(of_cable, moment, *np.moveaxis(counts.clip(0, out=counts), -1, 0))

    # Brightness counts relative to that of all the cable near a vertex.
    nearby, of_tissue = on_threads(
        lambda arguments: sums_at(*arguments),
        [(_NEARBY_VOX, by_joins), (_TISSUE_VOX, np.ones_like(by_joins))],
    )
    totals = nearby.integrals.sum(1)
    reference = totals[:, columns.BRIGHTNESS_SUM] / totals[:, columns.LENGTH].clip(1e-6)

    def described_at(scale: float) -> np.ndarray:
        sums = nearby if scale == _NEARBY_VOX else sums_at(scale, by_joins)
        return _described(sums, reference, positions, scale)

    return np.stack(on_threads(described_at, SCALES_VOX), 2), _tissue(of_tissue)


def _terms_at_far_vertices(
    graph: FlowGraph, cable: CableFeatures, frame: Frame, integrals: np.ndarray
) -> np.ndarray:
    """Return (vertices, 3, 10) terms of the vertex that each edge leads to, in `_Sums`' order."""
    neighbours, joins, stems = graph.forest.neighbours, graph.joins, graph.stems
    count, end_count, nodes = len(neighbours), graph.end_count, graph.vertex_nodes

    joined = np.zeros(len(cable.integrals))  # for each node, the probability of its best join
    np.maximum.at(joined, joins.nodes, expit(joins.score)[:, None])
    stem, given_stem = np.zeros((2, count))
    stem[graph.stem_ends] = expit(stems.score)
    given_stem[graph.stem_ends] = expit(stems.score) * (frame.somas.neuron[stems.soma] > 0)
    is_end = np.arange(count) < end_count
    loose = is_end * (1 - joined[nodes]) * (1 - stem)
    exits = loose * cable.leaves_volume[nodes]
    root_probability = cable.root_probability[nodes]
    inward = integrals[:, INSIDE]
    squared_radius = inward[:, columns.VOLUME] / inward[:, columns.LENGTH].clip(1e-6)

    fork, doubt = np.zeros((2, count))
    fork[end_count:] = (~joins.is_link * expit(joins.score)).repeat(2) / 2  # half for each side
    doubt[end_count:] = expit(-np.abs(joins.score)).repeat(2)
    of_vertices = np.column_stack(
        [
            loose - exits,
            (loose - exits) * root_probability,
            exits,
            exits * root_probability,
            exits * root_probability * squared_radius.clip(max=_LARGEST_RADIUS_VOX**2),
            stem,
            given_stem,
            fork,
            doubt,
        ]
    )

    # A signal that arrives along a centreline pays the flow cost of that inlet.
    inlet_costs = np.zeros((count, 3))
    flow_costs = joins.flow_costs.clip(max=_LARGEST_FLOW_COST) * expit(joins.score)[:, None, None]
    inlet_costs[end_count:, [HIGHER, LOWER]] = flow_costs.reshape(-1, 2)
    slot_back = (neighbours[neighbours] == np.arange(count)[:, None, None]).argmax(2)
    terms = np.dstack([of_vertices[neighbours], inlet_costs[neighbours, slot_back]])
    return np.asarray(terms * (neighbours >= 0)[..., None])


def _tissue(sums: _Sums) -> np.ndarray:
    """Return (vertices, inputs) logarithms of counts and rates, over all three slots together."""
    integrals = sums.integrals.sum(1)
    length = integrals[:, columns.LENGTH].clip(0) + _LEAST_CABLE_VOX
    counted = (sums.tips, sums.exits, sums.entries, sums.stems, sums.forks, sums.doubt)
    counts = np.column_stack([own.sum(1) for own in counted])
    brightness, squares, calibre = (
        integrals[:, column] / length
        for column in (columns.BRIGHTNESS_SUM, columns.BRIGHTNESS_SQUARES, columns.CALIBRE_SUM)
    )
    spread = np.sqrt((squares - brightness**2).clip(0))
    rates = np.log((counts + 0.1) / (length[:, None] + 100))
    return np.column_stack([np.log(length), calibre, spread, np.log1p(2 * counts), rates])


def _described(
    sums: _Sums, reference: np.ndarray, positions: np.ndarray, scale: float
) -> np.ndarray:
    """Turn the sums at one scale into (vertices, 3, inputs) means, rates and logarithms.

    The factors within the logarithms were chosen to bring each kind's usual count near 1.
    """
    length, brightness, squares, calibre, volume, volume_brightness, neurite = np.moveaxis(
        sums.integrals, -1, 0
    ).copy()  # contiguous, as each is read several times
    length, volume, reference = length.clip(0), volume.clip(0), reference[:, None]
    padded = length + _LEAST_CABLE_VOX
    mean_brightness = (brightness - reference * length) / padded
    mean_square = (squares - 2 * reference * brightness + reference**2 * length) / padded
    to_centroid = norm(sums.moment - length[..., None] * positions[:, None]) / padded
    inputs = [
        mean_brightness,
        (volume_brightness - reference * volume) / (volume + _LEAST_CABLE_VOX),  # of thick cable
        calibre / padded,
        np.sqrt((mean_square - mean_brightness**2).clip(0)),  # varying brightness
        np.log((volume + _LEAST_CABLE_VOX) / padded) - 2 * calibre / padded,  # varying calibre
        np.log1p(length.clip(max=4 * scale)),  # LOG_LENGTH
        np.log1p(to_centroid),
        (neurite + _LEAST_CABLE_VOX) / padded,
        np.log1p(sums.tips),
        np.log1p(4 * sums.inner_roots),
        np.log1p(2 * sums.exits),
        np.log1p(10 * sums.entries),
        np.log1p(4 * sums.entry_volume),
        np.log1p(20 * sums.stems),
        np.log1p(20 * sums.given_stems),
        np.log1p(sums.forks),
        np.log1p(2 * sums.doubt),
        sums.outward_flow / (sums.forks + 1),
    ]
    # This is faster than stacking along the last axis.
    return np.moveaxis(np.stack(inputs, dtype=np.float32), 0, -1)
