"""NEURON's Import3d finds our branches and our length in the files that the commands write."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import gpurecon
from gpurecon.graphs.traversal import child_counts
from gpurecon.io.tracings.standardise import with_stems_of_two_nodes
from gpurecon.proofreading import Proofreading
from gpurecon.structures.joins import Joins


@pytest.fixture(scope="module")
def hoc():
    h = pytest.importorskip("neuron").h
    h.load_file("import3d.hoc")
    return h


def assert_neuron_agrees(hoc, path):
    """Compare the sections outside the soma with what `measure` gives."""
    reader = hoc.Import3d_SWC_read()
    reader.quiet = 1
    reader.input(str(path))
    cell = type("Cell", (), {})()
    hoc.Import3d_GUI(reader, 0).instantiate(cell)
    somas = getattr(cell, "soma", [])
    lengths = [section.L for section in cell.all if section not in somas]

    ours = gpurecon.measure(path).summary.iloc[0]
    assert len(lengths) == ours["segments"] >= 3
    assert sum(lengths) == pytest.approx(ours["cable_length"], rel=1e-4)


def neuron_image(depth):
    """A soma with three neurites, of which one forks."""
    z, y, x = np.indices((depth, 112, 112))
    place, height = (x - 50) + 1j * (y - 56), z - depth // 2
    parts = [np.hypot(abs(place), 1.5 * height) < 9]
    for start, degrees, length in ((0, 0, 52), (0, 125, 48), (0, 235, 48), (26, 50, 32)):
        along = (place - start) * np.exp(-1j * np.radians(degrees))
        across = np.hypot(along.imag, height)
        parts.append(0.7 * np.exp(-(across**2) / 4) * (abs(along.real - length / 2) < length / 2))
    mean = 15 + 170 * ndimage.gaussian_filter(np.max(parts, 0), 0.7)
    return np.random.default_rng(0).poisson(mean).astype("u2")


@pytest.mark.parametrize(
    ("name", "depth", "output", "written"),
    [
        ("trace", 1, "a.swc", "a.swc"),
        ("segment", 17, "out", "out/neurons.swc"),
        ("cultures", 1, "out", "out/a/neurons.swc"),
    ],
)
def test_what_a_method_writes(hoc, tmp_path, command, name, depth, output, written):
    gpurecon.write_volume(tmp_path / "a.tif", neuron_image(depth))
    assert command(name, tmp_path / "a.tif", "-o", tmp_path / output)[0] == 0
    assert_neuron_agrees(hoc, tmp_path / written)


@pytest.mark.parametrize("options", [[], ["--three-point-soma", "--resample", 2, "--prune", 1]])
def test_what_extract_writes(hoc, tmp_path, command, options):
    # The rows go level by level: a soma, and two stems that each fork.
    twigs = [(x, y) for y in (4, 8, -4, -8) for x in (15, -15)]
    places = [(0, 0), (5, 0), (-5, 0), (10, 0), (-10, 0), *twigs]
    parents = [-1, 1, 1, 2, 3, 4, 5, 6, 7, 4, 5, 10, 11]
    rows = (
        f"{n} {1 if n == 1 else 3} {x} {y} 0 {4 if n == 1 else 1} {parent}\n"
        for n, ((x, y), parent) in enumerate(zip(places, parents, strict=True), 1)
    )
    (tmp_path / "a.swc").write_text("".join(rows))
    assert command("extract", tmp_path / "a.swc", "--longest", 1, *options, "-o", tmp_path)[0] == 0
    assert_neuron_agrees(hoc, tmp_path / "neuron_0001.swc")


def test_stems_of_one_node(hoc, tmp_path, command):
    # Two stems fork at their first node, and the third is nothing more than its first node.
    places = [(0, 0), (5, 0), (15, 4), (15, -4), (-5, 0), (-15, 4), (-15, -4), (0, 9)]
    radii, types = [4] + [1] * 7, [1] + [3] * 7
    cell = gpurecon.Forest([[0, *p] for p in places], [-1, 0, 1, 1, 0, 4, 4, 0], radii, types)
    cell.write_swc(tmp_path / "a.swc")
    assert command("extract", tmp_path / "a.swc", "--longest", 1, "-o", tmp_path)[0] == 0
    assert_neuron_agrees(hoc, tmp_path / "neuron_0001.swc")
    before, after = gpurecon.measure([cell, tmp_path / "neuron_0001.swc"]).summary.to_dict(
        "records"
    )
    assert (after["segments"], after["tips"]) == (before["segments"], before["tips"]) == (7, 5)
    assert after["cable_length"] == pytest.approx(before["cable_length"], rel=0.01)
    written = gpurecon.read_swc(tmp_path / "neuron_0001.swc")
    assert child_counts(written.parent)[written.parent == 0].tolist() == [1, 1, 1]


def test_a_cultures_stems_of_one_node(hoc, tmp_path):
    culture = gpurecon.trace_culture(neuron_image(1)[0])
    places = [(50, 50), (55, 50), (65, 54), (65, 46), (45, 50), (35, 50), (50, 59)]
    points, radii, types = [[0, *p] for p in places], [4] + [1] * 6, [1] + [3] * 6
    cell = gpurecon.Forest(points, [-1, 0, 1, 1, 0, 4, 0], radii, types, units="voxel")
    replace(culture, forest=replace(cell, provenance=culture.forest.provenance)).save(tmp_path)
    assert_neuron_agrees(hoc, tmp_path / "neurons.swc")


def test_a_doubled_node_keeps_its_joins():
    joins = Joins(np.array([[1, 0], [3, 1]]), np.array([0.7, 0.8]))
    points = [[0, 0, 0], [0, 0, 5], [0, 4, 15], [0, -4, 15]]
    cell = with_stems_of_two_nodes(
        gpurecon.Forest(points, [-1, 0, 1, 1], types=[1, 3, 3, 3], joins=joins)
    )
    assert cell.parent.tolist() == [-1, 0, 1, 2, 2]
    assert cell.joins.are_made(cell.parent).tolist() == [True, True]


def test_a_proofread_tracing_whose_stem_forks_at_once(hoc, tmp_path):
    rows = ["1 1 10 31 8 2 -1", "2 3 30 31 8 1 1", "3 3 50 31 8 1 2", "4 3 50 40 8 1 2"]
    (tmp_path / "a.swc").write_text("\n".join(rows))
    Proofreading(tmp_path / "a.swc").save(tmp_path / "b.swc")
    assert_neuron_agrees(hoc, tmp_path / "b.swc")
