"""Roots and splits: by the assembly that `trace` runs, and by its single steps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from shapes import polylines

from gpurecon import TraceSettings, tracing
from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.scoring import ScoredGraph
from gpurecon.assembly.solve import solve
from gpurecon.structures.somas import Somas

SHAPE = (200, 200, 200)


def by_single_steps(curves, shape, settings):
    branches = tracing.find_branches(curves, shape, settings)
    return tracing.minimal_flow_forest(curves, branches, shape, settings)


def forest_of(lines, route, **changes):
    drawn = polylines(*(np.pad(line, [(0, 0), (1, 0)], constant_values=50) for line in lines))
    curves = tracing.Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    return route(curves, SHAPE, TraceSettings(**changes))


def scored_joins(curves, nodes, scores, hub_cost=np.inf, soma=-1):
    """Joins that the signal may pass either way."""
    joins, scores = JoinGraph.between(curves, np.array(nodes)), np.array(scores, float)
    return replace(
        joins,
        soma=np.full(len(joins), soma),
        same_log_odds=scores,
        score=scores,
        priority=scores,
        flow_costs=np.zeros((len(joins), 2, 2)),
        hub_cost=np.full(len(joins), hub_cost),
    )


def solved(curves, joins, frame, root_probability):
    ones = np.ones(len(curves.curve))
    cable = CableFeatures.of(curves, NodeFeatures(curves, frame), root_probability * ones, ones)
    return solve(ScoredGraph(curves, joins, cable, ones), frame, TraceSettings())


def comb_of_three(start, step):
    """A trunk along x, with three branches on one side that lean the way that it grows."""
    sides = [[[100, start + step * n], [115, start + step * (n + 2)]] for n in (2, 4, 6)]
    return [[[100, start], [100, start + 9 * step]], *sides]


def comb_of_six(start, step):
    """A trunk along x, with six branches on alternate sides that lean the way that it grows."""
    sides = [
        [[100, start + step * n], [100 + 20 * (-1) ** (n + 1), start + step * (n + 2)]]
        for n in range(1, 7)
    ]
    return [[[100, start], [100, start + 9 * step]], *sides]


THREE_FORKS_ARE_TOO_FEW = pytest.mark.xfail(
    raises=AssertionError,
    reason="at the default flow_weight, entering three forks backwards costs less than a second "
    "root and undoing the join of the two trunks, which the join model gives log-odds of 7.5",
)
FORKS_ARE_TOO_CLOSE = pytest.mark.xfail(
    raises=AssertionError,
    reason="forks ten voxels apart become one zone, and the links through it lay the trunk twice",
)


@pytest.mark.parametrize(
    ("route", "comb"),
    [
        (tracing.assemble_trees, comb_of_three),
        (tracing.assemble_trees, comb_of_six),
        (by_single_steps, comb_of_three),
        (by_single_steps, comb_of_six),
    ],
)
@pytest.mark.parametrize(("start", "step"), [(10, 10), (190, -10)])
def test_the_root_is_where_the_branches_point_away_from(route, comb, start, step):
    forest = forest_of(comb(start, step), route)
    assert forest.points[forest.roots].tolist() == [[50, 100, start]]


@pytest.mark.parametrize("route", [tracing.assemble_trees, by_single_steps])
@pytest.mark.parametrize("comb", [comb_of_three, comb_of_six])
def test_without_the_flow_two_neurons_that_grow_into_each_other_are_one_tree(route, comb):
    assert len(forest_of(comb(10, 10) + comb(191, -10), route, flow_weight=0).roots) == 1


@pytest.mark.parametrize(
    ("route", "comb", "costs"),
    [
        pytest.param(
            tracing.assemble_trees, comb_of_three, "learned", marks=THREE_FORKS_ARE_TOO_FEW
        ),
        pytest.param(tracing.assemble_trees, comb_of_six, "learned", marks=FORKS_ARE_TOO_CLOSE),
        pytest.param(by_single_steps, comb_of_three, "learned", marks=THREE_FORKS_ARE_TOO_FEW),
        (by_single_steps, comb_of_three, "paper"),
        (by_single_steps, comb_of_six, "learned"),
    ],
)
def test_two_neurons_that_grow_into_each_other_are_split(route, comb, costs):
    forest = forest_of(comb(10, 10) + comb(191, -10), route, costs=costs)
    assert sorted(forest.points[forest.roots, 2]) == [10, 191]


def test_the_papers_flow_splits_them_and_roots_each_before_its_first_fork():
    lines = comb_of_three(10, 10) + comb_of_three(191, -10)
    forest = forest_of(lines, tracing.assemble_trees, costs="paper")
    left, right = sorted(forest.points[forest.roots, 2])  # anywhere there, the flow is the same
    assert left <= 31 and right >= 170
    assert forest.tree_lengths() == pytest.approx([165, 165], rel=0.03)


NO_FORKS_TO_JUDGE_BY = pytest.mark.xfail(
    raises=AssertionError,
    reason="the tree model has seen no arbor of 4,000 voxels without a fork, and takes two of them "
    "in line for one axon",
)


@pytest.mark.parametrize(
    ("cable", "shares"), [pytest.param(4000, [0.5, 0.5], marks=NO_FORKS_TO_JUDGE_BY), (100, [1, 0])]
)
def test_one_wrong_join_takes_a_twig_from_a_soma_but_not_its_arbor(cable, shares):
    points = np.column_stack([np.full((2 * cable, 2), 50), 20 + np.arange(2 * cable)]) * 1.0
    curves = tracing.Curves.from_runs(points, np.arange(2 * cable) // cable)
    frame = tracing.Frame((100, 100, 9000), somas=Somas.of([points[:1] - 2, points[-1:] + 2]))
    stems = scored_joins(curves, [[0, 0], [2 * cable - 1] * 2], [5, 1], soma=[0, 1])
    join = scored_joins(curves, [[cable - 1, cable]], [3])
    tree = solved(curves, JoinGraph.concatenate([join, stems]), frame, 0.01).tree_labels()
    assert [np.mean(tree[:-2] == own) for own in tree[-2:]] == shares


@pytest.mark.parametrize(
    ("edge", "z_offset", "trees"),
    [
        (0, 0.8, 2),
        (40, 0.8, 1),
        (0, 1.6, 2),
        (40, 1.6, 1),
    ],
)
def test_an_end_that_leaves_the_volume_is_no_branch(edge, z_offset, trees):
    lines = [[[edge, 20], [edge, 120]], [[edge + 50, 70], [edge + 0.3, 71.5]]]
    drawn = polylines(*(np.pad(line, [(0, 0), (1, 0)], constant_values=50) for line in lines))
    drawn.points[2:, 0] += z_offset
    curves = tracing.Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    assert len(curves) - len(tracing.find_branches(curves, SHAPE).tip) == trees


def test_a_large_arbor_hangs_from_its_axon_and_not_from_a_scrap():
    axon, arbor = [[50, 50, 0], [50, 50, 2000]], [[50, 50, 2003], [50, 50, 5000]]
    drawn = polylines(axon, arbor, [[50, 53, 5000], [50, 63, 5000]])
    curves = tracing.Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    weak = tracing.Branches(curves.ends[1:, 0], curves.ends[:2, 1], np.array([-3.0, -0.5]))
    forest = tracing.minimal_flow_forest(curves, weak, (100, 100, 6000))
    assert forest.tree_lengths().max() >= 5000


def test_a_large_arbor_does_not_break_off_at_a_fork_that_might_be_a_hub():
    axon, arbor = [[50, 50, 0], [50, 50, 4000]], [[50, 50, 4003], [50, 50, 9000]]
    drawn = polylines(axon, arbor, [[50, 52, 6000], [50, 90, 6000]])
    curves = tracing.Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    hosts = np.array([curves.ends[0, 1], curves.ends[1, 0] + 1997])
    nodes = np.column_stack([curves.ends[1:, 0], hosts])
    joins = scored_joins(curves, nodes, [-1.5, 5], hub_cost=[np.inf, 0.25])
    assert len(solved(curves, joins, tracing.Frame((100, 100, 10000)), 0.4).roots) == 1


def test_of_joins_that_form_a_loop_the_weakest_is_left_open_and_listed():
    corners = [[50, 50, 50], [50, 50, 90], [50, 90, 70]]
    drawn = polylines(*([corners[side - 1], corners[side]] for side in range(3)))
    curves = tracing.Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    nodes = np.column_stack([curves.ends[:, 1], np.roll(curves.ends[:, 0], -1)])
    forest = solved(curves, scored_joins(curves, nodes, [6, 4, 5]), tracing.Frame(SHAPE), 0.01)
    assert len(forest.roots) == 1
    assert forest.joins.are_made(forest.parent).tolist() == [True, False, True]


@given(st.sets(st.tuples(st.integers(0, 7), st.integers(0, 7))), st.randoms(use_true_random=False))
def test_joins_without_loops_are_the_minimum_spanning_forest_of_their_order(pairs, random):
    pairs = [pair for pair in sorted(pairs) if pair[0] < pair[1]]
    random.shuffle(pairs)
    nodes = np.array(pairs, int).reshape(-1, 2)
    curves = tracing.Curves.from_runs(np.zeros((8, 3)), np.arange(8))
    kept = JoinGraph.between(curves, nodes).without_loops(curves, one_for_each_tip=False)
    graph = coo_array((1.0 + np.arange(len(nodes)), tuple(nodes.T.astype(np.int32))), (8, 8))
    expected = zip(*minimum_spanning_tree(graph).nonzero(), strict=True)
    assert set(map(tuple, kept.nodes.tolist())) == set(expected)
