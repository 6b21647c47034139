"""``gpurecon extract``: choosing, pruning and resampling trees."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shapes import random_tree

from gpurecon import Forest, read_swc
from gpurecon.graphs.traversal import child_counts
from gpurecon.io.tracings.standardise import prune_twigs, resample, with_three_point_soma

# A soma, a stem of 20 with a twig of 2 halfway, and at its end two twigs of 3 and 1.
CELL = """1 1 0 0 0 5 -1
2 3 5 0 0 2 1
3 3 15 0 0 1.5 2
4 3 15 2 0 1 3
5 3 25 0 0 1 3
6 3 28 0 0 1 5
7 3 25 1 0 1 5
"""


@pytest.fixture
def extract(tmp_path, command):
    """Extracts from `CELL`, and gives the tree, the standard output and the standard error."""

    def run(*options):
        (tmp_path / "a.swc").write_text(CELL)
        status, out, err = command("extract", tmp_path / "a.swc", *options, "-o", tmp_path / "out")
        assert status == 0, err
        return read_swc(tmp_path / "out/neuron_0001.swc"), out, err

    return run


def test_the_distance_to_the_point_is_said(extract):
    _, out, err = extract("--at", 4, -3, 10)
    assert ("distance of 5.0" in out, err) == (True, "")
    assert "is 900.0 units away" in extract("--at", 900, 0, 10)[2]


def test_pruning_keeps_a_neurites_end(extract):
    assert extract("--longest", 1, "--prune", 4)[0].points[:, 2].tolist() == [0, 5, 15, 25, 28]
    assert len(extract("--longest", 1, "--prune", 1.5)[0]) == 6


def test_resampling_spaces_nodes_evenly_outside_the_soma(extract):
    tree = extract("--longest", 1, "--prune", 4, "--resample", 6)[0]
    assert tree.points[:, 2].tolist() == [0, 5, 10.75, 16.5, 22.25, 28]
    assert tree.radii.tolist() == [5, 2, 1.7125, 1.425, 1.1375, 1]
    assert tree.provenance["extract"]["resample"] == 6


def test_three_point_soma(extract, tmp_path):
    import morphio

    tree = extract("--longest", 1, "--three-point-soma")[0]
    assert tree.points[:3].tolist() == [[0, 0, 0], [0, -5, 0], [0, 5, 0]]
    assert (tree.parent[:4].tolist(), tree.radii[:3].tolist()) == ([-1, 0, 0, 0], [5, 5, 5])
    cell = morphio.Morphology(tmp_path / "out/neuron_0001.swc")
    assert cell.soma_type == morphio.SomaType.SOMA_NEUROMORPHO_THREE_POINT_CYLINDERS
    np.testing.assert_array_equal(with_three_point_soma(tree).points, tree.points)


def test_an_outline_becomes_a_three_point_soma_of_its_size():
    points = [[0, 0, 4], [0, 4, 0], [0, 0, -4], [0, -4, 0], [0, 0, -9]]
    tree = with_three_point_soma(Forest(points, [-1, 0, 1, 2, 2], [0.1] * 5, [1, 1, 1, 1, 3]))
    assert (tree.parent.tolist(), tree.radii.tolist()) == ([-1, 0, 0, 0], [4, 4, 4, 0.1])


@given(st.integers(0, 10**6), st.integers(1, 50), st.floats(0.3, 30))
def test_resampling_keeps_forks_and_tips_and_pruning_leaves_one_tree(seed, count, length):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, count).select(rng.permutation(count))
    even = resample(tree, length)
    before, after = (t.points[child_counts(t.parent) != 1].tolist() for t in (tree, even))
    assert sorted(before) == sorted(after)
    assert even.cable_length <= tree.cable_length + 1e-6
    assert (even.edge_lengths()[~even.is_soma[even.parent]] <= length + 1e-6).all()
    pruned = prune_twigs(tree, length)
    assert len(even.roots) == len(pruned.roots) == 1


def test_many_files_and_a_broken_one(tmp_path, command):
    for name, text in {"control/a.swc": CELL, "control/b.swc": "?", "drug/a.swc": CELL}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    inputs = tmp_path / "control", tmp_path / "drug/a.swc"
    status, _, err = command("extract", *inputs, "--longest", 1, "-o", tmp_path / "out")
    assert (status, "1 of 3 tracings failed: b.swc" in err) == (2, True)
    names = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert names == ["control_a_neuron_0001.swc", "drug_a_neuron_0001.swc"]


@pytest.mark.parametrize("option", ["--resample=0", "--resample=1e-9", "--prune=nan", "--time=1"])
def test_a_bad_option_is_refused(tmp_path, refusal, option):
    (tmp_path / "a.swc").write_text(CELL)
    refusal("extract", tmp_path / "a.swc", "--longest", 1, option, "-o", tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))
