"""The review list, and the edits that answer it."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from shapes import polylines

import gpurecon
from gpurecon import Forest, InputError, tracing
from gpurecon.structures.joins import Joins


def swapped_crossing():
    """Two lines that bounce off one another at rows 19, 20 and 59, 60."""
    steps = np.arange(40) - 19.5
    points = [[0, side * (0.5 + abs(x) / 2), x] for side in (1, -1) for x in steps]
    parent = np.where(np.arange(80) % 40, np.arange(80) - 1, -1)
    joins = Joins(
        np.array([[19, 20], [59, 60], [19, 60], [59, 20]]), np.array([0.6, 0.7, 0.35, 0.3])
    )
    return Forest(points, parent, units="voxel", joins=joins)


def test_a_crossing_is_one_place_and_a_flip_takes_the_other_way():
    forest = swapped_crossing()
    (place,) = tracing.uncertain_joins(forest, include_open=True).itertuples()
    assert (place.node, place.other, place.kind, place.doubt) == (20, 19, "join", 0.4)
    flipped = tracing.flip_join(forest, place.node, place.other)
    tree = flipped.tree_labels()
    assert tree[0] == tree[79] != tree[39] == tree[40]
    for answered in (flipped, tracing.accept_join(forest, place.node, place.other)):
        assert tracing.uncertain_joins(answered, include_open=True).empty


def test_open_joins_are_listed_only_on_request_and_follow_a_selection():
    forest = Forest(
        [[0, 0, x] for x in range(60)],
        np.where(np.arange(60) % 20, np.arange(60) - 1, -1),
        joins=Joins(np.array([[19, 20], [39, 40]]), np.array([0.1, 0.4])),
    )
    assert tracing.uncertain_joins(forest).empty
    assert tracing.uncertain_joins(forest, include_open=True)["doubt"].tolist() == [0.4, 0.1]
    rest = tracing.delete_tree(forest, 0)
    (place,) = tracing.uncertain_joins(rest, include_open=True).itertuples()
    assert (place.x, place.kind) == (39, "open")
    assert len(tracing.flip_join(rest, place.node, place.other).roots) == 1


def test_trace_writes_the_list_in_the_units_of_the_tracing(tmp_path, command):
    image, truth = gpurecon.generate_block((64, 96, 96), seed=5)  # with four true forks
    field = gpurecon.render_field(truth, image.shape)
    gpurecon.write_volume(tmp_path / "a.tif", field, voxel_size=(0.5, 0.5, 0.5))
    assert (
        command("trace", tmp_path / "a.tif", "--input", "field", "-o", tmp_path / "a.swc")[0] == 0
    )
    table, forest = pd.read_csv(tmp_path / "a.review.csv"), gpurecon.read_swc(tmp_path / "a.swc")
    assert list(table) == ["z", "y", "x", "kind", "doubt", "neuron", "cable"]
    assert set(table["kind"]) == {"join", "open"}
    assert table["doubt"].is_monotonic_decreasing
    assert table["doubt"].between(0, 1).all()
    places = table[["z", "y", "x"]].to_numpy()
    assert np.linalg.norm(places[:, None] - forest.points, axis=2).min(1).max() < 0.01


def test_a_tree_is_extended_round_a_bend(rng):
    gold = polylines([[8, 8, 4], [8, 8, 30], [12, 20, 40], [8, 34, 30]])
    image = rng.poisson(
        20 + 60 * ndimage.gaussian_filter(gpurecon.render_field(gold, (20, 44, 50)), 0.5)
    )
    stub = Forest([[8, 8, 4], [8, 8, 24]], [-1, 0], units="voxel").in_units("um", (2, 2, 2))
    grown = tracing.extend_tree(stub, image, (16, 16, 50), (16, 68, 60)).in_units("voxel")
    assert len(grown.roots) == 1
    assert gpurecon.compare(gold, grown, tolerance=1.5)["neuron_f1"] > 0.95
    with pytest.raises(InputError, match="outside"):
        tracing.extend_tree(stub, image, (16, 16, 50), (16, 68, 600))


def test_an_open_join_counts_only_where_the_likelier_ones_between_its_trees_are_wrong():
    tree = np.array([0, 0, 0, 1, 1, 1, 2])
    nodes = np.array([(0, 3), (4, 1), (2, 5), (0, 6), (0, 1), (1, 2)])
    joins = Joins(nodes, np.array([0.5, 0.8, 0.4, 0.7, 0.9, 0.6]))
    # Three joins between trees 0 and 1, one between 0 and 2, and two within tree 0.
    expected = [0.5 * 0.2, 0.8, 0.4 * 0.2 * 0.5, 0.7, 0.9, 0.6]
    assert joins.discounted_between_trees(tree).probability == pytest.approx(expected)
    assert not len(Joins.none().discounted_between_trees(tree))


def test_once_two_trees_are_kept_apart_other_trees_are_asked_about_first():
    lines = polylines(*([(0, y, x) for x in range(100)] for y in (0, 3, -3)))
    nodes = np.array([(20, 120), (70, 170), (45, 245)])
    forest = Forest(lines.points, lines.parent, joins=Joins(nodes, np.array([0.9, 0.8, 0.05])))
    places = tracing.uncertain_joins(forest, include_open=True)
    assert places["node"].tolist() == [20, 70, 45]
    assert places["doubt"].tolist() == pytest.approx([0.9, 0.08, 0.05])
    answered = tracing.accept_join(forest, 20, 120)
    assert tracing.uncertain_joins(answered, include_open=True)["node"].tolist() == [45, 70]
    assert answered.joins.probability.tolist() == [0, 0.8, 0.05]
