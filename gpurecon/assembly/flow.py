"""The minimal information flow tree, MIFT (PointTree, eq. 52–53).

A signal that spreads from a neuron's root passes each fork without turning back. Where no root
gives a tree a low flow, it holds more than one neuron. In the paper the flow of a fork is the
negative cosine of its turns. By default the tree model gives the costs of flows, roots and cuts.
The paper searches by re-rooting and splitting in turn; here one pass of dynamic programming finds
the roots and splits with the least total exactly. `flow_graph` describes its vertices and states.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpurecon.assembly.costs.trees import tree_costs
from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.flow_graph import (
    ACROSS,
    CUT_STATES,
    FROM_ACROSS,
    FROM_HIGHER,
    FROM_INSIDE,
    FROM_LOWER,
    FROM_SOMA,
    ROOT,
    STATES,
    FlowGraph,
)
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model.tree_model import TreeCosts
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.somas import hang_from_somas
from gpurecon.graphs.orientation import CUT, cheapest_states, state_probabilities
from gpurecon.graphs.traversal import orient
from gpurecon.structures.forest import Forest

_LEAST_JOIN_PROBABILITY = 0.79  # fitted: a wrong join spoils two neurons, and a break only one
_LEAST_JOIN_PROBABILITY_IN_PLANE = 0.5  # even odds, as few joins are sure where all crossings touch
_DECISIVE_COST = 30.0  # outweighs the costs of a model, but not the stem of a user's point
_LARGEST_COST = 1e6  # keeps sums of costs finite


class Flow(NamedTuple):
    """The result of one round of MIFT.

    Attributes
    ----------
    forest
        With the nodes of the centrelines, and then one for each of the frame's somas.
    is_kept : (joins,) bool
        Which of the graph's joins were not cut.
    join_probability, stem_probability
        Of each of its joins and stems being right.
    """

    forest: Forest
    is_kept: np.ndarray
    join_probability: np.ndarray
    stem_probability: np.ndarray


def flow_costs(
    graph: FlowGraph, cable: CableFeatures, frame: Frame, settings: AssemblySettings
) -> np.ndarray:
    """Return the (vertices, states) costs, in the way that the setting ``costs`` asks for."""
    if settings.costs == "learned":
        return state_costs(graph, tree_costs(graph, cable, frame, settings))
    # The paper charges only for flows, and for undoing a join.
    flows = graph.joins.inlet_costs.clip(max=_LARGEST_COST)
    free = np.zeros(graph.end_count)
    costs = TreeCosts(root=free, stem=free, inlet=settings.flow_weight * flows, cut=0, hub=np.inf)
    return state_costs(graph, costs)


def state_costs(graph: FlowGraph, costs: TreeCosts) -> np.ndarray:
    """Lay the costs out as a (vertices, states) table. A state that cannot be is infinite."""
    joins, stem_ends = graph.joins, graph.stem_ends
    at_ends = np.full((graph.end_count, len(STATES)), np.inf)
    at_ends[:, FROM_INSIDE] = 0  # any end may be a leaf
    at_ends[:, ROOT] = costs.root
    at_ends[stem_ends, FROM_SOMA] = costs.stem[stem_ends] - graph.stems.score

    # The side from which the signal crosses pays for the flow, and the other side nothing.
    at_sides = np.full((len(joins), 2, len(STATES)), np.inf)
    at_sides[..., [FROM_LOWER, FROM_HIGHER]] = costs.inlet.reshape(-1, 2, 2)
    at_sides[..., FROM_ACROSS] = 0
    # A cut, and a root at the join, are charged once: to the second side.
    at_sides[:, 0, CUT_STATES] = 0
    at_sides[:, 1, CUT_STATES] = (joins.score + costs.cut)[:, None]
    at_sides[:, 1, ROOT] = np.where(np.isfinite(joins.hub_cost), costs.hub, np.inf)
    return np.vstack([at_ends, at_sides.reshape(-1, len(STATES))])


def solve_flow(
    graph: FlowGraph, costs: np.ndarray, frame: Frame, settings: AssemblySettings
) -> Flow:
    """Root and split the centrelines at the least total of the (vertices, states) ``costs``.

    Learned costs are log-odds, so they also give each join's probability, over all ways to root
    and split. A join that is too doubtful by that is cut.
    """
    curves, first_sides = graph.curves, slice(graph.end_count, None, 2)
    join_probability, stem_probability = graph.joins.probability, graph.stems.probability
    if settings.costs == "learned":
        of_states = state_probabilities(STATES, costs, graph.forest)
        join_probability = (1 - of_states[first_sides, CUT_STATES].sum(1)).clip(0, 1)
        stem_probability = of_states[graph.stem_ends, FROM_SOMA].clip(0, 1)
        is_doubtful = _are_doubtful(graph, join_probability, frame)
        costs = costs.copy()
        costs[first_sides, CUT_STATES] -= _DECISIVE_COST * is_doubtful[:, None]

    states = cheapest_states(STATES, costs, graph.forest)
    is_kept = STATES[states[first_sides], ACROSS] != CUT
    edges = np.concatenate([curves.edges, graph.joins.nodes[is_kept]])
    roots = graph.vertex_nodes[np.isin(states, (ROOT, FROM_SOMA))]
    parent = orient(len(curves.curve), edges, roots)[0]
    forest = Forest(curves.points, parent, curves.radius, units="voxel")
    forest = hang_from_somas(forest, graph.stems[states[graph.stem_ends] == FROM_SOMA], frame)
    return Flow(forest, is_kept, join_probability, stem_probability)


def _are_doubtful(graph: FlowGraph, join_probability: np.ndarray, frame: Frame) -> np.ndarray:
    """Return which joins are cut even if the cheapest solution has them.

    With seeds, a break loses all the cable beyond it, and so does as much harm as a wrong join.
    There, a join that the join model takes for more likely than not is left to the solver.
    """
    least = _LEAST_JOIN_PROBABILITY_IN_PLANE if frame.is_plane else _LEAST_JOIN_PROBABILITY
    is_left_to_solver = frame.somas.are_seeds & (graph.joins.score > 0)
    return np.asarray((join_probability < least) & ~is_left_to_solver)
