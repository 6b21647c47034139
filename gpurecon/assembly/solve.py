"""The second stage: choosing among the scored joins, in a few rounds of MIFT."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logit

from gpurecon.assembly.flow import solve_flow
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.scoring import LEAST_USABLE_SCORE, ScoredGraph
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.groups import group_mean
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import LEAST_PROBABILITY, Joins

_MOST_ROUNDS = 3


def solve(graph: ScoredGraph, frame: Frame, settings: AssemblySettings) -> Forest:
    """Return unpruned trees with all of the graph's nodes, and then one node for each soma.

    MIFT can cut joins but takes no loops, so it is first given the best joins that form none.
    After its cuts, a join that was left out may no longer close a loop. It runs again with those,
    except with the paper's costs: they favour every near join, and would undo each cut.
    """
    curves, joins = graph.curves, graph.joins
    stems = joins[joins.is_stem]
    usable = by_priority(joins[~joins.is_stem & (joins.score > LEAST_USABLE_SCORE)])

    offered = first_choices(usable, curves)
    was_offered = _is_among(usable, offered)
    for _ in range(_MOST_ROUNDS):
        forest = solve_flow(curves, offered, stems, graph.roots, frame, settings)
        if settings.costs == "paper":
            break
        kept = offered[Joins(offered.nodes, offered.probability).are_made(forest.parent)]

        untried = _shrink_to_pair_mean(usable, forest)[~was_offered]
        untried = untried[np.argsort(-untried.score, kind="stable")]
        offered = JoinGraph.concatenate([kept, untried])
        offered = offered.without_loops(curves, one_for_each_tip=False)
        was_offered |= _is_among(usable, offered)
        if len(offered) == len(kept):  # nothing new fits
            break
    return replace(forest, joins=_decisions(joins, forest, len(curves.curve)))


def by_priority(joins: JoinGraph) -> JoinGraph:
    """Sort the joins with a score of at least 0 before the others, each group by priority."""
    return joins[np.lexsort((-joins.priority, joins.score < 0))]


def first_choices(joins: JoinGraph, curves: Curves) -> JoinGraph:
    """From joins sorted `by_priority`, choose at most one branch for each tip, and no loop."""
    return joins[np.isfinite(joins.priority)].without_loops(curves, one_for_each_tip=True)


def _shrink_to_pair_mean(joins: JoinGraph, forest: Forest) -> JoinGraph:
    """Move each join's score halfway to the mean log-odds of all joins between the same two trees.

    Arbors that touch in many places offer many candidates, and the best of many scores high by
    chance.
    """
    tree_pairs = np.sort(forest.tree_labels()[joins.nodes], axis=1)  # (m, 2), in either order
    pair = np.unique(_pair_keys(tree_pairs), return_inverse=True)[1]
    log_odds = logit(joins.probability.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
    return replace(joins, score=(joins.score + group_mean(log_odds, pair)[pair]) / 2)


def _decisions(joins: JoinGraph, forest: Forest, first_soma_row: int) -> Joins:
    """Return what the review list needs: the joins that were made, and the likely others."""
    second_node = np.where(joins.is_stem, first_soma_row + joins.soma, joins.nodes[:, 1])
    decisions = Joins(np.column_stack([joins.nodes[:, 0], second_node]), joins.probability)
    return decisions.made_or_likely(forest.parent)


def _is_among(joins: JoinGraph, others: JoinGraph) -> np.ndarray:
    """Return for each of ``joins`` whether one of ``others`` connects the same nodes."""
    return np.isin(_pair_keys(joins.nodes), _pair_keys(others.nodes))


def _pair_keys(pairs: np.ndarray) -> np.ndarray:
    """Pack each of (m, 2) pairs of 32-bit numbers into one number."""
    return pairs[:, 0] << 32 | pairs[:, 1]
