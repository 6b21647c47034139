"""PointTree's own costs of links and flows, from geometry alone (eq. 46–48 and 53)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.join_graph import BOTH_DIRECTIONS, FLANK, SOMA, JoinGraph
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.structures.curves import dot, norm, unit

_NO_LINK_COST = 100.0  # eq. 46
_COLUMN_NODES = 5  # from an end to the point that stands in for its column's centre
_ARM_NODES = 10  # over which an arm's direction is taken at a fork
_SOMA_BONUS = 1.0  # an end takes a soma before a neurite that is as near
_MISSING_ARM_FLOW = 2.0  # as if the signal turned straight back into both other arms


def link_cost(tips: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the (m,) cost of linking two columns end to end (eq. 47).

    ``tips`` are the (m, 2, 3) ends that would be linked, and ``centres`` their columns' centres.
    """
    outward = unit(tips - centres)
    to_other_tip = unit(tips[:, ::-1] - centres)
    # Eq. 48. It is 3 for two columns in line.
    straightness = dot(outward, to_other_tip).sum(1) - dot(outward[:, 0], outward[:, 1])
    distance = norm(tips[:, 0] - tips[:, 1]) + 0.5  # so that direction counts for touching ends
    return distance / (0.5 * (straightness / 3 + 1.001)) ** 4


def paper_flow_costs(features: NodeFeatures, nodes: np.ndarray) -> np.ndarray:
    """Return `JoinGraph.flow_costs` for joins between (m, 2) nodes (eq. 53).

    An inlet costs the sum of the cosines between its arm and the other arms, all pointing away
    from the join. That is least when the signal goes straight on.
    """
    far_nodes = features.curves.shifted(nodes[..., None], BOTH_DIRECTIONS * _ARM_NODES)
    offsets = features.positions[far_nodes] - features.positions[nodes][:, :, None]
    arms = unit(offsets).reshape(-1, 4, 3)  # zero where a centreline ends
    other_arms = arms.sum(1, keepdims=True) - arms
    flows = np.where(arms.any(2), dot(arms, other_arms), _MISSING_ARM_FLOW)
    return (flows - flows.min(1, keepdims=True)).reshape(-1, 2, 2)


def paper_scores(joins: JoinGraph, features: NodeFeatures, settings: AssemblySettings) -> JoinGraph:
    """Fill the solver's columns of proposed joins by the paper's rules.

    Two ends link if that is cheaper than staying apart. Any end within the merge distance of a
    neurite or a soma joins it, the nearest first. Two centrelines that pass are never joined.

    A score is the logarithm of a ratio of costs. It also stands in for ``same_log_odds``, so that
    the review list has an order.
    """
    inner_nodes = features.curves.shifted(joins.nodes, _COLUMN_NODES * joins.directions)
    cost = link_cost(features.positions[joins.nodes], features.positions[inner_nodes])
    link_score = np.log(_NO_LINK_COST / cost)
    merge_score = np.log((max(settings.merge_vox) + 1) / (joins.gaps + 1))
    first, second = joins.kinds.T
    score = np.select(
        [first == FLANK, second == SOMA, second == FLANK],
        [-np.inf, _SOMA_BONUS + merge_score, merge_score],
        default=link_score,
    )
    return replace(
        joins,
        same_log_odds=score,
        score=score,
        priority=score,
        flow_costs=paper_flow_costs(features, joins.nodes),
        hub_cost=np.full(len(joins), np.inf),
    )
