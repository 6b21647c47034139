"""The second stage: choosing among the scored joins, in a few rounds of MIFT."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpurecon.assembly.flow import flow_costs, solve_flow
from gpurecon.assembly.flow_graph import FlowGraph
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.scoring import LEAST_USABLE_SCORE, ScoredGraph
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.somas import hang_from_somas
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins

_MOST_ROUNDS = 3

# Gives the (vertices, states) costs of one round.
CostsOf = Callable[[FlowGraph], np.ndarray]


def solve(
    scored: ScoredGraph, frame: Frame, settings: AssemblySettings, costs_of: CostsOf | None = None
) -> Forest:
    """Return unpruned trees with all of the graph's nodes, and then one node for each soma.

    MIFT can cut joins but takes no loops, so it is first given the best joins that form none.
    After its cuts, a join that was left out may no longer close a loop. It runs again with those,
    except with the paper's costs: they favour every near join, and would undo each cut.

    ``costs_of`` takes the place of `flow_costs`, for training.
    """
    curves, stems = scored.curves, scored.joins[scored.joins.is_stem]
    if not len(curves):
        nothing = replace(Forest.empty(), units="voxel")
        return replace(hang_from_somas(nothing, stems, frame), joins=Joins.none())
    costs_of = costs_of or (lambda graph: flow_costs(graph, scored.cable, frame, settings))
    joins = scored.joins[~scored.joins.is_stem]
    is_usable = joins.score > LEAST_USABLE_SCORE
    probability = joins.probability

    # These are rows of `joins`. The waiting ones stay in their order: with `assume_unique`,
    # `setdiff1d` does not sort.
    offered = _priority_order(joins)
    offered = offered[(is_usable & np.isfinite(joins.priority))[offered]]
    offered = offered[joins[offered].close_no_loop(curves, one_for_each_tip=True)]
    # Try first the joins whose sides likely meet here, and do not merely belong to one neuron.
    # The score caps those log-odds, and stands in for them where they are NaN.
    meeting_log_odds = np.fmin(joins.score, joins.direct_log_odds)
    likeliest_first = np.argsort(-meeting_log_odds, kind="stable")
    waiting = np.setdiff1d(likeliest_first, offered, assume_unique=True)
    rejected = offered[:0]
    for _ in range(_MOST_ROUNDS):
        graph = FlowGraph(curves, joins[offered], stems, joins[waiting], joins[rejected])
        flow = solve_flow(graph, costs_of(graph), frame, settings)
        probability[offered] = flow.join_probability
        if settings.costs == "paper":
            break
        kept, rejected = offered[flow.is_kept], np.append(rejected, offered[~flow.is_kept])
        offered = np.append(kept, waiting[is_usable[waiting]])
        offered = offered[joins[offered].close_no_loop(curves, one_for_each_tip=False)]
        waiting = np.setdiff1d(waiting, offered, assume_unique=True)
        if len(offered) == len(kept):  # nothing new fits
            break

    # The review list needs the joins that were made, and the likely others.
    to_somas = np.column_stack([stems.nodes[:, 0], len(curves.curve) + stems.soma])
    decisions = Joins.join(
        [Joins(joins.nodes, probability), Joins(to_somas, flow.stem_probability)]
    )
    return replace(flow.forest, joins=decisions.distinct().made_or_likely(flow.forest.parent))


def by_priority(joins: JoinGraph) -> JoinGraph:
    """Sort the joins with a score of at least 0 before the others, each group by priority."""
    return joins[_priority_order(joins)]


def _priority_order(joins: JoinGraph) -> np.ndarray:
    return np.lexsort((-joins.priority, joins.score < 0))


def first_choices(joins: JoinGraph, curves: Curves) -> JoinGraph:
    """From joins sorted `by_priority`, choose at most one branch for each tip, and no loop."""
    return joins[np.isfinite(joins.priority)].without_loops(curves, one_for_each_tip=True)
