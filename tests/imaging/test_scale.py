import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from shapes import polylines

import gpurecon
from gpurecon.imaging.scale import Resampling, choose_scale
from gpurecon.imaging.widths import Widths, thin_neurite_widths

FACTORS = st.tuples(*[st.floats(0.5, 4)] * 3)


@pytest.mark.parametrize(("axial", "lateral"), [(1.5, 1.2), (1.5, 2.5), (3, 4)])
def test_the_widths_of_gaussian_tubes(rng, axial, lateral):
    z, y, x = np.indices((24, 128, 128), sparse=True)
    across = ((y + 0.3 * x - row) / 1.09**0.5 / lateral for row in (40, 80, 120))
    tubes = sum(np.exp(-0.5 * (side**2 + ((z - 11.5) / axial) ** 2)) for side in across)
    widths = thin_neurite_widths(rng.poisson(100 + 150 * tubes))
    assert (widths.axial, widths.lateral) == pytest.approx((axial, lateral), rel=0.15)


def test_somas_are_no_wide_neurites(rng):
    y, x = np.indices((128, 128))
    discs = np.hypot(np.abs(y - 64) - 32, np.abs(x - 64) - 32) < 15
    somas = ndimage.gaussian_filter(1.0 * discs, 2)
    image = rng.poisson(30 + 400 * np.maximum(somas, np.exp(-0.5 * ((y - 64) / 1.6) ** 2)))
    assert thin_neurite_widths(image[None]).lateral == pytest.approx(1.6, rel=0.15)


def test_noise_and_shading_have_no_widths(rng):
    assert thin_neurite_widths(rng.poisson(np.linspace(50, 200, 128), (32, 128, 128))) is None


def test_the_scale_follows_widths_voxel_size_and_the_user():
    assert choose_scale(Widths(1.5, 1.0), (1, 0.3, 0.3)) == (1, 1, 1)
    assert choose_scale(Widths(1.5, 3.75), None) == (1, 3, 3)
    assert choose_scale(Widths(1.5, 3.75), (0.15, 0.1, 0.1)) == (2, 3, 3)
    assert choose_scale(None, (1, 0.1, 0.1)) == (1, 3, 3)
    assert choose_scale(Widths(9, 9), None, 1) == (1, 1, 1)
    assert choose_scale(None, None, (2, 3, 4)) == (2, 3, 4)
    for wrong in (0, (1, 2), "fine", np.nan):
        with pytest.raises(gpurecon.SettingsError, match="`scale`"):
            choose_scale(None, None, wrong)


@given(FACTORS)
def test_resampling_keeps_places_mirrors_and_reads_in_parts(factors):
    ramp = np.tensordot((1, 10, 100), np.indices((20, 24, 30)), 1).astype("f4")
    grid = Resampling.by(factors, ramp.shape)
    whole = np.asarray(grid(ramp))
    np.testing.assert_allclose(np.flip(np.asarray(grid(np.flip(ramp)))), whole, atol=0.01)
    np.testing.assert_allclose(grid(ramp)[1:4, 2:, :5], whole[1:4, 2:, :5], atol=0.01)
    place = grid.to_source(np.array([2, 3, 4]))
    assert whole[2, 3, 4] == pytest.approx(place @ (1, 10, 100), abs=0.13 * 111)  # of a voxel


def test_whole_factors_give_means_and_leave_the_missing_out(rng):
    image = rng.random((4, 6, 9))
    image[0, 0, 0] = image[2:, 3:, 6:] = np.nan
    cells = np.ma.masked_invalid(image).reshape(2, 2, 2, 3, 3, 3).mean((1, 3, 5)).filled(np.nan)
    np.testing.assert_allclose(Resampling.by((2, 3, 3), image.shape)(image), cells, atol=1e-6)


@pytest.fixture(scope="module")
def fine(block):
    return ndimage.zoom(block[0][:40], (1, 3, 3), order=1, grid_mode=True, mode="nearest")


@pytest.mark.parametrize("options", [{}, {"block_size": 64}])
def test_finer_sampling_gives_the_same_tracing_in_micrometres(block, fine, options):
    plain = gpurecon.trace(block[0][:40], voxel_size=(0.6, 0.6, 0.6))
    forest = gpurecon.trace(
        gpurecon.Volume(fine, (0.6, 0.2, 0.2), origin=(0, -0.2, -0.2)), **options
    )
    assert 2 < forest.provenance["field"]["scale"][1] < 3.5
    assert gpurecon.compare(plain, forest, tolerance=1)["cable_f1"] > 0.95
    assert forest.cable_length == pytest.approx(plain.cable_length, rel=0.1)


def test_a_predicted_field_has_the_images_grid_and_traces_alike(fine, tmp_path):
    field = gpurecon.predict(fine, field="ridge", scale=3)
    gpurecon.predict_to_file(fine, tmp_path / "a.tif", field="ridge", scale=3, block_size=64)
    assert field.shape == fine.shape
    assert np.abs(gpurecon.read_volume(tmp_path / "a.tif").data[0] - field).mean() < 1e-4
    direct = gpurecon.trace(fine, field="ridge", scale=3)
    assert gpurecon.compare(direct, gpurecon.trace_field(field))["cable_f1"] > 0.93


def test_a_sparse_store_stays_sparse_at_another_scale(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", shape=(8192,) * 3, chunks=(32,) * 3, dtype="f4")
    line = gpurecon.render_field(polylines([[8, 8, 3], [8, 8, 44]]), (16, 16, 48))
    array[4096:4128, 992:1024, 480:576] = ndimage.zoom(line, 2, order=1)
    forest = gpurecon.trace_field(tmp_path / "a.zarr", scale=(2, 2, 2), block_size=64)
    assert forest.cable_length == pytest.approx(83, abs=4)
