from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import simulated_gpu
from scipy import ndimage
from shapes import forks_and_tips, polylines

import gpurecon
from benchmarks.methods.tissue import dice, score_scene, score_spines
from benchmarks.methods.tissue_scene import purkinje_scene
from benchmarks.scorers import yardstick
from gpurecon import InputError, SegmentSettings, segment
from gpurecon.tissue import segment_mask, segmentation
from gpurecon.tissue.markers import read_markers

SHAPE = (32, 96, 120)
SOMAS = np.array([[16, 24, 16], [16, 72, 104]])


def solid(lines, radius):
    cable = polylines(*lines).sample_cable(0.3)[0].round().astype(int)
    marks = np.ones(SHAPE, bool)
    marks[*cable.T] = False
    return ndimage.distance_transform_edt(marks) <= radius


def photograph(light):
    return np.random.default_rng(0).poisson(10 + 200 * ndimage.gaussian_filter(light * 1.0, 0.8))


@pytest.fixture(scope="module")
def pair():
    """Two neurons whose dendrites meet, and the true label of each voxel."""
    z, y, x = np.indices(SHAPE)
    first = solid([[SOMAS[0], [16, 24, 100]], [[16, 24, 50], [16, 50, 56]]], 2.3)
    second = solid([[SOMAS[1], [16, 72, 20]], [[16, 72, 60], [16, 55, 57]]], 2.3)
    labels = np.where(first, 1, 2 * second)
    for number, (a, b, c) in enumerate(SOMAS, 1):
        labels[(z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 <= 100] = number
    return photograph(np.array([0, 1, 0.6])[labels]), labels


@pytest.mark.parametrize("preset", [None, "confocal40x", "sted93x", "paper"])
def test_two_touching_neurons_are_found_and_parted(pair, preset):
    image, labels = pair
    tissue = segment(image, settings=preset)
    found = np.asarray(tissue.labels)
    assert dice(found > 0, labels > 0) > 0.85
    assert (found == labels)[(found > 0) & (labels > 0)].mean() > 0.97
    np.testing.assert_allclose(tissue.table[["z", "y", "x"]], SOMAS, atol=2)


def test_trees_and_measures(pair):
    tissue = segment(pair[0], voxel_size=(0.5, 0.5, 0.5))
    forest, row = tissue.forest, tissue.table.iloc[0]
    assert (forest.types[forest.roots].tolist(), forks_and_tips(forest)) == ([1, 1], (2, 6))
    assert forest.radii[forest.roots] == pytest.approx([5, 5], abs=0.6)
    assert row["cable_length"] == pytest.approx((84 + 27) / 2, rel=0.08)
    assert row["volume"] == pytest.approx((pair[1] == 1).sum() / 8, rel=0.1)


def test_an_extra_marker_claims_a_branch_without_segmenting_again(
    pair, tmp_path, command, monkeypatch
):
    gpurecon.write_volume(tmp_path / "a.tif", pair[0])
    (tmp_path / "somas.csv").write_text("X;Y;Z;Neuron\n16;24;16;1\n104;72;16;70000\n")
    arguments = [
        "segment",
        tmp_path / "a.tif",
        "-o",
        tmp_path / "out",
        "--somas",
        tmp_path / "somas.csv",
    ]
    assert command(*arguments)[0] == 0
    assert gpurecon.read_volume(tmp_path / "out/neurons.tif").data[0, 16, 72, 25] == 70_000
    with (tmp_path / "somas.csv").open("a") as file:
        file.write("25,5;72;16;3\n")
    monkeypatch.setattr(segmentation, "_mask_of_neuron_classes", None)
    assert command(*arguments, "--mask", tmp_path / "out/mask.tif")[0] == 0
    assert gpurecon.read_volume(tmp_path / "out/neurons.tif").data[0, 16, 72, 25] == 3
    assert pd.read_csv(tmp_path / "out/neurons.csv")["neuron"].tolist() == [1, 3, 70_000]
    assert "<img" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_somas_as_a_label_image(pair):
    marks = np.zeros(SHAPE, np.uint8)
    marks[14:18, 22:26, 14:18], marks[14:18, 70:74, 102:106] = 9, 4
    assert segment(pair[0], somas=marks).labels[16, 24, 90] == 9
    assert segment(pair[0], somas=marks > 0).table["neuron"].tolist() == [1, 2]


def test_cores_take_their_detached_spines():
    shafts = solid([[[16, 20, 0], [16, 20, 119]], [[16, 60, 0], [16, 60, 119]]], 4)
    heads = solid(
        [[[16, 31, 30], [16, 31, 31]], [[16, 49, 80], [16, 49, 81]], [[16, 92, 9], [16, 92, 10]]],
        2.5,
    )
    labels = segment(photograph(shafts + 0.6 * heads), cores=True).labels
    assert [labels[16, 31, 30], labels[16, 49, 80], labels[16, 92, 9]] == [1, 2, 0]


def test_a_loop_is_cut_at_its_dimmest_point():
    light = 1.0 * solid(
        [[[16, 20, 20], [16, 20, 100], [16, 70, 100], [16, 70, 20], [16, 20, 20]]], 3
    )
    light[:, :30, 36:44] *= 0.6
    forest = segment(photograph(light), somas=[[16, 20, 20]]).forest
    tips = np.setdiff1d(range(len(forest)), forest.parent)
    assert len(tips) == 2
    assert np.linalg.norm(forest.points[tips] - (16, 20, 40), axis=1).max() < 9


def test_a_bar_of_even_width_keeps_its_centreline():
    image = np.zeros((20, 20, 60), np.uint8)
    image[8:12, 8:12, 5:55] = 255
    assert segment(image).forest.cable_length == pytest.approx(46, abs=5)


def test_tiles_leave_no_seams(pair, monkeypatch):
    whole = np.asarray(segment_mask(pair[0]).mask)
    monkeypatch.setattr(segmentation, "_TILE_VOX", 24)
    assert (np.asarray(segment_mask(pair[0]).mask) != whole).sum() <= 2


def test_the_count_of_classes_can_be_left_to_the_papers_rule(pair):
    found = segment_mask(pair[0], settings=SegmentSettings(classes=0, transform="log"))
    assert 4 <= len(found.class_table()) <= 10
    assert dice(np.asarray(found.mask), pair[1] > 0) > 0.85


def test_same_on_a_device(pair, accelerator):
    host, device = (np.asarray(segment_mask(pair[0], device=d).mask) for d in ("cpu", accelerator))
    assert dice(host, device) > 0.999


def test_device_memory_follows_the_tile(pair, monkeypatch):
    monkeypatch.setattr(segmentation, "_TILE_VOX", 64)
    peaks = []
    for copies in (12, 24):
        with simulated_gpu.watch() as usage:
            segment_mask(np.tile(pair[0], (1, 1, copies)), device="simgpu")
        peaks.append(usage.peak_bytes)
    assert peaks[1] < 1.3 * peaks[0]


def test_nothing_gives_empty_results_with_their_columns(tmp_path, command, rng):
    for image in (np.zeros(SHAPE, np.uint8), rng.poisson(50, SHAPE)):
        gpurecon.write_volume(tmp_path / "a.tif", image)
        status, _, err = command("segment", tmp_path / "a.tif", "-o", tmp_path)
        table = pd.read_csv(tmp_path / "neurons.csv")
        assert (status, len(table), "area_volume_ratio" in table) == (0, 0, True)
        assert "nothing stands out" in err


@pytest.mark.parametrize(
    ("somas", "message"),
    [
        ([[16, 24, 500]], "row 0: .* outside the image"),
        (np.ones((3, 4, 5)), r"has shape \(1, 3, 4, 5\)"),
        ([[1, 1, 1, 0]], "whole number"),
    ],
)
def test_bad_markers_are_explained(pair, somas, message):
    with pytest.raises(InputError, match=message):
        segment(pair[0], somas=somas)


def test_fewer_distinct_voxels_than_classes():
    image = np.zeros((4, 4, 4))
    image[1, 1, 1] = 9
    with pytest.raises(InputError, match="distinct voxels"):
        segment(image, settings=SegmentSettings(scales_vox=(0,)))


def test_spines_are_reached_with_a_small_mask(data):
    found, covered = score_spines(data)
    assert found >= 0.92
    assert covered <= 0.013


def test_touching_purkinje_cells(data):
    cells = sorted((data / "morphologies" / "purkinje").glob("*.swc"))
    overlap, right = score_scene(purkinje_scene(cells[:3], axis=2))
    assert overlap >= 0.86
    assert right >= 0.935


@pytest.mark.parametrize(("name", "floor"), [("OP_1", 0.975), ("OP_4", 0.92)])
def test_confocal_axons(data, name, floor):
    forest = segment(gpurecon.read_volume(data / "diadem" / f"{name}.tif"), units="voxel").forest
    assert (
        yardstick.score(yardstick.read_swc(data / "diadem" / f"{name}.swc"), forest)["cable_f1"]
        >= floor
    )


def test_a_small_soma_beside_a_large_one_is_found():
    z, y, x = np.indices(SHAPE)
    cells = solid([[[16, 24, 30], [16, 24, 110]], [[16, 72, 30], [16, 72, 110]]], 2)
    for row, radius in ((24, 14), (72, 7)):
        cells |= (z - 16) ** 2 + (y - row) ** 2 + (x - 30) ** 2 < radius**2
    np.testing.assert_allclose(
        segment(photograph(cells)).table[["y", "x"]], [[24, 30], [72, 30]], atol=1
    )


def test_its_own_table_marks_the_same_neurons_on_a_calibrated_stack(pair):
    volume = gpurecon.Volume(pair[0], (0.5, 0.5, 0.5), origin=(10, 20, 30))
    first = segment(volume)
    second = segment(volume, somas=first.table[["z", "y", "x"]], mask=first.segmentation)
    np.testing.assert_array_equal(second.neuron, first.neuron)


def test_a_saved_stem_has_two_nodes(pair, tmp_path):
    tissue = segment(pair[0])
    points = [[16, 24, 20], [16, 24, 32], [16, 20, 40], [16, 28, 40]]
    forked = gpurecon.Forest(points, [-1, 0, 1, 1], [9.0, 1, 1, 1], [1, 3, 3, 3], units="voxel")
    forked = replace(forked, provenance=tissue.forest.provenance, neuron=np.ones(4, np.int64))
    replace(tissue, forest=forked).save(tmp_path)
    assert gpurecon.read_swc(tmp_path / "neurons.swc").parent.tolist() == [-1, 0, 1, 2, 2]


@pytest.mark.parametrize("ending", [".swc", ".eswc", ".swc.txt"])
def test_every_ending_of_swc_marks_neurons(tmp_path, ending):
    (path := tmp_path / f"a{ending}").write_text("1 1 3 2 1 1 -1\n2 1 6 5 4 1 -1\n")
    markers = read_markers(path, gpurecon.Volume(np.zeros((8, 8, 8))))
    assert markers.points.tolist() == [[1, 2, 3], [4, 5, 6]]
