"""Planes and projections, alone and in batches."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpurecon
from benchmarks.methods.spines import score_planes
from gpurecon import scenes, spines
from gpurecon.network.checkpoint import shipped_checkpoint

PIXEL = (0.1, 0.1)


@pytest.fixture(scope="module")
def scene():
    stack, tips = scenes.dendrite(3)
    return stack.data[0, :, 8:72, :88], tips - (0, 0.8, 0)


@pytest.mark.parametrize("kind", ["plane", "projection"])
def test_spines_are_found_and_what_needs_a_stack_is_empty(kind, scene, tmp_path):
    stack, tips = scene
    image = stack[10] if kind == "plane" else stack.max(0)
    found = spines.extract_spines(image, voxel_size=PIXEL)
    table = found.save(tmp_path)
    np.testing.assert_allclose(table[["y", "x"]], tips[:, 1:], atol=0.3)
    assert table["z"].tolist() == pytest.approx([0] * 3)
    assert table["length"].tolist() == pytest.approx(np.abs(tips[:, 1] - 3.2) - 0.5, abs=0.3)
    assert table["head_width"][0] == pytest.approx(0.8, abs=0.2)
    assert table["intensity_area"][0] > 2 * table["intensity_area"][1] > 0
    saved = pd.read_csv(tmp_path / "spines.csv")
    assert saved[["file", "class", "volume", "head_volume", "chord_00"]].isna().all(axis=None)
    assert not list(tmp_path.rglob("*.ply"))
    assert np.unique(gpurecon.read_volume(tmp_path / "labels.tif").data).tolist() == [0, 1, 2, 3]
    assert "they need a stack" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_mirrored_plane_gives_the_mirrored_spines_on_any_device(scene, accelerator):
    plane = scene[0][10]
    tips = spines.extract_spines(plane, voxel_size=PIXEL, device="cpu").tips
    mirrored = spines.extract_spines(plane[:, ::-1], voxel_size=PIXEL, device=accelerator).tips
    np.testing.assert_allclose(mirrored[::-1] * (1, 1, -1) + (0, 0, 8.7), tips, atol=0.1)


def test_the_cut_ends_of_a_shaft_in_a_black_frame_are_no_spines(scene):
    found = spines.extract_spines(np.pad(scene[0][10], 16), voxel_size=PIXEL)
    np.testing.assert_allclose(found.tips[:, 1:], scene[1][:, 1:] + 1.6, atol=0.3)


def test_real_planes(data):
    assert score_planes(data) >= 0.76


def test_a_network_for_stacks_is_refused_for_a_plane(scene):
    with pytest.raises(gpurecon.InputError, match="was trained on stacks"):
        spines.extract_spines(
            scene[0][10], voxel_size=PIXEL, checkpoint=shipped_checkpoint("spines")
        )


def test_a_plane_needs_its_pixel_size_and_the_network(scene):
    with pytest.raises(gpurecon.InputError, match="`voxel_size` Y X"):
        spines.extract_spines(scene[0][10])
    with pytest.raises(gpurecon.InputError, match="threshold method needs a stack"):
        spines.extract_spines(scene[0][10], voxel_size=PIXEL, settings="paper")


def test_a_batch_gives_one_table_and_compares_its_groups(scene, tmp_path, command, refusal):
    images, out, groups = tmp_path / "images", tmp_path / "out", tmp_path / "groups.csv"
    images.mkdir()
    for name, width in {"a": 88, "b": 80, "c": 48, "=d": 64}.items():
        gpurecon.write_volume(images / f"{name}.tif", scene[0][10, :, :width], voxel_size=PIXEL)
    (images / "broken.tif").write_text("no image")
    start = "spines", "extract", images, "-o", out, "--groups", groups
    groups.write_text("file,group\na,x\nb,x\nc,y\n")
    assert "--each" in refusal(*start)
    assert "is in no group" in refusal(*start, "--each")
    assert not out.exists()

    groups.write_text("file,group\na,x\nb,x\nc,y\n=d,y\nbroken,y\n")
    status, _, err = command(*start, "--each")
    assert status == 2
    assert "broken.tif" in err
    table = gpurecon.read_table(out / "spines.csv", texts=["image"])
    assert table["image"].value_counts().to_dict() == {"a": 3, "b": 3, "c": 1, "=d": 2}
    dendrites = pd.read_csv(out / "dendrites.csv").groupby("image")[["spines", "length"]].sum()
    density = dendrites["spines"] / dendrites["length"]
    expected = stats.ttest_ind(density[["a", "b"]], density[["c", "'=d"]], equal_var=False)
    tests = pd.read_csv(out / "tests.csv", index_col="measure")
    assert tests["p"]["density"] == pytest.approx(expected.pvalue, rel=1e-4)

    first = (out / "spines.csv").read_text()
    assert "4 of 5 images are finished" in command(*start[:-2], "--each")[2]
    assert (out / "spines.csv").read_text() == first
    assert not (out / "tests.csv").exists()
