import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shapes import random_tree

import gpurecon
from gpurecon import Forest, InputError, read_swc

CLEAN = "# né en µm\n1 1 0.5 0 0 2 -1\n2 274 3.5 4 0 1 1\n3 3 3.5 4 -2.25 1 2\n"


def test_every_sample_gives_its_expected_values(data, command):
    folders = ["formats/swc", "morphologies/axons", "morphologies/purkinje"]
    for folder in (data / name for name in folders):
        for name, expected in json.loads((folder / "EXPECTED.json").read_text()).items():
            found = json.loads(command("info", folder / name, "--json")[1])
            assert {key: found[key] for key in expected} == pytest.approx(expected), name


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n", " # note\n")),
        *(CLEAN.replace(" ", gap).encode() for gap in ("\t", ",", ", ", ";", "\xa0", "  ")),
        *(CLEAN.replace(".", ",").replace(" ", gap).encode() for gap in " ;\t"),
        ("Neuron 12\nID;Type;X;Y;Z;R;Parent\n;;;;;;\n" + CLEAN.replace(" ", ";")).encode(),
        CLEAN.replace("-", "\u2212").encode() + b"\x1a",
        CLEAN.replace("2 274", "2.000000 2.74e+002").encode(),
    ],
)
def test_dialects_read_like_the_clean_file(tmp_path, content):
    (tmp_path / "ü 神経.swc").write_bytes(content)
    forest = read_swc(tmp_path / "ü 神経.swc")
    assert forest.points.tolist() == [[0, 0, 0.5], [0, 4, 3.5], [-2.25, 4, 3.5]]
    assert (forest.parent.tolist(), forest.types.tolist()) == ([-1, 0, 1], [1, 274, 3])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("4 3 0 0 0 1", "line 5: expected 7 numbers"),
        ("4 3 0 zero 0 1 3", "line 5: expected 7 numbers"),
        ("4 3 0 nan 0 1 3", "line 5: .*finite"),
        ("4.5 3 0 0 0 1 3", "line 5: .*whole"),
        ("\n2 3 0 0 0 1 3", "line 6: id 2 is used twice"),
        ("4 3 0 0 0 1 99", "line 5: parent 99 is not in the file"),
        ("4 3 0 0 0 1 4", "line 5: node 4 is its own ancestor"),
        ("6 3 0 0 0 1 5\n4 3 0 0 0 1 5\n5 3 0 0 0 1 4", "line 7: node 5 is its own ancestor"),
    ],
)
def test_a_fault_names_its_line(tmp_path, rows, message):
    (tmp_path / "bad.swc").write_text(CLEAN + rows, encoding="utf-8")
    with pytest.raises(InputError, match=f"bad.swc: {message}"):
        read_swc(tmp_path / "bad.swc")


@given(st.integers(0, 10**6), st.integers(1, 60))
def test_any_order_of_rows_is_written_with_parents_first(seed, count):
    rng = np.random.default_rng(seed)
    forest = random_tree(rng, count).select(rng.permutation(count)[: count - count // 5])
    with tempfile.TemporaryDirectory() as folder:
        forest.write_swc(path := Path(folder, "a.swc"))
        rows, again = np.loadtxt(path, ndmin=2), read_swc(path)
    assert rows[:, 0].tolist() == list(range(1, len(forest) + 1))
    assert (rows[:, 6] < rows[:, 0]).all()
    np.testing.assert_allclose(
        np.sort(again.tree_lengths()), np.sort(forest.tree_lengths()), atol=0.01
    )


@given(st.text("0123456789 -.,;e#\nx", max_size=80))
def test_any_text_gives_a_forest_or_our_error(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "a.swc")).write_text(text)
        try:
            assert np.isfinite(read_swc(path).points).all()
        except InputError as error:
            assert "line" in str(error)


def test_the_header_keeps_units_and_provenance(tmp_path):
    record = {"input": "a\n1 1 0 0 0 1 -1 µ.tif"}
    Forest([[1, 2, 3]], [-1], units="um", voxel_size=(2, 1, 1), provenance=record).write_swc(
        tmp_path / "a.swc"
    )
    again = read_swc(tmp_path / "a.swc")
    assert (len(again), again.units, again.voxel_size, again.provenance) == (
        1,
        "um",
        (2, 1, 1),
        record,
    )


def test_more_nodes_than_16_bits_count(tmp_path):
    Forest(np.arange(210_000).reshape(-1, 3), np.arange(-1, 69_999)).write_swc(tmp_path / "a.swc")
    np.testing.assert_array_equal(read_swc(tmp_path / "a.swc").parent, np.arange(-1, 69_999))


def test_a_tracing_loads_in_neurom_and_navis(block, tmp_path):
    import navis
    import neurom

    forest = gpurecon.trace_field(gpurecon.render_field(block[1], block[0].shape))
    forest.write_swc(tmp_path / "a.swc")
    length = pytest.approx(forest.cable_length, rel=1e-4)
    assert neurom.get("total_length", neurom.load_morphology(tmp_path / "a.swc")) == length
    assert navis.read_swc(tmp_path / "a.swc").cable_length == length


@given(st.integers(0, 10**6), st.integers(1, 60), st.sampled_from([4, 1 << 14]))
def test_rows_are_written_depth_first(seed, count, batch):
    rng = np.random.default_rng(seed)
    forest = random_tree(rng, count).select(rng.permutation(count)[: count - count // 5])
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpurecon.io.tracings.swc_output._ROWS_AT_ONCE", batch)
        forest.write_swc(path := Path(folder, "a.swc"))
        again = read_swc(path)
    ancestors = []
    for row, parent in enumerate(again.parent.tolist()):
        ancestors = [*ancestors[: ancestors.index(parent) + 1], row] if parent >= 0 else [row]
    np.testing.assert_allclose(again.tree_lengths(), forest.tree_lengths(), atol=0.01)


@given(st.dictionaries(st.text(max_size=9), st.text(' ,"\\#aµ\n', max_size=300), max_size=5))
def test_any_provenance_is_kept_in_short_lines(record):
    with tempfile.TemporaryDirectory() as folder:
        Forest([[1, 2, 3]], [-1], provenance=record).write_swc(path := Path(folder, "a.swc"))
        assert max(map(len, path.read_text().splitlines())) < 100
        assert read_swc(path).provenance == record


def test_format_1_opens(tmp_path):
    header = {"format_version": 1, "units": "um", "voxel_size_zyx_um": [2, 1, 1]}
    header["provenance"] = {"input": "a.tif"}
    rows = "1 3 0 0 0 -1 -1\n2 3 1 0 0 0 1\n"
    (tmp_path / "a.swc").write_text(f"# gpurecon {json.dumps(header)}\n{rows}")
    forest = read_swc(tmp_path / "a.swc")
    assert (forest.units, forest.provenance) == ("um", {"input": "a.tif"})
    np.testing.assert_array_equal(forest.radii, [np.nan, 0])


def test_an_unknown_radius_is_written_as_0_and_stays_unknown(tmp_path):
    Forest([[0, 0, 0], [0, 0, 1]], [-1, 0], [2, np.nan]).write_swc(tmp_path / "a.swc")
    assert np.loadtxt(tmp_path / "a.swc")[:, 5].tolist() == [2, 0]
    np.testing.assert_array_equal(read_swc(tmp_path / "a.swc").radii, [2, np.nan])
