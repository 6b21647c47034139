import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import pdist
from skimage.measure import regionprops

import gpurecon
from benchmarks.nuclei import ROLES, matches, score_cortex, score_embryos
from gpurecon import NucleiSettings, count_nuclei, scenes
from gpurecon.nuclei import in_frame, markers, measuring, segmentation


def balls(rows, shape=(40, 72, 72), radius=7):
    """An image of balls, from rows of z, y, x and brightness."""
    light, grid = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for *centre, gain in rows:
        light[np.linalg.norm(grid - centre, axis=-1) < radius] = gain
    return np.random.default_rng(0).poisson(20 + ndimage.gaussian_filter(light, 0.8))


@pytest.fixture(scope="module")
def cortex():
    return scenes.cortex((48, 128, 128))


@pytest.fixture(scope="module")
def counted(cortex):
    return count_nuclei(cortex[0], **ROLES)


def test_embryos(data):
    f1, count_error = score_embryos(data)
    assert f1 >= 0.86
    assert count_error <= 0.06


def test_generated_cortex_is_found_and_typed():
    right, extra = score_cortex(range(2, 4))
    assert right >= 0.95
    assert extra <= 0.03


@pytest.mark.parametrize("split", ["volume", "planes"])
def test_touching_and_dim_nuclei_and_those_at_a_face(split):
    rows = [
        (0, 55, 20, 300),
        (12, 55, 55, 300),
        (20, 20, 20, 2000),
        (20, 20, 35, 150),
        (25, 55, 55, 300),
    ]
    table = count_nuclei(balls(rows), settings=NucleiSettings(split=split)).table
    np.testing.assert_allclose(table[["z", "y", "x"]], np.array(rows)[:, :3], atol=3)
    assert table["cut"].tolist() == (~table["counted"]).tolist() == [True] + [False] * 4


def test_tiled_and_whole_runs_agree(cortex, counted, monkeypatch):
    for module, name in (
        (segmentation, "TILE_VOX"),
        (markers, "_TILE_VOX"),
        (measuring, "_TILE_VOX"),
    ):
        monkeypatch.setattr(module, name, 30)
    monkeypatch.setattr(segmentation, "_MARGIN", 3)  # or one tile would hold this small stack
    tiled = count_nuclei(cortex[0], **ROLES)
    pd.testing.assert_frame_equal(tiled.table, counted.table, rtol=0.03, atol=0.01)


def test_anisotropic_voxels_and_a_given_diameter(cortex):
    image, truth = cortex[0].data[0, ::4], cortex[1][::4]
    found = count_nuclei(image, voxel_size=(2, 0.5, 0.5), settings=NucleiSettings(diameter=9))
    assert len(matches(truth, np.asarray(found.labels))) >= 0.85 * len(cortex[2])


def test_foreign_labels_are_typed_and_measured_as_scikit_image_does(cortex):
    volume, labels, truth = cortex
    table = count_nuclei(volume, labels=labels.astype(np.int64) * 10**6, **ROLES).table
    assert table["label"].tolist() == (truth["label"] * 10**6).tolist()
    assert table["type"].tolist() == truth["type"].tolist()
    for row, region in zip(
        table.itertuples(), regionprops(labels, volume.data[0], spacing=0.5), strict=True
    ):
        expected = (*region.centroid, region.area, region.intensity_mean)
        assert (row.z, row.y, row.x, row.volume, row.mean_nuclear) == pytest.approx(expected)
        assert row.feret == pytest.approx(pdist(region.coords).max() / 2 + 0.25, rel=0.015)


def test_more_than_65535_nuclei_keep_their_labels(tmp_path):
    from gpurecon.nuclei.shapes import Shape, label_image

    shapes = [Shape(np.zeros(3, int) + 9, np.ones((1, 1, 1), bool))] * 70_000
    shapes.append(Shape(np.zeros(3, int), np.ones((2, 2, 2), bool)))
    gpurecon.write_volume(tmp_path / "a.tif", label_image(shapes, np.ones(3, int), (4, 4, 4)))
    assert gpurecon.read_volume(tmp_path / "a.tif").data[0, 0, 0, 0] == 70_001


@given(st.tuples(*[st.sets(st.integers(1, 47), max_size=3)] * 3))
def test_frames_that_tile_a_volume_count_each_nucleus_once(counted, cuts):
    spans = [list(itertools.pairwise([0, *sorted(places), 128])) for places in cuts]
    assert (sum(in_frame(counted.table, frame) for frame in itertools.product(*spans)) == 1).all()


def test_densities_of_bands_and_regions_add_up(counted):
    regions = np.ones(counted.labels.shape, np.uint8)
    regions[:, 50:] = 7
    for table in (counted.densities(bands=3, axis="y"), counted.densities(regions=regions)):
        whole, *parts = table.query("type == 'all'").itertuples()
        assert whole.count == sum(p.count for p in parts) == counted.table["counted"].sum()
        assert whole.volume == sum(p.volume for p in parts) == 47 * 127 * 127 / 8
        assert whole.density == pytest.approx(whole.count / whole.volume * 1e9)


def test_the_command(cortex, counted, tmp_path, command, refusal):
    gpurecon.write_volume(tmp_path / "a.tif", cortex[0])
    start = "nuclei", tmp_path / "a.tif", "-o", tmp_path, "--nuclear", 0
    assert "choose one of 0, 1, 2 with --vessel" in refusal(*start, "--vessel", 3)
    assert command(*start, "--neuronal", 1, "--vessel", 2)[0] == 0
    assert pd.read_csv(tmp_path / "nuclei.csv")["type"].tolist() == counted.table["type"].tolist()
    np.testing.assert_array_equal(
        gpurecon.read_volume(tmp_path / "labels.tif").data[0], counted.labels
    )
    vessels, light = gpurecon.read_volume(tmp_path / "vessels.tif").data[0] > 0, cortex[0].data[2]
    assert light[vessels].mean() > 3 * light[~vessels].mean()
    assert command(*start, "--labels", tmp_path / "labels.tif")[0] == 0
    assert not (tmp_path / "vessels.tif").exists()  # it was the first run's


@pytest.mark.parametrize("image", [np.zeros((9, 40, 40), np.uint8), balls([])])
def test_no_nuclei_give_an_empty_table(image, tmp_path, command):
    gpurecon.write_volume(tmp_path / "a.tif", image)
    assert command("nuclei", tmp_path / "a.tif", "-o", tmp_path)[0] == 0
    assert pd.read_csv(tmp_path / "nuclei.csv")[["label", "feret", "type", "counted"]].empty


def test_a_mask_given_as_labels_is_split_into_its_pieces(caplog):
    image = balls([(20, 20, 20, 300), (20, 50, 50, 300)])
    assert len(count_nuclei(image, labels=255 * (image > 150)).table) == 2
    assert "is a mask" in caplog.text


def test_a_missing_tile_is_no_tissue_in_a_density(cortex):
    image = cortex[0].data[0].copy()
    image[:, 64:, 64:] = 0
    found = count_nuclei(image, labels=cortex[1])
    for table in (found.densities(bands=2, axis="x"), found.densities(regions=np.ones_like(image))):
        whole, *parts = table.query("type == 'all'")["volume"]
        assert whole == sum(parts) == 47 * (127**2 - 64**2)
