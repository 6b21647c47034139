"""Other programs' tracings, written here by hand."""

import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from shapes import random_tree

import gpurecon
from gpurecon import InputError, read_swc
from gpurecon.graphs.traversal import orient, parent_edges


def read(name, text, **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_text(text)
        return read_swc(Path(folder, name), **options)


def swc(*rows):
    """From rows of type, x, y, radius and parent."""
    return "".join(f"{n} {t} {x} {y} 0 {r} {p}\n" for n, (t, x, y, r, p) in enumerate(rows, 1))


def snt(*paths):
    """From pairs of attributes and (x, y) points."""
    body = ""
    for number, (attributes, points) in enumerate(paths):
        nodes = "".join(f'<point xd="{x}" yd="{y}" zd="0"/>' for x, y in points)
        body += f'<path id="{number}" {attributes}>{nodes}</path>\n'
    return f'<tracings><samplespacing x="1" y="1" z="1" units="micron"/>\n{body}</tracings>'


def contour(head, x=0, z=0, radius=5):
    rim = [(x + radius, 0), (x, radius), (x - radius, 0), (x, -radius)]
    return f"({head} ; (a note\n" + "".join(f" ({a} {b} {z} 0.2)\n" for a, b in rim) + ")\n"


def dendrite(start, end):
    return f"( (Color Red) (Dendrite)\n ({start} 0 0 2)\n ({end} 0 0 2)\n Normal\n)\n"


def mouselight_nodes(*rows):
    keys = "structureIdentifier", "x", "y", "z", "parentNumber"
    return [
        {"sampleNumber": n, "radius": 1, **dict(zip(keys, row, strict=True))}
        for n, row in enumerate(rows, 1)
    ]


TRUNK = ("", [(x, 0) for x in range(0, 101, 10)])
BODY = '"CellBody" (Color Red) (CellBody)'
NEURON = {
    "soma": {"x": 1, "y": 2, "z": 3},
    "axon": mouselight_nodes(
        (1, 1, 2, 3, -1), (5, 11, 2, 3, 1), (6, 14, 6, 3, 2), (6, 11, 2, 5, 2)
    ),
    "dendrite": mouselight_nodes((1, 1, 2, 3, -1), (0, 1, 2, 9, 1)),
}
MOUSELIGHT = json.dumps({"neurons": [NEURON]}, indent=1)
NEURONJ = (
    "// NeuronJ Data File - DO NOT CHANGE|1.4.3|// Parameters|1|2.0|// Type names and colors|"
    "Default|4|Axon|7|Dendrite|1|// Cluster names|Default|"
    "// Tracing N1|1|1|0||// Segment 1 of Tracing N1|5|7|25|7|"
    "// Segment 2 of Tracing N1|25|7|28|11|"
    "// Tracing N2|2|2|0|12|// Segment 1 of Tracing N2|0|0|0|9|// End of NeuronJ Data File|"
).replace("|", "\n")
SAMPLES = {
    "a.json": MOUSELIGHT,
    "a.ndf": NEURONJ,
    "a.traces": snt(TRUNK, ('startson="0" startsindex="3" frame="1"', [(30, 1), (30, 9)])),
    "a.asc": contour(BODY) + dendrite(6, 45),
}


def test_fork_and_end_marks_take_their_neurites_type():
    dendrite = [(3, 5, 0, 1, 1), (5, 25, 0, 1, 2), (6, 30, 8, 1, 3), (6, 30, -8, 1, 3)]
    axon = [(5, -5, 0, 1, 1), (2, -9, 3, 1, 6), (6, -9, 9, 1, 7), (6, -9, -3, 1, 6)]
    forest = read("a.swc", swc((1, 0, 0, 5, -1), *dendrite, *axon))
    assert forest.types.tolist() == [1, 3, 3, 3, 3, 2, 2, 2, 2]


@pytest.mark.parametrize("code", [5, 6])
def test_a_whole_neurite_keeps_type_5_or_6(code):
    forest = read("a.swc", swc((1, 0, 0, 5, -1), (code, 5, 0, 1, 1), (code, 9, 0, 1, 2)))
    assert forest.types.tolist() == [1, code, code]


@pytest.mark.parametrize(("reach", "code"), [(180, 0), (12, 1)])
def test_a_thin_arbor_of_type_1_is_no_soma(caplog, reach, code):
    arbor = [(1, 0, 0, 0.5, -1), (1, 5, 0, 0.5, 1), (1, reach, 6, 0.5, 2), (1, reach, -6, 0.5, 2)]
    assert read("a.swc", swc(*arbor, (2, -5, 0, 0.5, 1))).types.tolist() == [code] * 4 + [2]
    assert ("thin arbor" in caplog.text) == (code == 0)


def test_branches_listed_as_roots_are_named_and_can_be_joined(tmp_path, command):
    twigs = [(3, 30, 0, 1, -1), (3, 60, 40, 1, 1), (3, 30, 0, 1, -1), (3, 60, -40, 1, 3)]
    (tmp_path / "a.swc").write_text(swc(*twigs, (3, 0, 0, 1, -1), (3, 30, 0, 1, 5)))
    arguments = "extract", tmp_path / "a.swc", "--longest", 1, "-o", tmp_path / "out"
    assert "2 of its roots lie on" in command(*arguments)[2]
    assert command(*arguments, "--join")[2] == ""
    tree = read_swc(tmp_path / "out/neuron_0001.swc")
    assert (tree.parent.tolist(), tree.cable_length) == ([-1, 0, 1, 1], 130)


@pytest.mark.parametrize(("parent", "is_said"), [(2, True), (1, False), (-1, False)])
def test_two_somas_in_one_tree_are_named(caplog, parent, is_said):
    read("a.swc", swc((1, 0, 0, 6, -1), (3, 60, 0, 1, 1), (1, 120, 0, 4, parent)))
    assert ("2 separate somas" in caplog.text) == is_said


def test_snt_frames_are_not_added_up(caplog):
    text = snt(*((f'frame="{n}"', [(0, 0), (20 * n, 0)]) for n in (3, 1, 2)))
    assert read("a.traces", text, time=2).cable_length == 60
    assert not caplog.text
    assert read("a.traces", text).cable_length == 20
    assert "3 frames" in caplog.text
    with pytest.raises(InputError, match="from 0 to 2"):
        read("a.traces", text, time=3)


@pytest.mark.parametrize(
    "fork", ['{0}x="10" {0}y="0" {0}z="0"', '{0}sx="10" {0}sy="0" {0}sz="0"', '{0}sindex="1"']
)
@pytest.mark.parametrize("end", ["start", "end"])
def test_snt_paths_join_where_the_file_says(end, fork):
    points = [(40, 40), (40, 50)][:: 1 if end == "start" else -1]
    forest = read("a.traces", snt((f'{end}son="1" {fork.format(end)}', points), TRUNK))
    assert forest.points[forest.roots].tolist() == [[0, 0, 0]]
    assert forest.cable_length == 100 + 50 + 10


def test_snt_joins_that_cannot_be_made_are_named(caplog):
    loop = 'startson="0" startsindex="0" endson="0" endsindex="5"', [(0, 1), (50, 1)]
    forest = read("a.traces", snt(TRUNK, loop, ('startson="7"', [(0, 9), (0, 39)])))
    assert forest.tree_lengths().tolist() == [151, 30]
    assert "close a loop" in caplog.text
    assert "a path that is missing" in caplog.text


@pytest.mark.parametrize(
    "soma",
    [
        contour('"Soma" (Color Red) (Closed)'),
        contour('"Cell Body 1" (Closed) (Dot (90 90 90 1))') + contour('"Pia" (Closed)', x=70),
        "".join(contour(BODY, z=z, radius=5 - abs(z)) for z in (-2, 0, 2)),
    ],
    ids=["by name", "with a marker and another contour", "in several planes"],
)
def test_neurolucida_somas(soma):
    forest = read("a.asc", soma + dendrite(6, 45) + dendrite(-6, -35))
    assert (forest.parent.tolist(), forest.types[0]) == ([-1, 0, 1, 0, 3], 1)
    assert (forest.points[0].tolist(), forest.radii[0]) == ([0, 0, 0], 5)


def test_neurolucida_soma_alone():
    assert read("a.asc", contour(BODY)).radii.tolist() == [5]


def test_neurolucida_neurites_join_the_nearest_soma():
    text = contour(BODY) + contour(BODY, x=100) + dendrite(94, 60) + dendrite(6, 45)
    assert read("a.asc", text).tree_lengths().tolist() == [45, 40]


@pytest.mark.parametrize("depth", [900, 50_000])
def test_neurolucida_forks_nest_deeply_but_within_a_limit(depth):
    forks = "".join(f"( ({n + 2} 1 0 1) | ({n + 2} 0 0 1)\n" for n in range(depth))
    text = "((Dendrite) (0 0 0 1) (1 0 0 1)" + forks + ")" * (depth + 1)
    if depth < 1000:
        assert read("a.asc", text).cable_length == pytest.approx(1 + depth * (1 + 2**0.5))
    else:
        with pytest.raises(InputError, match="nested over 1000 deep"):
            read("a.asc", text)


def test_neurolucida_thin_branch_starts_at_its_own_radius():
    forest = read("a.asc", "( (Dendrite) (6 0 0 4) (26 0 0 4) ( (26 20 0 0.5) | (46 0 0 4) ) )")
    assert (forest.radii.tolist(), forest.cable_length) == ([2, 2, 0.25, 0.25, 2], 60)


@pytest.mark.parametrize("document", [{"neurons": [NEURON]}, {"neuron": NEURON}])
@pytest.mark.parametrize("number", [r"\1", r'"\1"'], ids=["numbers", "numbers as text"])
def test_mouselight(document, number):
    forest = read("a.json", re.sub(r"(-?\d+)", number, json.dumps(document)))
    assert (forest.parent.tolist(), forest.types.tolist()) == ([-1, 0, 1, 1, 0], [1, 2, 2, 2, 3])
    assert (forest.points[0].tolist(), forest.cable_length, forest.units) == ([3, 2, 1], 23, "um")


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_any_tree_is_read_from_mouselight_in_any_order(seed, count):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, count)
    parent_ids = np.where(tree.parent < 0, -1, tree.parent + 1).tolist()
    rows = [(2, *p[::-1], above) for p, above in zip(tree.points.tolist(), parent_ids, strict=True)]
    nodes = rng.permutation(mouselight_nodes(*rows)).tolist()
    forest = read("a.json", json.dumps({"neurons": [{"axon": nodes}] * 2}))
    assert forest.cable_length == pytest.approx(2 * tree.cable_length)


