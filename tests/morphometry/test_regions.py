"""Axon length and terminals by brain region. No test downloads an atlas."""

import json
import socket
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from brainglobe_atlasapi import config, core
from brainglobe_space import map_stack_to

import gpurecon
from benchmarks.methods import regions as benchmark
from gpurecon import Forest, InputError, measure_regions
from gpurecon.morphometry.regions import cable
from gpurecon.morphometry.regions.ontology import read_structures
from gpurecon.morphometry.regions.orientation import ORIENTATIONS
from gpurecon.plots import regions as plots

HEADER = "id,acronym,name,parent_structure_id\n"
STRUCTURES = HEADER + "1,root,Brain,\n2,FB,Forebrain,1\n3,HB,Hindbrain,1\n614454277,N,Nucleus,3\n"
LINEAGES = {"root": [1], "FB": [1, 2], "HB": [1, 3], "N": [1, 3, 614454277]}
# A soma, a dendrite, and an axon that runs backwards and then across the midline at z = 95.
NEURON = Forest(
    [[40, 50, 40], [40, 80, 40], [40, 50, 250], [160, 50, 250]], [-1, 0, 0, 2], types=[1, 3, 2, 2]
)


def annotation():
    """Return (z, y, x) ids for voxels of 10 µm: FB up to x = 145, HB up to 235, then N."""
    ids = np.zeros((20, 12, 30), np.uint32)
    ids[1:-1, 1:-1, 1:15], ids[1:-1, 1:-1, 15:24], ids[1:-1, 1:-1, 24:-1] = 2, 3, 614454277
    return ids


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Work offline in a folder with a neuron, an annotation volume, and the same for BrainGlobe."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("used the network"))
    monkeypatch.setattr(config, "get_brainglobe_dir", lambda: tmp_path / "installed")
    gpurecon.write_volume("ids.tif", gpurecon.Volume(annotation(), (10, 10, 10)))
    (tmp_path / "structures.csv").write_text(STRUCTURES)
    NEURON.write_swc("neuron.swc")
    folder = tmp_path / "installed/toy_10um_v1.2"
    folder.mkdir(parents=True)
    tifffile.imwrite(folder / "annotation.tiff", annotation().T)
    metadata = {"name": "toy", "shape": [30, 12, 20], "resolution": [10] * 3, "symmetric": True}
    (folder / "metadata.json").write_text(json.dumps(metadata | {"additional_references": []}))
    structures = [
        {"id": path[-1], "acronym": acronym, "name": acronym, "structure_id_path": path}
        for acronym, path in LINEAGES.items()
    ]
    (folder / "structures.json").write_text(json.dumps(structures))
    return folder


VOLUME = "--atlas", "ids.tif", "--structures", "structures.csv"


@pytest.fixture
def atlas():
    return gpurecon.read_atlas("ids.tif", structures="structures.csv")


def axon(table):
    return table.groupby(["acronym", "hemisphere"])["axon_length_um"].sum().to_dict()


