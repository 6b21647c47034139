"""Results from a huge sparse store are saved, drawn and projected without reading it all."""

import numpy as np
import pytest
import zarr
from scipy import ndimage

import gpurecon
from gpurecon.blocks import stored
from gpurecon.plots import overlay
from gpurecon.plots.nuclei import _views

CORNER = np.array([8960, 17_920, 26_880])


@pytest.fixture
def brain(tmp_path):
    """Four balls in one far chunk."""
    z, y, x = np.indices((16, 32, 32))
    solid = (z - 8) ** 2 + (y % 16 - 8) ** 2 + (x % 16 - 8) ** 2 < 12
    image = np.random.default_rng(0).poisson(300 + 400 * ndimage.gaussian_filter(solid * 1.0, 0.8))
    store = zarr.create_array(
        tmp_path / "a.zarr", shape=(10_000, 20_000, 30_000), chunks=image.shape, dtype="u2"
    )
    store[*map(slice, CORNER, CORNER + image.shape)] = image
    return tmp_path / "a.zarr"


def test_a_segmentation_is_saved_as_stores(brain, tmp_path, monkeypatch):
    monkeypatch.setattr("gpurecon.tissue.segmentation._TILE_VOX", 64)  # to be quick
    gpurecon.segment(brain, cores=True).save(tmp_path / "out")
    labels = zarr.open(tmp_path / "out/neurons.zarr")["0"]
    assert sorted(labels[CORNER[0] + 8, 17_928:17_952:16, 26_888:26_912:16].ravel()) == [1, 2, 3, 4]
    assert "Segmentation of z 896" in (tmp_path / "out/report.html").read_text()


def test_nuclei_are_drawn_where_they_are(brain):
    settings = gpurecon.NucleiSettings(method="threshold")
    found = gpurecon.count_nuclei(brain, settings=settings, block_size=32)
    assert [len(np.unique(found.labels[view])) - 1 for _, view in _views(found)] == [4, 4, 4, 2]


def test_a_projection_is_that_of_the_whole_array(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(stored, "LARGEST_WHOLE_VOXELS", 0)
    monkeypatch.setattr(overlay, "_TILE_VOX", 8)
    store = zarr.create_array(
        tmp_path, shape=(16, 30, 30), chunks=(4, 4, 4), dtype="u1", fill_value=200
    )
    store[:, :8, :8], store[:4, 20:24, 24:] = rng.integers(150, size=(16, 8, 8)), 250
    image = gpurecon.read_volume(tmp_path).channel()
    assert stored.is_sparse(image)
    np.testing.assert_array_equal(overlay.project(image), store[:].max(0))


def test_a_culture_that_no_memory_holds_is_refused():
    with pytest.raises(gpurecon.InputError, match="40000 × 40000"):
        gpurecon.trace_culture(np.broadcast_to(np.uint8(0), (40_000, 40_000)))
    with pytest.raises(gpurecon.SettingsError, match="pixels, not 1 to 64"):
        gpurecon.trace_culture(np.eye(64), settings=gpurecon.CultureSettings(diameter=15_000))
