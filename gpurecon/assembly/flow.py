"""The minimal information flow tree, MIFT (PointTree, eq. 52–53).

A signal that spreads from a neuron's root passes each fork without turning back. In the paper the
flow of a fork is the negative cosine of its turns; by default it is how unlikely the join model
finds that inlet. Where no root gives a tree a low flow, it holds more than one neuron. The paper
searches by re-rooting and splitting in turn; here one pass of dynamic programming finds the roots
and splits with the least total exactly.

The problem is posed on a small graph. Its *vertices* are the ends of the centrelines, and then the
two sides of each join. Each vertex takes one of six states, which says where its signal comes from.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.assembly.costs.priors import Priors, RootFeatures, pool_stems, tree_priors
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.somas import hang_from_somas
from gpurecon.graphs.orientation import CUT, IN, OUT, cheapest_states
from gpurecon.graphs.traversal import orient
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest

# A side of a join has three edges: along its centreline to lower rows, to higher rows, and across
# the join. An end has only the first, which leads into its centreline.
_LOWER, _HIGHER, _ACROSS = range(3)
_STATES = np.array(
    [
        (IN, OUT, OUT),  # the signal comes from lower rows, and goes on across the join
        (OUT, IN, OUT),  # the same, from higher rows
        (OUT, OUT, IN),  # it comes across the join
        (IN, OUT, CUT),  # it comes from lower rows, and the join is cut
        (OUT, IN, CUT),  # the same, from higher rows
        (OUT, OUT, OUT),  # it starts here
    ]
)
_FROM_LOWER, _FROM_HIGHER, _FROM_ACROSS, _CUT_FROM_LOWER, _CUT_FROM_HIGHER, _ROOT = range(6)
_FROM_INSIDE = _FROM_LOWER  # at an end
_LARGEST_COST = 1e6  # keeps sums of costs finite


def solve_flow(
    curves: Curves,
    joins: JoinGraph,
    stems: JoinGraph,
    roots: RootFeatures,
    frame: Frame,
    settings: AssemblySettings,
) -> Forest:
    """Root and split the centrelines at the least total cost of flows, roots and cut joins.

    ``joins`` connect centrelines, and must form no loop. ``stems`` are the ends that may hang from
    a soma. The forest has the nodes of ``curves``, and then one for each of the frame's somas.
    """
    if not len(curves):
        return hang_from_somas(replace(Forest.empty(), units="voxel"), JoinGraph.empty(), frame)
    ends = curves.ends.ravel()
    vertex_nodes = np.concatenate([ends, joins.nodes.ravel()])
    neighbours = _vertex_neighbours(curves, vertex_nodes, joins.is_link)
    stems = pool_stems(stems)
    if settings.costs == "paper":
        priors = Priors.neutral(len(ends), len(joins))
    else:
        priors = tree_priors(curves, joins, stems, roots, frame, vertex_nodes, neighbours)

    # An end with a stem is rooted at the soma, if that is cheaper than starting from nowhere.
    stem_ends = np.searchsorted(ends, stems.nodes[:, 0])
    is_cheaper = -stems.score < priors.root_costs[stem_ends]
    root_costs = priors.root_costs.copy()
    root_costs[stem_ends[is_cheaper]] = -stems.score[is_cheaper]

    weight = settings.flow_weight
    costs = np.vstack([_costs_at_ends(root_costs), _costs_at_sides(joins, priors, weight)])
    costs += weight * priors.detour_costs @ (_STATES == IN).T  # each state pays for its inlet
    # Two neighbours agree if their edge is IN at one and OUT at the other, or CUT at both.
    states = cheapest_states(_STATES, costs, neighbours)

    is_root = states == _ROOT
    is_kept = _STATES[states[len(ends) :: 2], _ACROSS] != CUT  # as each join's first side has it
    edges = np.concatenate([curves.edges, joins.nodes[is_kept]])
    parent = orient(len(curves.curve), edges, vertex_nodes[is_root])[0]
    forest = Forest(curves.points, parent, curves.radius, units="voxel")
    return hang_from_somas(forest, stems[is_cheaper & is_root[stem_ends]], frame)


def _costs_at_ends(root_costs: np.ndarray) -> np.ndarray:
    """Return the (ends, states) costs. Any end may be a leaf for free, or a root at its cost."""
    costs = np.full((len(root_costs), len(_STATES)), np.inf)
    costs[:, _FROM_INSIDE] = 0
    costs[:, _ROOT] = root_costs
    return costs


def _costs_at_sides(joins: JoinGraph, priors: Priors, flow_weight: float) -> np.ndarray:
    """Return the (2 × joins, states) costs, for the first and second side of each join in turn."""

    def weighted(costs: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(costs), flow_weight * costs.clip(max=_LARGEST_COST), np.inf)

    flow_costs = weighted(joins.flow_costs * priors.fork_weights[:, None, None])
    costs = np.full((len(joins), 2, len(_STATES)), np.inf)
    # The side from which the signal crosses pays for the flow, and the other side nothing.
    costs[..., [_FROM_HIGHER, _FROM_LOWER]] = flow_costs + priors.feeding_costs[..., None]
    costs[..., _FROM_ACROSS] = 0
    # A cut, and a root at the join, are charged once: to the second side.
    cuts = [_CUT_FROM_LOWER, _CUT_FROM_HIGHER]
    costs[:, 0, cuts] = 0
    costs[:, 1, cuts] = joins.score[:, None]
    if flow_weight:
        costs[:, 1, _ROOT] = weighted(joins.hub_cost) + priors.hub_costs
    return costs.reshape(-1, len(_STATES))


def _vertex_neighbours(curves: Curves, vertex_nodes: np.ndarray, is_link: np.ndarray) -> np.ndarray:
    """Return the (vertices, 3) vertex at the far end of each edge, or -1 where there is none."""
    end_count = 2 * len(curves)
    side_nodes = vertex_nodes[end_count:]

    # Several vertices may share a centreline's last node. From the inside out, they are put in the
    # order forks, link, end: a fork beyond the link would see its signal come from the wrong side.
    is_at_end = curves.ends[curves.curve[side_nodes]] == side_nodes[:, None]  # (sides, 2)
    outward = is_at_end @ (-1, 1)  # -1 at a first node, 1 at a last node, else 0
    rank_at_node = np.r_[np.tile([-2, 2], len(curves)), outward * is_link.repeat(2)]
    order = np.lexsort((rank_at_node, vertex_nodes))

    is_same_centreline = np.diff(curves.curve[vertex_nodes[order]]) == 0
    lower, higher = order[:-1][is_same_centreline], order[1:][is_same_centreline]
    neighbours = np.full((len(vertex_nodes), 3), -1)
    neighbours[higher, _LOWER] = lower
    neighbours[lower, np.where(lower < end_count, 0, _HIGHER)] = higher  # an end has only edge 0
    neighbours[end_count:, _ACROSS] = np.arange(end_count, len(vertex_nodes)) ^ 1  # 2j and 2j + 1
    return neighbours
