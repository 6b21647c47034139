import numpy as np
import pandas as pd
import pytest
import torch
from gpurecon.training.nuclei.targets import label_targets
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from skimage.measure import regionprops

import gpurecon
from benchmarks.nuclei import (
    PLANES,
    ROLES,
    THRESHOLD,
    matches,
    score_cortex,
    score_embryos,
    score_folder,
    score_haze,
)
from gpurecon import NucleiSettings, count_nuclei
from gpurecon.imaging.scale import Resampling
from gpurecon.network.checkpoint import shipped_checkpoint
from gpurecon.nuclei import measuring
from gpurecon.nuclei.blobs import typical_nucleus
from gpurecon.nuclei.learned.grouping import group_votes
from gpurecon.nuclei.mosaic import Mosaic
from gpurecon.nuclei.shapes import Shape, packed


def balls(rows, shape=(40, 72, 72), radius=7):
    """An image of balls, from rows of z, y, x and brightness."""
    light, grid = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for *centre, gain in rows:
        light[np.linalg.norm(grid - centre, axis=-1) < radius] = gain
    return np.random.default_rng(0).poisson(20 + ndimage.gaussian_filter(light, 0.8))


# One nucleus of an early embryo, just over or under an IoU of 0.5, moves the mean by 0.02.
@pytest.mark.parametrize(("settings", "least"), [(None, 0.85), (THRESHOLD, 0.86)])
def test_embryos(data, settings, least):
    f1, count_error = score_embryos(data, settings=settings)
    assert f1 >= least
    assert count_error <= 0.06


def test_outlines_leave_the_haze_out(data):
    assert score_haze(data) >= 0.6


def test_generated_cortex_is_found_typed_and_measured():
    right, extra, volumes = score_cortex(range(2, 4))
    assert right >= 0.95
    assert extra <= 0.03
    assert volumes == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("settings", [None, THRESHOLD, PLANES], ids=["network", "volume", "planes"])
def test_touching_and_dim_nuclei_and_those_at_a_face(settings):
    rows = [
        (0, 55, 20, 300),
        (12, 55, 55, 300),
        (20, 20, 20, 2000),
        (20, 20, 35, 150),
        (25, 55, 55, 300),
    ]
    table = count_nuclei(balls(rows), settings=settings).table
    np.testing.assert_allclose(table[["z", "y", "x"]], np.array(rows)[:, :3], atol=3)
    assert table["cut"].tolist() == (~table["counted"]).tolist() == [True] + [False] * 4


def test_streaks_on_a_bright_background_are_no_nuclei(rng):
    rows = [(20, y, x, 300) for y in (15, 36, 57) for x in (18, 52)]
    streaks = ndimage.gaussian_filter(rng.normal(size=(40, 72, 1)), 1.5)
    image = rng.poisson((balls(rows) + 500) * (1 + 0.12 * streaks / streaks.std()))
    found = count_nuclei(image).table[["z", "y", "x"]].to_numpy()
    assert len(found) == len(rows)
    assert KDTree(found).query(np.array(rows)[:, :3])[0].max() < 2


def test_the_size_is_that_of_the_whole_stack_and_not_of_its_first_corner():
    grid = [(z, y, x, 300) for z in (10, 30) for y in range(9, 72, 18) for x in range(9, 72, 18)]
    small, large = balls(grid, radius=3.5), balls(grid, radius=7)
    small, large = small[:20, :36], large[:20, :36]
    mixed = np.concatenate([*[small] * 5, *[large] * 12], axis=2)
    first, whole, usual = (
        typical_nucleus(image, 0, torch.device("cpu")).radii[1] for image in (small, mixed, large)
    )
    assert whole == pytest.approx(usual, rel=0.05)
    assert first != pytest.approx(usual, rel=0.2)
    assert count_nuclei(mixed).provenance["diameter"] == pytest.approx(14, rel=0.1)


def test_nuclei_of_several_sizes_are_found_in_one_stack():
    small = [(20, y, x, 300) for y in (8, 22) for x in range(8, 72, 14)]
    large = [(20, 52, x, 300) for x in (18, 52)]
    table = count_nuclei(balls(small, radius=4.5) + balls(large, radius=10)).table
    assert len(table) == len(small) + len(large)
    assert (table["feret"] > 17).sum() == len(large)