def write_identity(folder, orientation="asr", atlas="toy_10um", step=10):
    """Write brainreg's files for a sample that is the toy atlas itself, in another orientation."""
    folder.mkdir(exist_ok=True)
    positions_um = (np.indices((300 // step, 120 // step, 200 // step)) + 0.5) * step - 5
    for axis, field in enumerate(positions_um):
        path = folder / f"deformation_field_{axis}.tiff"
        tifffile.imwrite(path, np.float32(field / 1000), compression="zlib" if axis else None)
    settings = {"atlas": atlas, "orientation": orientation, "voxel_sizes": ["10", "10", "10"]}
    (folder / "brainreg.json").write_text(json.dumps(settings))
    return folder


def test_the_command_gives_lengths_terminals_and_sides(command, tmp_path):
    status, out, err = command("regions", "neuron.swc", *VOLUME, "-o", "out", "--depth", 1)
    assert status == 0, err
    assert "1 neuron with 330 µm of axon; 0 µm (0.0% of all cable) lies outside" in out
    table = pd.read_csv("out/regions.csv")
    assert table.drop(columns=["file", "name"]).values.tolist() == [
        [1, 2, "FB", "left", "ipsilateral", 105, 0, 30],
        [1, 3, "HB", "left", "ipsilateral", 90, 0, 0],
        [1, 614454277, "N", "left", "ipsilateral", 70, 0, 0],
        [1, 614454277, "N", "right", "contralateral", 65, 1, 0],
    ]
    summed = {("FB", "left"): 105, ("HB", "left"): 160, ("HB", "right"): 65}
    assert axon(pd.read_csv("out/regions_at_depth.csv")) == summed
    totals = pd.read_csv("out/region_totals.csv").values.tolist()
    assert totals == [["neuron.swc", 1, "FB", "left", 330, 1, 30, 0]]
    assert (tmp_path / "out/report.html").read_text(encoding="utf-8").count("<img") == 2


def test_cuts_agree_with_dense_sampling_in_any_batches(atlas, rng, monkeypatch):
    atlas = replace(atlas, voxel_size=(7.0, 13.0, 10.0))
    forest = Forest(rng.uniform(-40, 260, (40, 3)), np.arange(40) - 1, types=np.full(40, 2))
    monkeypatch.setattr(cable, "_PIECES_AT_ONCE", 50)
    points, lengths, _ = forest.sample_cable(0.02)
    expected = axon(gpurecon.locate_points(points, atlas).assign(axon_length_um=lengths))
    measured = axon(measure_regions(forest, atlas).regions)
    assert measured == pytest.approx(expected, abs=0.2)
    assert sum(measured.values()) == pytest.approx(forest.cable_length)


def test_cable_outside_is_counted_and_said(command):
    replace(NEURON, points=NEURON.points * 1e6).write_swc("far.swc")
    status, out, err = command("regions", "far.swc", *VOLUME, "-o", "out")
    assert status == 0
    assert "100.0% of all cable" in out
    assert "100% of its cable lies outside the atlas; check its axes (--orientation)" in err
    rows = pd.read_csv("out/regions.csv")[["region_id", "acronym", "axon_length_um"]]
    assert rows.values.tolist() == [[0, "outside", 330e6]]


def test_each_tree_is_a_neuron_and_an_untyped_one_is_axon(atlas, caplog):
    untyped = replace(NEURON, types=np.zeros(4))
    soma_last = Forest(NEURON.points[[2, 0]], [-1, 0], types=[2, 1])
    lone_soma = Forest([[40, 50, 40]], [-1], types=[1])
    result = measure_regions(Forest.concatenate([NEURON, untyped, soma_last, lone_soma]), atlas)
    assert result.neurons["axon_length_um"].tolist() == pytest.approx([330, 360, 210, 0])
    assert result.neurons["axon_terminals"].tolist() == [1, 2, 1, 0]
    assert set(result.regions.query("neuron == 2")["side"]) == {"unknown"}
    assert result.matrix(0).to_numpy().sum(1) == pytest.approx([330, 360, 210, 0])
    assert "counts as axon" in caplog.text


def test_an_empty_tracing_is_an_empty_result(command):
    Forest.empty().write_swc("empty.swc")
    assert command("regions", "empty.swc", *VOLUME, "-o", "out")[0] == 0
    assert pd.read_csv("out/regions.csv")["axon_length_um"].empty


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_brainglobe_atlas_agrees_with_brainglobes_own_lookup(files, rng, symmetric):
    metadata = json.loads((files / "metadata.json").read_text())
    metadata |= {"symmetric": symmetric, "resolution": [10, 20, 30]}
    (files / "metadata.json").write_text(json.dumps(metadata))
    tifffile.imwrite(files / "hemispheres.tiff", rng.integers(1, 3, (30, 12, 20), np.uint8))
    voxels = rng.integers(1, (29, 11, 19), (100, 3))
    theirs = core.Atlas(files)
    for atlas in ("toy_10um", "toy_10um_v1.2", files):
        ours = gpurecon.locate_points((voxels * (10, 20, 30))[:, ::-1], atlas)
        assert ours["region_id"].tolist() == [theirs.structure_from_coords(v) for v in voxels]
        sides = [theirs.hemisphere_from_coords(v, as_string=True) for v in voxels]
        assert ours["hemisphere"].tolist() == sides


def test_orientation_brings_other_axes_into_the_atlas(atlas, files, command):
    expected = axon(measure_regions(NEURON, atlas).regions)
    assert axon(measure_regions(NEURON, files, orientation="asl").regions) == expected
    swapped = replace(NEURON, points=NEURON.points[:, ::-1])
    assert axon(measure_regions(swapped, atlas, orientation="LSA").regions) == expected
    options = "--atlas", files, "--orientation", "asl", "-o", "out"
    assert command("regions", "neuron.swc", *options)[0] == 0
    # The file says which way its axes run, so another atlas gives the same hemispheres.
    assert axon(measure_regions("out/atlas_space/neuron.swc", atlas).regions) == expected


def test_a_volume_with_other_axes_has_no_hemispheres_until_they_are_given(caplog, rng):
    half = rng.choice([1, 2, 3, 614454277], (30, 12, 10)).astype(np.uint32)
    tifffile.imwrite("turned.tif", np.concatenate([half, half[:, :, ::-1]], 2))
    options = {"structures": "structures.csv", "atlas_voxel_size": (10, 10, 10)}
    for letters, hemisphere in ((None, "unknown"), ("rsa", "right")):
        atlas = gpurecon.read_atlas("turned.tif", atlas_orientation=letters, **options)
        assert gpurecon.locate_points([[50, 50, 50]], atlas)["hemisphere"][0] == hemisphere
    assert caplog.text.count("is most symmetric along x") == 1


def test_every_orientation_of_the_sample_is_undone(tmp_path, files):
    atlas = gpurecon.read_atlas(files)
    marked = np.zeros((30, 12, 20), bool)
    marked[25, 3, 6] = True
    for letters in ORIENTATIONS:
        in_sample = np.argwhere(map_stack_to("asr", letters, marked)) * 10
        folder = write_identity(tmp_path / "registration", letters)
        row = gpurecon.locate_points(in_sample, atlas, registration=folder, depth=1).iloc[0]
        assert row[["atlas_x", "atlas_y", "atlas_z"]].tolist() == pytest.approx([250, 30, 60])
        assert row[["acronym", "hemisphere"]].tolist() == ["HB", "right"]


@pytest.mark.parametrize(
    "sample",
    [
        Forest(NEURON.points[:, ::-1] / 10, NEURON.parent, units="voxel"),
        Forest(NEURON.points[:, ::-1] / 2, NEURON.parent, units="voxel", voxel_size=(2, 2, 2)),
        Forest(NEURON.points[:, ::-1] + 900, NEURON.parent, units="um", origin=(900, 900, 900)),
        Forest(  # traced in a region of that image
            NEURON.points[:, ::-1] + 900,
            NEURON.parent,
            units="um",
            origin=(940, 920, 930),
            provenance={"image_origin_zyx_um": [900, 900, 900]},
        ),
    ],
)
def test_units_origin_and_a_coarser_registration(sample, tmp_path, files):
    folder = write_identity(tmp_path / "registration", atlas="toy_20um", step=20)
    result = measure_regions(sample, files, registration=folder)
    np.testing.assert_allclose(result.forests["0"].points, NEURON.points, atol=1e-3)


def test_what_lies_beyond_the_registered_image_is_outside(tmp_path, files):
    folder = write_identity(tmp_path / "registration")
    for path in folder.glob("*.tiff"):
        tifffile.imwrite(path, tifffile.imread(path)[:15])  # only the forebrain was imaged
    sample = replace(NEURON, points=NEURON.points[:, ::-1])
    result = measure_regions(sample, files, registration=folder)
    assert axon(result.regions) == pytest.approx({("outside", "unknown"): 330, ("FB", "right"): 0})
    np.testing.assert_allclose(result.forests["0"].points, NEURON.points, atol=1e-3)
    located = gpurecon.locate_points(sample.points, files, registration=folder)
    assert located["acronym"].tolist() == ["FB", "FB", "outside", "outside"]
    assert located["atlas_x"].isna().tolist() == [False, False, True, True]


def test_aa1543_overlaps_mouselights_table_also_after_a_deformation(data, command, tmp_path):
    folder = data / "atlas"
    atlas = "--atlas", folder / "annotation.nrrd", "--structures", folder / "structures.csv"
    neuron = gpurecon.read_swc(folder / "AA1543.swc")
    benchmark.in_sample(neuron).write_swc("sample.swc")
    benchmark.write_registration(tmp_path / "brainreg")
    reference = pd.read_csv(folder / "AA1543.regions.csv")
    for source in ([folder / "AA1543.swc"], ["sample.swc", "--registration", "brainreg"]):
        assert command("regions", *source, *atlas, "-o", "out")[0] == 0
        table = pd.read_csv("out/regions.csv")
        assert benchmark.overlap(table, reference, "axon_length_um") >= 0.95
        assert table["axon_terminals"].sum() == reference["axon_terminals"].sum()
    returned = gpurecon.read_swc("out/atlas_space/sample.swc")
    assert returned.units == "um"
    assert np.linalg.norm(returned.points - neuron.points, axis=1).max() < 1  # a voxel is 100


@pytest.mark.parametrize("letters", ["asl", "asr", "rip"])
def test_the_views_have_left_front_and_top_where_their_labels_say(atlas, letters):
    figure = plots.plot_neuron(NEURON, plots.Outline(replace(atlas, orientation=letters)))
    for axes in figure.axes:
        for label, (start, end) in (
            (axes.get_xlabel(), axes.get_xlim()),
            (axes.get_ylabel(), axes.get_ylim()),
        ):
            first_side, _, axis, *_ = label.split()
            assert (start < end) == (letters["xyz".index(axis)] == first_side[0])


def test_text_stays_text_and_files_of_one_name_are_both_written(command, tmp_path):
    (tmp_path / "structures.csv").write_text(STRUCTURES.replace("FB,Forebrain", "=$_{$,<b>"))
    for folder in ("=a", "b$^$"):
        NEURON.write_swc(f"{folder}/n&m.swc")
    assert command("regions", "=a", "b$^$", *VOLUME, "--orientation", "asl", "-o", "out")[0] == 0
    first = pd.read_csv("out/regions.csv").iloc[0]
    assert first["acronym"] == "'=$_{$"
    assert first["file"].startswith("'=a")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "n&m" not in page
    assert len(list(tmp_path.glob("out/atlas_space/*.swc"))) == 2


def test_a_bad_file_does_not_stop_the_others(command, tmp_path):
    (tmp_path / "bad.swc").write_text("1 2 0 0 0 1 7\n")
    status, _, err = command("regions", "bad.swc", "neuron.swc", *VOLUME, "-o", "out", "--quiet")
    assert (status, len(err.splitlines())) == (2, 1)
    assert set(pd.read_csv("out/regions.csv")["file"]) == {"neuron.swc"}


@pytest.mark.parametrize(
    "text",
    [
        "ID;Acronym;Parent ID\n1;root;-1,0\n1.089;A;1,0\n7;B;1.089\n",
        "acronym,id,structure_id_path\nroot,1,/1/\nA,1089,/1/1089/\nB,7,/1/1089/7/\n",
    ],
)
def test_other_forms_of_the_structures(text, tmp_path):
    (tmp_path / "other.csv").write_text(text)
    assert read_structures("other.csv").lineage(7) == [1, 1089, 7]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("", "lists no region"),
        ("2,A,a,3\n3,B,b,2\n", "line 2: region 2 is its own ancestor"),
        ("2,A,a,9\n", "line 2: parent 9 is not listed"),
        ("2,A,a,\n2,B,b,\n", "line 3: id 2 is used twice"),
        ("6.14E+08,A,a,\n", "line 2: id must be a whole number"),
        ("8,A,a,\n", "only 0 of its 3 region ids"),
    ],
)
def test_bad_structures_are_refused(rows, cause, tmp_path, refusal):
    (tmp_path / "structures.csv").write_text(HEADER + rows)
    assert cause in refusal("regions", "neuron.swc", *VOLUME, "-o", "out")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--atlas allen_mouse_25um", "run brainglobe install -a allen_mouse_25um"),
        ("--atlas missing.nrrd --structures structures.csv", "no such file"),
        ("--atlas ids.tif", "as --structures"),
        ("--atlas plain.tif --structures structures.csv", "give --atlas-voxel-size"),
        ("--atlas toy_10um --structures structures.csv", "leave out --structures"),
        ("--atlas toy_10um --orientation xyz", "--orientation must be three letters"),
        ("--atlas toy_10um --orientation asl --registration .", "leave out --orientation"),
        ("--atlas toy_10um --registration .", "has no brainreg.json"),
    ],
)
def test_bad_options_are_refused(options, cause, refusal):
    tifffile.imwrite("plain.tif", annotation())
    assert cause in refusal("regions", "neuron.swc", *options.split(), "-o", "out", "--quiet")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("registration/brainreg.json", "{}", "no 'orientation'"),
        ("registration/brainreg.json", "[", "not as brainreg writes it"),
        ("registration/deformation_field_1.tiff", "text", "is damaged"),
        ("installed/toy_10um_v1.2/annotation.tiff", "text", "damaged BrainGlobe atlas"),
        ("installed/toy_10um_v1.2/structures.json", "[{}]", "damaged BrainGlobe atlas"),
    ],
)
def test_damaged_folders_are_refused(name, content, cause, tmp_path, refusal):
    write_identity(tmp_path / "registration")
    (tmp_path / name).write_text(content)
    options = "--atlas", "toy_10um", "--registration", "registration", "-o", "out"
    assert cause in refusal("regions", "neuron.swc", *options)


def test_a_tracing_is_not_registered_twice(tmp_path, files):
    folder = write_identity(tmp_path / "registration")
    once = measure_regions(NEURON, files, registration=folder).forests["0"]
    assert "in atlas space already" in measure_regions(once, files, registration=folder).failures[0]


def test_without_the_extra_the_error_says_what_to_install(files, monkeypatch):
    monkeypatch.setitem(sys.modules, "brainglobe_atlasapi", None)
    with pytest.raises(InputError, match=r"gpurecon\[atlas\]"):
        gpurecon.read_atlas(files)


def test_the_command_does_not_import_torch(tmp_path, files):
    write_identity(tmp_path / "registration")
    script = """
import sys
from gpurecon.cli import main
assert main(["regions", "neuron.swc", "-o", "out", *sys.argv[1:]]) == 0
assert not {"torch", "monai"} & set(sys.modules)
"""
    options = "--atlas", files, "--registration", "registration"
    done = subprocess.run([sys.executable, "-c", script, *options], capture_output=True)
    assert done.returncode == 0, done.stderr
