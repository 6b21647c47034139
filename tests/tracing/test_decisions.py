"""The neuron and the cable of each place in the review list, and the file of joins."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import gpurecon
from gpurecon import Forest, InputError, tracing
from gpurecon.assembly.editing.join_file import read_joins, write_joins
from gpurecon.structures.joins import Joins


def tangle(seed, count=300):
    """Random trees, not in the order of an SWC file, with many joins that share their nodes."""
    rng = np.random.default_rng(seed)
    rows = np.arange(count)
    parent = np.where(rng.random(count) < 0.9, rows - 1, (rng.random(count) * rows).astype(int))
    parent[:: count // 5] = -1
    points = rng.uniform(0, 1000, (count, 3))
    for row in rows[parent >= 0]:
        points[row] = points[parent[row]] + rng.normal(size=3)
    children = rng.choice(rows[parent >= 0], 25, replace=False)
    made = np.column_stack([children, parent[children]])
    others = rng.permutation(made)
    nodes = np.vstack([made, np.column_stack([made.ravel(), others[:, ::-1].ravel()])])
    nodes = np.unique(np.sort(nodes[nodes[:, 0] != nodes[:, 1]]), axis=0)
    types = np.full(count, 2)
    types[rng.choice(count, seed % 3)] = 1
    joins = Joins(nodes, rng.uniform(0.2, 0.8, len(nodes)))
    return Forest(points, parent, types=types, units="um", joins=joins)


def cable_that_moved(before, after):
    """By matching the trees before to those after, over all edges that both have."""
    edges = [{frozenset(e) for e in enumerate(f.parent) if e[1] >= 0} for f in (before, after)]
    first, second = np.array([list(edge) for edge in edges[0] & edges[1]]).T
    lengths = np.linalg.norm(before.points[first] - before.points[second], axis=1)
    old, new = before.tree_labels(), after.tree_labels()
    shared = np.zeros((old.max() + 1, new.max() + 1))
    np.add.at(shared, (old[first], new[first]), lengths)
    with_soma = np.zeros_like(shared)
    with_soma[old[before.is_soma], new[before.is_soma]] = 1e6
    return lengths.sum() - shared[linear_sum_assignment(shared + with_soma, maximize=True)].sum()


@pytest.mark.parametrize("seed", range(9))
def test_the_cable_of_a_place_is_what_its_flip_moves(seed):
    forest = tangle(seed)
    places = tracing.uncertain_joins(forest, include_open=True)
    assert len(places) >= 3
    for place in places.itertuples():
        flipped = tracing.flip_join(forest, place.node, place.other)
        assert place.cable == pytest.approx(cable_that_moved(forest, flipped), abs=1e-6)


def test_a_soma_keeps_its_neuron_however_short_its_side():
    joins = Joins(np.array([[19, 20]]), np.array([0.6]))
    line = Forest([[0, 0, x] for x in range(100)], np.arange(100) - 1, joins=joins)
    assert tracing.uncertain_joins(line)["cable"].tolist() == [19]
    with_soma = replace(line, types=np.r_[1, np.full(99, 2)])
    assert tracing.uncertain_joins(with_soma)["cable"].tolist() == [79]


def test_the_neuron_of_a_place_counts_the_roots_of_the_file(tmp_path):
    forest = tangle(1).select(np.random.default_rng(0).permutation(300))
    forest.write_swc(tmp_path / "a.swc")
    rows = np.loadtxt(tmp_path / "a.swc")
    number = np.cumsum(rows[:, 6] == -1)
    places = tracing.uncertain_joins(forest, include_open=True)
    assert places["neuron"].nunique() > 1
    for place in places.itertuples():
        row = np.linalg.norm(rows[:, 2:5] - (place.x, place.y, place.z), axis=1).argmin()
        assert place.neuron == number[row]


def test_joins_come_back_from_their_file_though_the_rows_are_sorted(tmp_path):
    forest = tangle(2).select(np.random.default_rng(0).permutation(300))
    forest.write_swc(tmp_path / "a.swc")
    write_joins(forest, tmp_path / "a.joins.csv")
    read = gpurecon.read_swc(tmp_path / "a.swc")
    joins = read_joins(tmp_path / "a.joins.csv", read)
    np.testing.assert_allclose(
        read.points[joins.nodes], forest.points[forest.joins.nodes], atol=1e-4
    )
    np.testing.assert_allclose(joins.probability, forest.joins.probability)
    assert read_joins(tmp_path / "a.joins.csv", tangle(3)) is None


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("format 1", "format 2", "upgrade"), (",", ";", "restore"), (",0.", ",7.", "restore")],
)
def test_a_changed_file_of_joins_is_refused(tmp_path, old, new, words):
    path = tmp_path / "a.joins.csv"
    write_joins(tangle(2), path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read_joins(path, tangle(2))


def test_a_join_that_is_listed_twice_is_cut_once():
    points = [[0, y, x] for y in (0, 3) for x in range(40)]
    joins = Joins(np.array([[20, 19], [19, 20], [20, 59]]), np.array([0.6, 0.6, 0.4]))
    forest = Forest(points, np.where(np.arange(80) % 40, np.arange(80) - 1, -1), joins=joins)
    flipped = tracing.flip_join(forest, 20, 59)
    assert sorted(np.bincount(flipped.tree_labels())) == [20, 60]


def test_the_stems_of_a_soma_are_decided_one_by_one():
    rays = [[0, y * n, x * n] for y, x in ((0, 1), (1, 0), (0, -1)) for n in range(10, 40)]
    parent = np.r_[-1, np.arange(90)]
    parent[[1, 31, 61]] = 0, 0, -1
    joins = Joins(np.array([[1, 0], [31, 0], [61, 0]]), np.array([0.6, 0.6, 0.4]))
    cell = Forest([[0, 0, 0], *rays], parent, types=[1] + [3] * 90, joins=joins)
    assert tracing.flip_join(cell, 61, 0).roots.tolist() == [0]
    assert tracing.flip_join(cell, 1, 0).roots.tolist() == [0, 1, 61]
    assert tracing.uncertain_joins(tracing.accept_join(cell, 1, 0))["node"].tolist() == [31]
