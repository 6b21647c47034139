"""Nuclei in a single plane."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import gpurecon
from benchmarks.nuclei import THRESHOLD, matches, score_folder
from gpurecon import NucleiSettings, count_nuclei
from gpurecon.network.checkpoint import shipped_checkpoint
from gpurecon.nuclei import in_frame

GRID = [(y, x, 9) for y in range(20, 160, 30) for x in range(20, 200, 32)]


def discs(rows, shape=(160, 200), background=20):
    """Return an image and its labels, from rows of y, x and radius."""
    labels, (ys, xs) = np.zeros(shape, np.int32), np.indices(shape)
    for label, (y, x, radius) in enumerate(rows, 1):
        labels[np.hypot(ys - y, xs - x) < radius] = label
    photons = background + ndimage.gaussian_filter(200.0 * (labels > 0), 0.8)
    return np.random.default_rng(0).poisson(photons), labels


@pytest.mark.parametrize(("folder", "least"), [("planes", 0.88), ("cfos", 0.66)])
def test_real_planes(data, folder, least):
    assert score_folder(data / "varied-nuclei" / folder)[0] >= least


def test_a_plane_has_areas_and_densities_per_square_millimetre(caplog):
    image, truth = discs(GRID)
    found = count_nuclei(image, voxel_size=(4, 0.5, 0.5))
    assert len(matches(truth[None], np.asarray(found.labels))) == len(found.table) == len(GRID)
    assert "volume" not in found.table
    assert found.table["area"].median() == pytest.approx(np.pi * 4.5**2, rel=0.2)
    assert not found.table["cut"].any()
    whole, *bands = found.densities(bands=2).query("type == 'all'").itertuples()
    assert whole.area == np.diff(found.frame).prod() / 4 == sum(band.area for band in bands)
    assert whole.count == sum(band.count for band in bands) > 0
    assert whole.density == pytest.approx(whole.count / whole.area * 1e6)
    assert "µm²" in found.describe_frame()
    assert not caplog.text


def test_frames_that_tile_a_plane_count_each_nucleus_once():
    image, truth = discs([*GRID, (0, 100, 7)])
    found = count_nuclei(image, labels=truth, frame=[(0, 80), (0, 200)])
    assert found.table["cut"].sum() == 1
    assert (found.table["counted"] != in_frame(found.table, [(80, 160), (0, 200)])).all()


@pytest.mark.parametrize("zoom", [3, 8])
def test_the_size_is_found_however_finely_a_plane_is_sampled(zoom, rng):
    image, truth = (a[:100, :100] for a in discs(GRID))
    image = rng.poisson(ndimage.zoom(image, zoom, order=1))
    found = count_nuclei(image)
    assert found.provenance["diameter"] == pytest.approx(18 * zoom, rel=0.15)
    assert len(found.table) == len(np.unique(truth)) - 1


def test_nuclei_of_several_sizes_are_found_in_one_plane():
    rows = [*GRID[:18], (125, 40, 20), (125, 100, 17), (125, 150, 5), (125, 175, 5)]
    image, truth = discs(rows)
    found = count_nuclei(image)
    assert len(matches(truth[None], np.asarray(found.labels))) == len(found.table) == len(rows)


def test_blocks_and_an_accelerator_give_the_same_nuclei(accelerator, tmp_path):
    image = discs(GRID)[0]
    whole = count_nuclei(image).table
    for options in ({"block_size": 64, "work_dir": tmp_path}, {"device": accelerator}):
        table = count_nuclei(image, **options).table
        np.testing.assert_allclose(table[["y", "x", "area"]], whole[["y", "x", "area"]], rtol=0.02)


def test_the_command_takes_a_plane(tmp_path, command):
    gpurecon.write_volume(tmp_path / "a.tif", discs(GRID)[0])
    assert command("nuclei", tmp_path / "a.tif", "-o", tmp_path, "--voxel-size", 1, 1)[0] == 0
    assert len(pd.read_csv(tmp_path / "nuclei.csv")["area"]) == len(GRID)
    assert "per mm²" in (tmp_path / "report.html").read_text()


def test_an_empty_plane_gives_an_empty_table():
    assert count_nuclei(discs([])[0]).table.empty


def test_what_suits_only_stacks_is_refused():
    image = discs(GRID)[0]
    with pytest.raises(gpurecon.InputError, match="trained on stacks"):
        count_nuclei(image, checkpoint=shipped_checkpoint("nuclei"))
    with pytest.raises(gpurecon.SettingsError, match="single plane"):
        count_nuclei(image, voxel_size=(1, 1), settings=NucleiSettings(min_volume_um3=90))
    with pytest.raises(gpurecon.SettingsError, match="needs a stack"):
        count_nuclei(image, settings=THRESHOLD)
