"""Label images, intensities and sizes, and what is left empty."""

import numpy as np
import pandas as pd
import pytest
import tifffile
import trimesh
from scipy import ndimage

import gpurecon
from benchmarks.methods.spines import score_marker
from gpurecon import scenes, spines
from gpurecon.imaging.intensity import measure_levels
from gpurecon.spines.detection import surroundings
from gpurecon.spines.labelling import label_image
from gpurecon.spines.shapes.columns import CHORDS
from gpurecon.spines.shapes.feature_tables import feature_table

SIZE = (0.2, 0.1, 0.1)


@pytest.fixture(scope="module")
def image():
    """A mushroom, a thin and a stubby spine, whose heads hold twice the marker."""
    return scenes.dendrite(3, enrichment=2)[0].data[:, 2:18, 10:70]


@pytest.fixture(scope="module")
def found(image):
    return spines.extract_spines(gpurecon.Volume(image, SIZE, origin=(3, 40, 50)), channel=0)


def test_sizes_and_enrichments_of_generated_heads_are_right_within_a_tenth():
    errors = score_marker(range(1), "0.14 µm confocal") - 1
    assert errors.median().abs().max() < 0.05
    assert (errors.abs() < 0.1).sum().min() >= 8


def test_intensities_are_over_the_local_background(image, found):
    table = found.photometry
    assert table["enrichment_1"].tolist() == pytest.approx([2] * 3, rel=0.1)
    # The marker has 0.4 of the fill's concentration in the shaft.
    shafts = table["shaft_intensity_1"] / table["shaft_intensity_0"]
    assert shafts.tolist() == pytest.approx([0.4] * 3, rel=0.05)

    # Three times the marker on a slope, and a channel that holds nothing.
    sloped = 3 * image[1] + np.linspace(100, 140, image.shape[3])
    channels = np.stack([sloped, image[0], np.zeros_like(sloped)])
    other = spines.extract_spines(channels, channel=1, voxel_size=SIZE).photometry
    np.testing.assert_allclose(other["head_intensity_0"], 3 * table["head_intensity_1"], rtol=0.02)
    np.testing.assert_allclose(other["head_to_shaft_0"], table["head_to_shaft_1"], rtol=0.02)
    assert other[["head_to_shaft_2", "enrichment_2"]].isna().all(axis=None)


def test_a_saturated_head_has_a_size_that_is_flagged_as_a_bound(image, found):
    clipped = spines.extract_spines(image[0].clip(0, 0.6 * image[0].max()), voxel_size=SIZE)
    assert not found.photometry["size_saturated"].any()
    assert clipped.photometry["size_saturated"].tolist()[::2] == [True, True]
    ratio = clipped.photometry["intensity_volume"][0] / found.head_volumes[0]
    assert 0.5 < ratio < 1.1  # a bound, with the error of any size
    assert np.isnan(clipped.head_volumes[0])


def test_labels_are_the_voxels_inside_a_mesh():
    ball = trimesh.creation.icosphere(3, 1.03)
    volume = gpurecon.Volume(np.zeros((9, 20, 12)), (0.4, 0.15, 0.2), origin=(5, 0, 0))
    centre = np.array([6.6, 1.5, 2])  # the image's edge cuts the ball
    labels = label_image([gpurecon.Mesh(ball.vertices + centre, ball.faces)], np.r_[70_000], volume)
    points = np.moveaxis(np.indices(volume.shape), 0, -1) * volume.voxel_size + volume.origin
    distances = np.linalg.norm(points - centre, axis=-1)
    is_clear = np.abs(distances - 1.03) > 0.01
    np.testing.assert_array_equal(labels.data[0][is_clear], 70_000 * (distances < 1.03)[is_clear])


def test_saved_labels_match_the_table_after_corrections(found, tmp_path):
    table = found.table(all_chords=False).drop(0)
    found.drop([0]).save(tmp_path, table=table)
    labels = tifffile.imread(tmp_path / "labels.tif")
    assert labels.shape == found.volume.shape
    assert np.unique(labels).tolist() == [0, *table["label"]] == [0, 2, 3]
    for row in table.itertuples():
        points = np.argwhere(labels == row.label) * SIZE + (3, 40, 50)
        assert np.linalg.norm(points - (row.z, row.y, row.x), axis=1).min() < 0.25
        mesh = trimesh.load_mesh(tmp_path / row.file, process=False)
        assert mesh.contains(points[:, ::-1]).mean() > 0.95
    sizes = [np.count_nonzero(d.labels().data[0] == 1) for d in (found.recut(0, -1), found)]
    assert sizes[0] < sizes[1]
    assert found.drop([0]).photometry.equals(found.photometry[1:].reset_index(drop=True))


def test_an_unresolved_head_has_no_class_and_its_table_still_serves(image, tmp_path, caplog):
    blurred = ndimage.gaussian_filter(image[0].astype(float), (1.5, 2, 2))
    found = spines.extract_spines(np.random.default_rng(0).poisson(blurred), voxel_size=SIZE)
    table, path = found.save(tmp_path), tmp_path / "spines.csv"
    unresolved = (~table["head_resolved"]).tolist()
    assert any(unresolved)
    assert (table["class"] == "").tolist() == table["chord_00"].isna().tolist() == unresolved
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"class is missing for {sum(unresolved)} of {len(table)} spines: the head is" in page

    chords = found.table()[list(CHORDS)]
    for features in (path, table):
        np.testing.assert_allclose(feature_table(features, CHORDS)[list(CHORDS)], chords)
    with pytest.raises(gpurecon.InputError, match="all_chords"):
        spines.cluster_spines(pd.read_csv(path))
    assert len(spines.consensus([pd.read_csv(path)])) == unresolved.count(False)
    assert set(spines.classify_spines(path)["class"]) <= {"mushroom", "thin", "stubby"}
    assert f"{sum(unresolved)} heads are not resolved" in caplog.text


def test_the_picture_numbers_the_dendrites_of_the_table(found):
    both = spines.Dendrite.joined([found, found.moved(np.array([0, 20, 0]))])
    texts = {t.get_text(): t.get_position() for t in spines.plot_dendrite(both).axes[0].texts}
    for row in both.densities().itertuples():
        assert texts[f"D{row.dendrite}"][1] == pytest.approx(row.y, abs=0.3)


def test_skipping_the_background_keeps_the_spines_and_a_dim_dendrite(
    image, rng, monkeypatch, accelerator
):
    wide = rng.poisson(np.median(image[0]), (16, 200, image.shape[3]))
    wide[:, :60] = image[0]
    wide[:, 140:] = rng.poisson(np.median(image[0]) + image[0] / 15 - np.median(image[0]) / 15)
    whole = spines.extract_spines(wide, voxel_size=SIZE, device="cpu")
    monkeypatch.setattr(surroundings, "_SMALL_VOXELS", 0)
    for device in ("cpu", accelerator):
        skipping = spines.extract_spines(wide, voxel_size=SIZE, device=device)
        assert len(skipping.shafts) == len(whole.shafts) == 2
        np.testing.assert_allclose(skipping.tips, whole.tips, atol=0.1)
    levels = measure_levels(wide)
    near = surroundings.near_possible_shafts(wide, np.array(SIZE), levels, spines.SpineSettings())
    assert not near[:, 100 // 4].any()
