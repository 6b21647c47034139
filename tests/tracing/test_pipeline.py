import numpy as np
import pytest
import simulated_gpu
import torch

import gpurecon
from gpurecon import DeviceError, InputError, SettingsError, compare, render_field


@pytest.fixture(scope="module")
def field(block):
    return render_field(block[1], block[0].shape)


def test_same_input_gives_same_output_and_is_left_unchanged(field):
    before = field.copy()
    first, second = gpurecon.trace_field(field), gpurecon.trace_field(torch.tensor(field))
    np.testing.assert_array_equal(first.points, second.points)
    np.testing.assert_array_equal(field, before)


@pytest.mark.parametrize("options", [{"input": "field"}, {"input": "mask"}, {"field": "ridge"}])
def test_same_on_a_device(block, field, accelerator, options):
    image = {"field": field, "mask": field > 0.5, None: block[0]}[options.get("input")]
    host, device = (gpurecon.trace(image, device=name, **options) for name in ("cpu", accelerator))
    assert compare(block[1], host)["cable_f1"] > 0.9
    np.testing.assert_array_equal(device.parent, host.parent)
    np.testing.assert_allclose(device.points, host.points, atol=1e-3)


@pytest.mark.parametrize("scale", [None, 1])
def test_device_work_does_not_grow_with_columns(field, scale):
    gpurecon.trace_field(field, scale=1, device="simgpu")  # uploads the join model
    counts = []
    for copies in (1, 8):
        with simulated_gpu.watch() as usage:
            tiled = np.tile(np.pad(field, 6), (copies, 1, 1))
            gpurecon.trace_field(tiled, scale=scale, device="simgpu")
        counts.append(np.array([usage.launches.total(), usage.syncs]))
    assert (counts[1] <= 1.25 * counts[0]).all()


def test_output_is_in_micrometres_when_the_voxel_size_is_known(field):
    plain, sized = (
        gpurecon.trace_field(field, voxel_size=size) for size in (None, (0.5, 0.5, 0.5))
    )
    assert (plain.units, sized.units) == ("voxel", "um")
    np.testing.assert_allclose(sized.points, plain.points / 2)
    with pytest.raises(SettingsError, match="`voxel_size`"):
        gpurecon.trace_field(field, units="um")


def test_anisotropic_voxels_scale_each_axis_by_its_own_size(block, field):
    """The nodes are the same. Their order is not, since joins are judged in true proportions."""
    size = (2, 0.5, 0.5)
    plain, sized = gpurecon.trace_field(field), gpurecon.trace_field(field, voxel_size=size)
    assert sized.units == "um"
    expected = plain.points * size
    np.testing.assert_allclose(
        sized.points[np.lexsort(sized.points.T)], expected[np.lexsort(expected.T)]
    )
    assert compare(block[1], sized.in_units("voxel"))["neuron_f1"] > 0.95


@pytest.mark.parametrize("method", ["ridge", "network"])
def test_grey_values_may_have_any_type_and_scale(block, method):
    image, _ = block
    forest = gpurecon.trace(image, field=method)
    for other in (image.astype("f4") * 1e-5, image.astype("i4") - 30_000, image.astype(">u2")):
        assert compare(forest, gpurecon.trace(other, field=method))["cable_f1"] > 0.99


@pytest.mark.parametrize("method", ["ridge", "network"])
def test_nan_and_infinity_count_as_background(block, rng, method):
    image = block[0].astype("f4")
    image[:, :10], image[rng.random(image.shape) < 1e-4] = np.nan, np.inf
    assert compare(block[1], gpurecon.trace(image, field=method))["cable_f1"] > 0.85


@pytest.mark.parametrize("options", [{}, {"field": "ridge"}, {"input": "mask"}, {"block_size": 32}])
@pytest.mark.parametrize("value", [0, 255, np.nan])
def test_a_constant_image_has_no_trees(options, value):
    assert len(gpurecon.trace(np.full((20, 40, 40), value), **options)) == 0


@pytest.mark.parametrize("method", ["ridge", "network"])
def test_plain_noise_has_no_trees(rng, method):
    assert len(gpurecon.trace(rng.poisson(100, (48, 80, 80)), field=method)) == 0


@pytest.mark.parametrize("shape", [(2, 2, 2), (3, 50, 2), (9, 9, 9)])
@pytest.mark.parametrize("options", [{}, {"field": "ridge"}, {"input": "field"}])
def test_tiny_volumes_give_points_within_them(rng, shape, options):
    forest = gpurecon.trace(rng.random(shape) ** 4, **options)
    assert ((forest.points > -1) & (forest.points < shape)).all()


def test_a_mostly_white_field_is_refused(rng):
    with pytest.raises(InputError, match="of the volume is foreground"):
        gpurecon.trace_field(rng.uniform(0.7, 1, (64, 64, 64)))


@pytest.mark.parametrize(
    ("image", "options", "error", "message"),
    [
        (np.zeros(30), {}, InputError, "expected"),
        (np.zeros((2, 9, 9, 9)), {}, InputError, "choose one of 0, 1 with `channel`"),
        (np.zeros((9, 9, 9), complex), {}, InputError, "real numbers"),
        (np.arange(729.0).reshape(9, 9, 9), {"input": "field"}, InputError, "0 to 1"),
        (np.zeros((9, 9, 9)), {"input": "mask", "field": "ridge"}, SettingsError, "do not apply"),
        (np.zeros((9, 9, 9)), {"device": "cuda:99"}, DeviceError, "not available"),
        (np.zeros((9, 9, 9)), {"voxel_size": (1, 0, 1)}, InputError, "above 0"),
    ],
)
def test_bad_input_is_explained(image, options, error, message):
    with pytest.raises(error, match=message):
        gpurecon.trace(image, **options)


def test_coarse_planes_are_warned_of(field, caplog):
    gpurecon.trace_field(field, voxel_size=(25, 0.875, 0.875))
    assert "25 µm apart" in caplog.text


def test_the_papers_settings_also_trace(block, field):
    assert compare(block[1], gpurecon.trace_field(field, settings="paper"))["cable_f1"] > 0.95


@pytest.mark.parametrize(("input", "advice"), [("image", "polarity"), ("mask", "0 outside")])
def test_an_empty_tracing_is_said_and_is_no_error(input, advice, tmp_path, command, rng):
    gpurecon.write_volume(tmp_path / "a.tif", rng.poisson(100, (16, 40, 40)).astype("u2"))
    status, out, err = command(
        "trace", tmp_path / "a.tif", "--input", input, "-o", tmp_path / "a.swc"
    )
    assert (status, "0 trees" in out) == (0, True)
    assert "no neurite was found" in err
    assert advice in err
