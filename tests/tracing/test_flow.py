import numpy as np
import pytest
from gpurecon.assembly.branches import Branches
from shapes import polylines

from gpurecon import TraceSettings, tracing
from gpurecon.assembly.costs.priors import Roots
from gpurecon.assembly.flow import solve_flow
from gpurecon.assembly.somas import Stems
from gpurecon.structures.somas import Somas

SHAPE = (200, 200, 200)


def forest_of(lines, **changes):
    drawn = polylines(*(np.pad(line, [(0, 0), (1, 0)], constant_values=50) for line in lines))
    curves = tracing.Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    settings = TraceSettings(**changes)
    branches = tracing.find_branches(curves, SHAPE, settings)
    return tracing.minimal_flow_forest(curves, branches, SHAPE, settings)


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


@pytest.mark.parametrize("comb", [comb_of_three, comb_of_six])
@pytest.mark.parametrize(("start", "step"), [(10, 10), (190, -10)])
def test_the_root_is_where_the_branches_point_away_from(comb, start, step):
    forest = forest_of(comb(start, step))
    assert forest.points[forest.roots].tolist() == [[50, 100, start]]


@pytest.mark.parametrize("comb", [comb_of_three, comb_of_six])
def test_without_the_flow_two_neurons_that_grow_into_each_other_are_one_tree(comb):
    assert len(forest_of(comb(10, 10) + comb(191, -10), flow_weight=0).roots) == 1


THREE_FORKS_ARE_TOO_FEW = pytest.mark.xfail(
    raises=AssertionError,
    reason="at the default flow_weight, entering three forks backwards costs less than a second "
    "root and undoing the join of the two trunks, which the join model gives log-odds of 7.5",
)


@pytest.mark.parametrize(
    ("comb", "costs"),
    [
        pytest.param(comb_of_three, "learned", marks=THREE_FORKS_ARE_TOO_FEW),
        (comb_of_three, "paper"),
        (comb_of_six, "learned"),
    ],
)
def test_two_neurons_that_grow_into_each_other_are_split(comb, costs):
    forest = forest_of(comb(10, 10) + comb(191, -10), costs=costs)
    assert sorted(forest.points[forest.roots, 2]) == [10, 191]


@pytest.mark.parametrize(("cable", "shares"), [(4000, [0.5, 0.5]), (100, [1, 0])])
def test_one_wrong_join_takes_a_twig_from_a_soma_but_not_its_arbor(cable, shares):
    points = np.column_stack([np.full((2 * cable, 2), 50), 20 + np.arange(2 * cable)]) * 1.0
    curves = tracing.Curves.from_runs(points, np.arange(2 * cable) // cable)
    frame = tracing.Frame((100, 100, 9000), somas=Somas.of([points[:1] - 2, points[-1:] + 2]))
    stems = Stems(np.array([0, 2 * cable - 1]), np.array([0, 1]), np.array([5.0, 1.0]))
    join = np.array([cable - 1]), np.array([cable]), np.array([3.0])
    branches = Branches(*join, np.array([[0, 0, 0, 0, np.inf]]), stems)
    roots = Roots.of(curves, np.full(2 * cable, 0.01), frame)
    tree = solve_flow(curves, branches, roots, frame, TraceSettings()).tree_labels()
    assert [np.mean(tree[:-2] == own) for own in tree[-2:]] == shares


TOO_FAR_ABOVE_ITS_PARENT = pytest.mark.xfail(
    raises=AssertionError,
    reason="the join model's log-odds for an end that stops above its parent fall below zero "
    "beyond about 1.2 voxels, so the branch stays loose",
)


@pytest.mark.parametrize(
    ("edge", "z_offset", "trees"),
    [
        (0, 0.8, 2),
        (40, 0.8, 1),
        (0, 1.6, 2),
        pytest.param(40, 1.6, 1, marks=TOO_FAR_ABOVE_ITS_PARENT),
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
    flows, none = np.array([(0, 0, 0, 0, np.inf), (0, 0, 0, 0, 0.25)]), np.zeros(0, np.int64)
    weak = tracing.Branches(
        curves.ends[1:, 0], hosts, np.array([-1.5, 5]), flows, Stems(none, none, np.zeros(0))
    )
    frame = tracing.Frame((100, 100, 10000))
    roots = Roots.of(curves, np.full(len(curves.curve), 0.4), frame)
    assert len(solve_flow(curves, weak, roots, frame, TraceSettings()).roots) == 1
