from dataclasses import replace

import neurom
import numpy as np
import pytest
from shapes import polylines

from gpurecon import Forest, SettingsError, measure

CELL = Forest([[0, 0, 0], [0, 0, 5], [0, 0, 45]], [-1, 0, 1], [5, 1, 1], [1, 3, 3], units="um")


def fibre(length):
    return polylines([[0, 50, 0], [0, 50, length]])


def test_cells_leaves_out_loose_cable_and_keeps_the_trees_numbers(caplog):
    result = measure(Forest.concatenate([fibre(300), CELL]), cells=True)
    assert result.summary[["cable_length", "loose_length"]].values.tolist() == [[40, 300]]
    assert result.neurons["neuron"].tolist() == [2]
    assert result.sholl["crossings"].tolist() == [1] * 4
    assert not caplog.text


def test_without_a_soma_the_longest_tree_is_the_cell(caplog):
    result = measure(Forest.concatenate([fibre(30), fibre(70)]), cells=True)
    assert result.summary["cable_length"].tolist() == [70]
    assert "only the longest tree" in caplog.text
    assert measure(Forest.empty(), cells=True).summary["cable_length"].tolist() == [0]


@pytest.mark.parametrize(("loose", "is_warned"), [(2, False), (40, True)])
def test_much_loose_cable_gets_a_warning(tmp_path, command, loose, is_warned):
    Forest.concatenate([CELL, fibre(loose)]).write_swc(tmp_path / "a.swc")
    status, _, err = command("measure", tmp_path / "a.swc", "-o", tmp_path / "out")
    assert (status, "--cells" in err) == (0, is_warned)


def test_z_scale_stretches_the_tracing_and_the_centre():
    column = replace(polylines([[10, 0, 0], [13, 0, 8]]), units="voxel")
    row = measure(column, z_scale=2, centre=(10, 0, 1)).summary.iloc[0]
    assert row[["cable_length", "sholl_centre", "centre_z"]].tolist() == [10, "given", 20]
    row = measure(column, z_scale=2, voxel_size=(3, 2, 2), centre=(10, 0, 1)).summary.iloc[0]
    assert row[["centre_z", "centre_x"]].tolist() == [60, 2]


def test_sholl_about_a_given_centre_and_in_the_plane():
    slope = polylines([[0, 0, 0], [44, 0, 33]])
    assert measure(slope).sholl["crossings"].tolist() == [1] * 5
    assert measure(slope, sholl_plane=True).sholl["crossings"].tolist() == [1] * 3
    assert measure(slope, centre=(20, 0, 15)).sholl["crossings"].tolist()[:2] == [2, 2]


@pytest.mark.parametrize(
    "option", [{"z_scale": 0}, {"centre": (1, 2)}, {"centre": (1, 2, np.nan)}, {"resolution": -1}]
)
def test_bad_options_are_refused(option):
    with pytest.raises(SettingsError, match=next(iter(option))):
        measure(CELL, **option)


def test_one_far_node_does_not_make_millions_of_spheres():
    assert "raise `sholl_step`" in measure(fibre(9e7)).failures[0]


def test_orders_soma_and_hull_agree_with_neurom(data):
    for path in sorted((data / "morphologies").glob("*/*.swc"))[::6]:
        ours, cell = measure(path), neurom.load_morphology(path)
        row = ours.summary.iloc[0]
        orders = np.bincount(neurom.get("section_branch_orders", cell))
        assert ours.branch_orders["segments"].tolist() == orders.tolist()
        assert row["max_branch_order"] == len(orders)
        radius = cell.soma.radius or np.nan  # a file that gives 0 does not know it
        assert row["soma_radius"] == pytest.approx(radius, rel=1e-3, nan_ok=True), path.name
        hull = neurom.get("total_volume", cell) / neurom.get("volume_density", cell)
        assert row["hull_volume"] == pytest.approx(hull, rel=1e-3)


def test_hulls_of_a_box_and_of_a_plane():
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * [2, 3, 4]
    assert measure(polylines(corners)).summary.loc[0, ["hull_area", "hull_volume"]].tolist() == (
        pytest.approx([12, 24])
    )
    flat = measure(polylines(corners[:4])).summary.iloc[0]
    assert (flat["hull_area"], np.isnan(flat["hull_volume"])) == (pytest.approx(12), True)


RING = [[0, 6 * np.sin(angle), 6 * np.cos(angle)] for angle in np.arange(8) * np.pi / 4]


