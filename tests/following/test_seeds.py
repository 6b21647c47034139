"""Neurons from seeds, on centrelines and fields whose true trees are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import polylines

import gpurecon
from gpurecon import Forest
from gpurecon.assembly.regions import driver, expand
from gpurecon.tracing import find_neurites, join_neurites

SHAPE = (24, 96, 128)
# An axon with a branch, one that passes above it, and one that is broken by a wide gap.
FORKED = Forest([[8, 20, 2], [8, 20, 50], [8, 20, 125], [8, 50, 100]], [-1, 0, 1, 1], units="voxel")
PASSING = polylines([[17, 2, 30], [17, 60, 30]])
BROKEN = polylines([[12, 80, 2], [12, 80, 45]], [[12, 80, 80], [12, 80, 125]])
FIELD = gpurecon.render_field(Forest.concatenate([FORKED, PASSING, BROKEN]), SHAPE)


@pytest.fixture(scope="module")
def neurites():
    return find_neurites(FIELD, input="field")


def f1(gold, forest):
    return gpurecon.compare(gold, forest)["neuron_f1"]


def test_only_the_seeded_neurons_come_back_in_the_order_of_their_numbers(neurites):
    forest = join_neurites(neurites, seeds=[[8, 20, 2, 7], [17, 60, 30, 3]])
    table = forest.tree_table()
    assert table["neuron"].tolist() == [3, 7]
    assert table[["z", "y", "x"]].to_numpy().tolist() == [[17, 60, 30], [8, 20, 2]]
    assert table["kind"].tolist() == ["neuron", "neuron"]
    assert f1(Forest.concatenate([FORKED, PASSING]), forest) > 0.97
    assert not forest.is_soma.any()
    assert np.isfinite(forest.radii).all()
    assert forest.provenance["seeds"] == [[8, 20, 2], [17, 60, 30]]


def test_a_seed_beside_the_middle_of_an_axon_takes_both_halves(neurites):
    forest = join_neurites(neurites, seeds=[[17, 30, 32]])
    assert forest.points[forest.roots].tolist() == [[17, 30, 32]]
    assert f1(PASSING, forest) > 0.95


@pytest.mark.parametrize("costs", ["learned", "paper"])
def test_two_seeds_never_share_a_tree(neurites, costs):
    """Even on one unbranched centreline, and whatever the costs are."""
    options = {"settings": gpurecon.TraceSettings(costs=costs)}
    forest = join_neurites(neurites, seeds=[[17, 2, 30], [17, 40, 30]], **options)
    assert forest.neuron[forest.roots].tolist() == [1, 2]
    assert forest.cable_length == pytest.approx(PASSING.cable_length, abs=5)


@settings(max_examples=12)
@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 3)), min_size=1, max_size=6))
def test_any_seeds_give_one_tree_for_each_neuron(neurites, draws):
    cable = Forest.concatenate([FORKED, PASSING, BROKEN]).sample_cable(1)[0]
    seeds = np.array([[*cable[place % len(cable)], neuron] for place, neuron in draws])
    numbers, first = np.unique(seeds[:, 3], return_index=True)
    forest = join_neurites(neurites, seeds=seeds)
    assert forest.is_in_order
    assert forest.neuron[forest.roots].tolist() == numbers.tolist()
    np.testing.assert_allclose(forest.points[forest.roots], seeds[first, :3])


@pytest.mark.parametrize("keyword", ["seeds", "somas"])
def test_points_of_one_neuron_share_a_tree_across_a_gap(neurites, keyword):
    points = pd.DataFrame({"z": 12, "y": 80, "x": [2, 110], "neuron": 5})
    forest = join_neurites(neurites, **{keyword: points})
    neuron = forest.tree_at([12, 80, 20])
    assert neuron.points[neuron.roots].tolist() == [[12, 80, 2]]
    assert neuron.cable_length == pytest.approx(123, abs=5)
    assert neuron.is_soma.sum() == (keyword == "somas")
    assert len(forest.roots) == {"seeds": 1, "somas": 3}[keyword]


def test_a_seed_on_a_soma_is_that_soma_and_another_soma_keeps_its_own_cable():
    centres = np.array([[20, 30, 30], [20, 30, 110]])
    # Each has three arms, and the two that face one another nearly touch.
    arms = np.array([[0, 0, 0], [0, 0, 36], [0, 28, 0], [0, -28, 0]])
    cells = [
        Forest(points, [-1, 0, 0, 0], units="voxel") for points in centres[:, None] + [arms, -arms]
    ]
    shape = (40, 60, 140)
    balls = np.linalg.norm(np.indices(shape).transpose(1, 2, 3, 0)[..., None, :] - centres, axis=-1)
    mask = (balls.min(-1) < 9) | (gpurecon.render_field(Forest.concatenate(cells), shape) > 0.7)
    forest = gpurecon.trace(mask, input="mask", seeds=[[21, 30, 108]])
    assert forest.points[forest.is_soma].tolist() == [[21, 30, 108]]
    assert forest.radii[forest.is_soma] == pytest.approx([9], rel=0.2)
    assert np.ptp(forest.points[:, 1]) == pytest.approx(56, abs=4)  # from tip to tip
    assert forest.points[:, 2].min() > 30 + 8

    both = gpurecon.trace(mask, input="mask", seeds=np.c_[centres, [4, 4]])
    assert (both.points[both.roots].tolist(), both.is_soma.sum()) == ([[20, 30, 30]], 2)


def test_regions_give_the_same_neurons(neurites, monkeypatch):
    seeds = [[8, 20, 30, 1], [12, 80, 2, 2], [12, 80, 110, 2]]
    whole = join_neurites(neurites, seeds=seeds)
    for module in (driver, expand):
        monkeypatch.setattr(module, "REGION_NODES", 150)
    parted = join_neurites(neurites, seeds=seeds)
    assert parted.tree_table()["neuron"].tolist() == [1, 2]
    assert f1(replace(whole, joins=None), parted) > 0.99


def test_a_seed_on_nothing_is_said_and_keeps_its_place(neurites, caplog):
    forest = join_neurites(neurites, seeds=[[2, 60, 125], [8, 20, 2]])
    assert forest.tree_lengths()[0] == 0
    assert "no neurite was found at the seed of neuron 1" in caplog.text
    assert len(gpurecon.trace_field(0 * FIELD, seeds=[[8, 20, 2]])) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": []}, "holds no point"),
        ({"seeds": [[8, 20, 200]]}, "outside the image"),
        ({"max_blocks": 5}, "give those too"),
        ({"seeds": [[8, 20, 2]], "max_blocks": 0}, "at least 1"),
        ({"seeds": [[8, 20, 2]], "somas": [[8, 20, 2, 1], [8, 20, 50, 1]]}, "only one point"),
    ],
)
def test_bad_points_and_limits_are_refused(options, message):
    with pytest.raises(gpurecon.GpureconError, match=message):
        gpurecon.trace_field(FIELD, **options)