def test_the_volume_leaves_out_the_blur_that_the_outline_takes_in(rng, accelerator):
    centres = np.array([(24, y, x) for y in (12, 36, 60) for x in (12, 36, 60)])
    grid = np.moveaxis(np.indices((48, 72, 72)), 0, -1)
    inside = KDTree(centres).query(grid)[0] < 5
    image = rng.poisson(10 + ndimage.gaussian_filter(150.0 * inside, (3.5, 0.6, 0.6)))
    table = count_nuclei(image, device=accelerator).table
    assert table["label_volume"].sum() > 1.4 * inside.sum()
    assert table["volume"].sum() == pytest.approx(inside.sum(), rel=0.2)


def test_organoids(data):
    assert score_folder(data / "varied-nuclei/organoids")[0] >= 0.6


def test_finer_sampling_gives_the_same_nuclei(cortex, counted):
    image = ndimage.zoom(cortex[0].data[0], (1, 2, 2), order=1, grid_mode=True, mode="nearest")
    table = count_nuclei(image, voxel_size=(0.5, 0.25, 0.25)).table
    assert len(table) == len(counted.table)
    assert table["volume"].sum() == pytest.approx(counted.table["volume"].sum(), rel=0.04)


@pytest.mark.parametrize(
    "changed", [{"contrast_share": 0.8}, {"min_volume_share": 0.5}, {"min_volume_um3": 800}]
)
def test_the_least_contrast_and_size_act_on_the_networks_nuclei(changed):
    usual = balls([(20, 15, x, 400) for x in (15, 36, 57)])
    image = usual + balls([(20, 50, 36, 120)], radius=5)
    for settings, count in ((None, 4), (NucleiSettings(**changed), 3)):
        assert len(count_nuclei(image, voxel_size=(1, 1, 1), settings=settings).table) == count


def test_true_votes_give_back_the_true_labels(cortex, accelerator):
    targets = label_targets(truth := cortex[1][::2, ::2, ::2])
    inside, offsets = torch.tensor(targets["mask"] > 0), torch.tensor(targets["offset"])
    labels = group_votes(inside, offsets, np.full(3, 4.0), 0.89, 3)
    assert len(matches(truth, labels)) == len(np.unique(truth)) - 1
    assert np.array_equal(labels > 0, truth > 0)
    moved = inside.to(accelerator), offsets.to(accelerator)
    np.testing.assert_array_equal(group_votes(*moved, np.full(3, 4.0), 0.89, 3), labels)


def test_a_checkpoint_of_another_task_is_refused(cortex):
    with pytest.raises(gpurecon.InputError, match="was not trained for nuclei"):
        count_nuclei(cortex[0].data[0], checkpoint=shipped_checkpoint())
    with pytest.raises(gpurecon.InputError, match="was not trained for neurites"):
        gpurecon.trace(cortex[0].data[0], checkpoint=shipped_checkpoint("nuclei"))
    with pytest.raises(gpurecon.SettingsError, match="does not go with"):
        count_nuclei(
            cortex[0].data[0],
            checkpoint=shipped_checkpoint("nuclei"),
            settings="paper",
            voxel_size=(1, 1, 1),
        )


def test_anisotropic_voxels_and_a_given_diameter(cortex):
    image, truth = cortex[0].data[0, ::4], cortex[1][::4]
    found = count_nuclei(image, voxel_size=(2, 0.5, 0.5), settings=NucleiSettings(diameter=9))
    assert len(matches(truth, np.asarray(found.labels))) >= 0.85 * len(cortex[2])


def test_foreign_labels_are_typed_and_measured_as_scikit_image_does(cortex, monkeypatch):
    monkeypatch.setattr(measuring, "_TILE_VOX", 30)  # so that most nuclei lie in several tiles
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
    shapes = [Shape(corner, np.ones((1, 1, 1), bool)) for corner in np.argwhere(np.ones((41,) * 3))]
    grid = Resampling((41,) * 3, (41,) * 3)
    labels = Mosaic.of({(0, 0, 0): packed(shapes)}, [(0, 0, 0)], grid, 48, 1).labels
    gpurecon.write_volume(tmp_path / "a.tif", labels)
    assert gpurecon.read_volume(tmp_path / "a.tif").data[0, -1, -1, -1] == 41**3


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
