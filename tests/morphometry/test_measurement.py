from dataclasses import replace

import neurom
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shapes import polylines, random_tree

import gpurecon
from gpurecon import Forest, measure, read_swc
from gpurecon.morphometry.sholl import sholl_profile


def binary_tree(depth):
    """Every segment is 1 long, and a node's two children are at right angles."""
    parent = np.r_[-1, np.arange(1, 2**depth) // 2]
    steps = np.eye(3)[np.arange(2**depth) % 2]
    points = np.zeros((2**depth, 3))
    for node in range(1, 2**depth):
        points[node] = points[parent[node]] + steps[node]
    return Forest(points, parent)


def test_agrees_with_neurom(data):
    for path in sorted((data / "morphologies").glob("*/*.swc")):
        ours, cell = measure(path, sholl_step=25), neurom.load_morphology(path)
        row = ours.summary.iloc[0]
        assert row["cable_length"] == pytest.approx(neurom.get("total_length", cell), rel=1e-4)
        assert row["surface"] == pytest.approx(neurom.get("total_area", cell), rel=1e-3)
        assert row["volume"] == pytest.approx(neurom.get("total_volume", cell), rel=1e-3)
        assert row["tips"] == neurom.get("number_of_leaves", cell)
        assert row["branch_points"] == neurom.get("number_of_forking_points", cell)
        orders = np.bincount(neurom.get("section_strahler_orders", cell))[1:]
        assert ours.strahler["segments"].tolist() == orders.tolist(), path.name
        if path.parent.name == "purkinje":
            centre = row[["centre_x", "centre_y", "centre_z"]].to_numpy(float)
            radii = ours.sholl["radius"].tolist()
            crossings = neurom.get("sholl_crossings", cell, center=centre, radii=radii)
            np.testing.assert_allclose(ours.sholl["crossings"], crossings, atol=2)
            for kind in ("local", "remote"):
                angles = np.degrees(neurom.get(f"{kind}_bifurcation_angles", cell))
                assert row[f"mean_{kind}_angle"] == pytest.approx(angles.mean(), abs=0.3)


def test_a_complete_binary_tree_has_the_closed_forms():
    result = measure(binary_tree(5))
    assert (
        result.strahler["segments"].tolist()
        == result.strahler["branches"].tolist()
        == [16, 8, 4, 2, 1]
    )
    assert result.strahler["mean_subtree_size"].tolist() == [1, 3, 7, 15, 31]
    expected = {
        "segment_slope": -1,
        "branch_slope": -1,
        "bifurcation_ratio": 2,
        "max_path_length": 5,
        "mean_local_angle": 90,
        "mean_tortuosity": 1,
        "surface": 31 * 2 * np.pi,
        "volume": 31 * np.pi,
    }
    assert result.summary[list(expected)].iloc[0].to_dict() == pytest.approx(expected)


def test_a_comb_has_one_branch_of_many_segments():
    points = [[0, 0, x] for x in range(6)] + [[0, 1, x] for x in range(1, 5)]
    table = measure(Forest(points, [-1, 0, 1, 2, 3, 4, 1, 2, 3, 4])).strahler
    assert table[["segments", "branches", "mean_branch_length"]].values.tolist() == [
        [5, 5, 1],
        [4, 1, 4],
    ]


@given(st.integers(0, 10**6), st.integers(2, 80))
def test_lengths_add_up_in_any_order_of_rows(seed, count):
    rng = np.random.default_rng(seed)
    forest = random_tree(rng, count)
    result, shuffled = measure(forest), measure(forest.select(rng.permutation(count)))
    orders = result.strahler
    assert orders["branches"] @ orders["mean_branch_length"] == pytest.approx(forest.cable_length)
    assert orders["segments"] @ orders["mean_segment_length"] == pytest.approx(forest.cable_length)
    pd.testing.assert_frame_equal(result.summary, shuffled.summary)


@given(st.integers(0, 10**6))
def test_sholl_crossings_are_those_of_a_finely_sampled_tree(seed):
    forest = random_tree(np.random.default_rng(seed), 30)
    radii, crossings = sholl_profile(forest, np.ones(3), 2.0)
    along = np.linspace(0, 1, 4000)[:, None, None]
    reach = np.linalg.norm(
        along * forest.points[1:] + (1 - along) * forest.points[forest.parent[1:]] - 1, axis=2
    )
    assert crossings.tolist() == [np.diff(reach < radius, axis=0).sum() for radius in radii]


def test_a_node_on_a_sphere_is_one_crossing():
    result = measure(polylines([[0, 0, x] for x in range(0, 35, 5)]))
    assert result.sholl["crossings"].tolist() == [1, 1, 1]
    assert result.summary["sholl_auc"][0] == 20


def test_a_repeated_point_after_a_fork_does_not_spoil_the_angle():
    points = [[0, 0, -1], [0, 0, 0], [0, 0, 0], [0, 1, 1], [0, 9, 1], [0, 0, 2]]
    summary = measure(Forest(points, [-1, 0, 1, 2, 3, 1])).summary
    assert summary["mean_local_angle"][0] == pytest.approx(45)


def test_a_soma_in_the_middle_of_the_rows_and_of_several_nodes():
    points = [[0, 0, x] for x in (-30, -2, -1, 1, 2, 12)]
    result = measure(Forest(points, [-1, 0, 1, 2, 3, 4], types=[2, 2, 1, 1, 3, 3]))
    by_type = result.neurite_types[["neurite_type", "cable_length", "tips"]]
    assert by_type.values.tolist() == [["axon", 28, 1], ["basal_dendrite", 10, 1]]
    assert result.summary[["sholl_centre", "centre_x"]].values.tolist() == [["soma", 0]]


def test_several_roots_are_several_neurons_and_the_centre_is_named():
    result = measure(polylines([[0, 0, 0], [0, 0, 5]], [[0, 9, 0], [0, 9, 50]]))
    assert result.neurons["cable_length"].tolist() == [5, 50]
    assert result.summary[["sholl_centre", "centre_y"]].values.tolist() == [["root", 9]]


def test_an_absent_type_and_an_empty_forest_give_empty_tables_with_their_columns():
    for result in (measure(binary_tree(3), types=[4]), measure(Forest.empty())):
        assert result.summary["cable_length"].tolist() == [0]
        assert (len(result.sholl), list(result.sholl)) == (0, ["file", "radius", "crossings"])


def test_a_chain_of_a_million_nodes(tmp_path):
    count = 1_000_000
    Forest(np.outer(range(count), [0, 0, 1]), np.arange(-1, count - 1)).write_swc(
        tmp_path / "a.swc"
    )
    row = measure(read_swc(tmp_path / "a.swc")).summary.iloc[0]
    assert (row["max_path_length"], row["tips"], row["strahler_number"]) == (count - 1, 1, 1)


def test_a_bad_file_does_not_stop_the_batch_and_names_stay_text(tmp_path, command):
    binary_tree(6).write_swc(tmp_path / "=1+<b>$x^$.swc")
    (tmp_path / "broken.SWC").write_text("1 1 0 0\n")
    status, _, err = command("measure", tmp_path, "-o", tmp_path / "out", "--sholl-step", 1)
    assert status == 2
    assert "broken.SWC: line 1" in err
    assert pd.read_csv(tmp_path / "out/summary.csv")["file"].tolist() == ["'=1+<b>$x^$.swc"]
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in report
    assert "<b>" not in report
    assert "broken.SWC" in report


def test_each_neuron_of_a_file_has_its_own_profile_and_orders(rng):
    trees = [random_tree(rng, count) for count in (60, 2, 90)]
    trees = [replace(tree, points=tree.points + 500 * n) for n, tree in enumerate(trees)]
    together = gpurecon.measure(gpurecon.Forest.concatenate(trees), sholl_step=2)
    for number, tree in enumerate(trees, 1):
        alone = gpurecon.measure(tree, sholl_step=2)
        for name in ("sholl", "strahler"):
            own = getattr(together, f"neuron_{name}").query(f"neuron == {number}")
            pd.testing.assert_frame_equal(
                own.drop(columns="neuron").reset_index(drop=True), getattr(alone, name)
            )
        assert together.neurons["sholl_auc"][number - 1] == alone.summary["sholl_auc"][0]