@pytest.mark.parametrize(
    ("points", "parent", "radius"),
    [
        ([[0, 0, 0]], [-1], 6),
        ([[0, 0, 0], [0, -6, 0], [0, 6, 0]], [-1, 0, 0], 6),
        (RING, range(-1, 7), 0.1),
    ],
    ids=["sphere", "three points", "outline"],
)
def test_a_soma_of_radius_6_in_each_convention(points, parent, radius):
    count = len(points)
    types, radii = [1] * count + [3], [radius] * count + [0]
    forest = Forest([*points, [0, 0, 20]], [*parent, 0], radii, types)
    assert measure(forest).summary["soma_radius"][0] == pytest.approx(6)


def test_radii_below_the_resolution_are_flagged(tmp_path):
    points, radii = [[0, 0, x] for x in (0, 10, 10, 40)], [1, 1, 0.3, 0.3]
    forest = Forest(points, [-1, 0, 1, 2], radii, units="um", voxel_size=(2, 0.5, 0.5))
    result = measure(forest)
    assert result.summary["unresolved_share"][0] == 0.75
    result.save(tmp_path)
    assert "thinner than the resolution" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert measure(forest, resolution=0.5).summary["unresolved_share"][0] == 0
    assert np.isnan(measure(replace(forest, units=None)).summary["unresolved_share"][0])


@pytest.mark.parametrize(
    ("forest", "option", "words"),
    [
        (CELL, {"voxel_size": (2, 1, 1)}, "for shrinkage"),
        (CELL, {"types": [2]}, "no neurite has"),
        (replace(CELL, types=[1, 3, 1]), {}, "several somas"),
        (replace(CELL, radii=[5, 1, 0]), {}, "radius of 0"),
    ],
)
def test_options_and_radii_that_would_mislead_get_a_warning(caplog, forest, option, words):
    measure(forest, **option)
    assert words in caplog.text


def test_an_axon_from_a_dendrite_has_one_length_and_leaves_the_dendrite_unbranched():
    points = [[0, y, x] for x, y in [(0, 0), (5, 0), (25, 0), (45, 0), (25, 20), (25, 50)]]
    cell = Forest(points, [-1, 0, 1, 2, 2, 4], [5, 1, 1, 1, 1, 1], [1, 3, 3, 3, 2, 2])
    by_type = measure(cell).neurite_types.drop(columns=["file", "neurite_type"])
    columns = ["cable_length", "neurites", "branch_points", "tips"]
    assert by_type[columns].values.tolist() == [[50, 1, 0, 1], [40, 1, 0, 1]]
    for row, code in enumerate((2, 3)):
        alone = measure(cell, types=[code]).summary[list(by_type)]
        np.testing.assert_allclose(alone.iloc[0], by_type.iloc[row])
    # The axon leaves the dendrite 25 from the soma, and its first node is 32 away.
    assert measure(cell, types=[2]).sholl["crossings"].tolist() == [0, 0, 1, 1, 1]


def test_a_repeated_fork_adds_no_surface():
    points = [[0, y, x] for x, y in [(0, 0), (20, 0), (20, 0), (20, 30), (40, 0)]]
    tree = Forest(points, [-1, 0, 1, 2, 1], [2, 2, 0.25, 0.25, 2])
    assert measure(tree).summary["surface"][0] == pytest.approx(np.pi * (4 * 40 + 0.5 * 30))


def test_branches_that_are_listed_as_trees_are_measured_as_branches(tmp_path, caplog):
    trees = polylines([[0, 0, 0], [0, 0, 30]], *([[0, 0, 30], [0, y, 60]] for y in (40, -40)))
    columns = ["trees", "branch_points", "tips", "cable_length"]
    trees.write_swc(path := tmp_path / "a.swc")
    assert measure(path, cells=True).summary[columns].values.tolist() == [[1, 1, 2, 130]]
    assert "measured as its branches" in caplog.text
    replace(trees, provenance={"gpurecon": "1"}).write_swc(path)
    assert measure(path).summary["trees"][0] == 3


def test_the_spheres_are_about_the_larger_of_two_somas_in_one_tree():
    tree = Forest([[0, 0, x] for x in (0, 6, 116, 120)], [-1, 0, 1, 2], [4, 1, 1, 6], [1, 3, 3, 1])
    assert measure(tree).summary["centre_x"][0] == 120


def test_an_axon_without_radii_has_no_surface_and_the_dendrite_keeps_its_own():
    points = [[0, 0, x] for x in (0, 5, 45, -5, -45)]
    result = measure(Forest(points, [-1, 0, 1, 0, 3], [5, 1, 1, 0, 0], [1, 3, 3, 2, 2]))
    assert np.isnan(result.summary["surface"][0])
    np.testing.assert_allclose(result.neurite_types["surface"], [np.nan, 80 * np.pi])


@pytest.mark.parametrize("far", [3e6, 1e200])
def test_a_stray_node_is_refused_by_its_distance(far):
    with np.errstate(over="ignore"):
        assert "check the coordinates" in measure(fibre(far)).failures[0]