def test_only_mouselights_json_is_taken_from_a_folder(tmp_path):
    (tmp_path / "a.json").write_text(MOUSELIGHT, encoding="utf-16")
    (tmp_path / "notes.json").write_text('{"neurons": 3}')
    measured = gpurecon.measure(tmp_path)
    assert (measured.summary["file"].tolist(), measured.failures) == (["a.json"], ())
    with pytest.raises(InputError, match="MouseLight"):
        read_swc(tmp_path / "notes.json")


def test_neuronj(caplog):
    forest = read("a.ndf", NEURONJ)
    assert forest.points[:3].tolist() == [[0, 7, 5], [0, 7, 25], [0, 11, 28]]
    assert (forest.tree_lengths().tolist(), forest.types.tolist()) == ([25, 9], [2, 2, 2, 3, 3])
    assert (forest.units, np.isnan(forest.radii).all(), caplog.text) == ("voxel", True, "")
    read("a.ndf", NEURONJ.partition("// Tracing N2")[0])
    assert "cut off" in caplog.text


@pytest.mark.parametrize("name", SAMPLES)
@given(seed=st.integers(0, 10**6))
@example(seed=200207)  # puts "nan" into a neurite of the ASC file
def test_a_damaged_file_gives_trees_or_our_error(name, seed):
    rng = np.random.default_rng(seed)
    text = SAMPLES[name]
    start = rng.integers(len(text))
    inserted = rng.choice(["", "0", "-1", "nan", "1e999", "\n", "(", '"', "[]", "null", "//"])
    try:
        forest = read(name, text[:start] + inserted + text[start + rng.integers(6) :])
    except InputError as error:
        assert name in str(error)
    else:
        assert np.isfinite(forest.points).all()
        assert len(orient(len(forest), parent_edges(forest.parent), forest.roots)[1]) == len(forest)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.xml", '<mbf><tree><point x="0" y="0" z="0" d="1"/></tree></mbf>', "Neurolucida"),
        ("a.DAT", "\0V3 MicroBrightField\0\1", "Neurolucida"),
        ("a.hoc", "create soma\npt3dadd(1, 2, 3, 4)\n", "NEURON"),
        ("a.am", "# AmiraMesh 3D ASCII 2.0\n@1\n1 2 3\n", "Amira"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, refusal, name, text, words):
    (tmp_path / name).write_text(text)
    message = refusal("info", tmp_path / name)
    assert words in message
    assert "export it as SWC" in message
    assert len(read(name, swc((1, 0, 0, 1, -1)))) == 1
