"""All the tree model's inputs for one round of MIFT."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from gpurecon.assembly.features.cable import LENGTH, CableFeatures
from gpurecon.assembly.features.contacts import contact_inputs
from gpurecon.assembly.features.subtrees import edge_integrals, edge_transmission, subtree_inputs
from gpurecon.assembly.flow_graph import FlowGraph
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import FLANK, JoinGraph
from gpurecon.graphs.groups import rank_within
from gpurecon.graphs.traversal import component_labels

# Three of the columns with which `TreeInputs.ends` and `TreeInputs.sides` both begin.
LEAVES_VOLUME, SHARE_ON_SOMAS, LOG_FORK_RATE = 1, 7, 22

_SUREST = 10.0  # log-odds; anything surer counts as this sure
_FACE_VOX = 12.0  # further from a face, the distance says nothing
_MOST_FLOW_COST = 6.0


class TreeInputs(NamedTuple):
    """Float32 arrays for a `FlowGraph` with e ends and m joins, and so v = e + 2m vertices.

    Attributes
    ----------
    subtrees : (v, slot, scale, inputs)
        From `subtree_inputs`.
    contacts : (v, slot, inputs)
        From `contact_inputs`.
    ends : (e, inputs)
        The join model's outputs at each end, and its place in the frame.
    sides : (2m, inputs)
        The same for each side of a join.
    inlets : (2m, 2)
        The join model's flow cost for a signal that comes from lower, and from higher rows.
    """

    subtrees: np.ndarray
    contacts: np.ndarray
    ends: np.ndarray
    sides: np.ndarray
    inlets: np.ndarray


def tree_inputs(graph: FlowGraph, cable: CableFeatures, frame: Frame) -> TreeInputs:
    """Describe a graph that has at least one centreline."""
    integrals, transmission = edge_integrals(graph, cable), edge_transmission(graph)
    contacts = contact_inputs(graph, frame, integrals[..., LENGTH], transmission)
    subtrees, tissue = subtree_inputs(graph, cable, frame, integrals, transmission)
    of_vertices = np.column_stack([_vertex_inputs(graph, cable, frame), tissue])
    ends = np.column_stack([of_vertices[: graph.end_count], _end_inputs(graph, frame)])
    sides = np.column_stack([of_vertices[graph.end_count :], _side_inputs(graph.joins)])
    inlets = graph.joins.inlet_costs.clip(max=_MOST_FLOW_COST)
    own = (values.astype(np.float32) for values in (ends, sides, inlets))
    return TreeInputs(subtrees, contacts, *own)


def _vertex_inputs(graph: FlowGraph, cable: CableFeatures, frame: Frame) -> np.ndarray:
    """Return (vertices, inputs) values on where each lies, and which other joins its node has."""
    nodes = graph.vertex_nodes
    is_end = graph.curves.to_ends[nodes] == 0
    columns = np.broadcast_arrays(
        is_end * logit(cable.root_probability[nodes].astype(np.float64)).clip(-_SUREST, _SUREST),
        cable.leaves_volume[nodes],
        frame.to_faces(graph.curves.points[nodes]).clip(0, _FACE_VOX),
        *(
            _best_scores(joins, len(cable.integrals))[nodes]
            for joins in (graph.waiting, graph.rejected, graph.stems)
        ),
        frame.somas.are_seeds,
        *_shares_on_somas(graph, cable),
    )
    return np.column_stack(columns)


def _shares_on_somas(graph: FlowGraph, cable: CableFeatures) -> list[np.ndarray]:
    """Return for each vertex how much of the cable that it might join hangs from somas.

    The first share counts joins with log-odds above 0 and stems above -2. The second counts only
    surer ones, above 2 and 0.
    """
    curves, joins = graph.curves, graph.joins
    lengths = np.bincount(curves.curve, cable.lengths)
    all_joins = np.vstack([joins.nodes, graph.waiting.nodes, graph.rejected.nodes])
    group = component_labels(len(curves), curves.curve[all_joins])
    shares = []
    for least_score in (0, 2):
        tree = component_labels(len(curves), curves.curve[joins.nodes[joins.score > least_score]])
        stem_nodes = graph.stems.nodes[graph.stems.score > least_score - 2, 0]
        has_soma = np.isin(tree, tree[curves.curve[stem_nodes]])
        share = np.bincount(group, lengths * has_soma) / np.bincount(group, lengths).clip(1)
        shares.append(share[group[curves.curve[graph.vertex_nodes]]])
    return shares


def _end_inputs(graph: FlowGraph, frame: Frame) -> np.ndarray:
    """Return (ends, inputs) values on each end's own join, and on the other stems of its soma."""
    stems, ends = graph.stems, graph.curves.ends.ravel()
    probability = expit(stems.score)
    of_stems = np.zeros((len(ends), 5))
    of_stems[graph.stem_ends] = np.column_stack(
        [
            np.ones(len(stems)),
            np.log1p(np.bincount(stems.soma, probability)[stems.soma] - probability),
            np.log1p(rank_within(stems.soma, -stems.score)),
            np.log1p(stems.gaps),
            np.log1p(frame.somas.radii[stems.soma]),
        ]
    )
    return np.column_stack([_best_scores(graph.joins, len(graph.curves.curve))[ends], of_stems])


def _side_inputs(joins: JoinGraph) -> np.ndarray:
    """Return (2m, inputs) values from the join model. A join that it never saw has only a score."""
    score = joins.score
    log_odds = (
        np.where(np.isnan(own), score, own) for own in (joins.direct_log_odds, joins.same_log_odds)
    )
    of_joins = np.column_stack(
        [
            *(own.clip(-_SUREST, _SUREST) for own in (score, *log_odds)),
            joins.hub_cost.clip(-_SUREST, _SUREST),
            joins.is_link,
            joins.is_link & np.isneginf(joins.priority),  # LAPJV chose another
            np.log1p(joins.gaps),
            (joins.kinds == FLANK).sum(1),
        ]
    )
    return np.column_stack([of_joins.repeat(2, 0), joins.kinds.ravel() == FLANK])


def _best_scores(joins: JoinGraph, node_count: int) -> np.ndarray:
    """Return for each node the best score among these joins of it, and a very low one if none."""
    best = np.full(node_count, -_SUREST / 2)
    np.maximum.at(best, joins.nodes, joins.score.clip(max=_SUREST)[:, None])
    return best
