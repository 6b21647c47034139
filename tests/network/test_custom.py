"""A user's own network in `trace` and `predict`."""

import copy
import threading
from functools import partial

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from scipy import ndimage
from torch import nn
from torch.nn import functional

import gpurecon
from gpurecon import CustomNetwork, InputError, SettingsError, predict, trace


@pytest.fixture(scope="module")
def tubes():
    """Two straight neurites in noise, and their true trees."""
    truth = gpurecon.Forest([[8, 9, 0], [10, 12, 69], [18, 28, 0], [14, 25, 69]], [-1, 0, -1, 2])
    noise = np.random.default_rng(0).normal(100, 3, (26, 37, 70))
    return (noise + 200 * gpurecon.render_field(truth, noise.shape) ** 2).astype("f4"), truth


def brightness(images, gain=0.45):
    """A function that serves as a network: the smoothed, normalised image."""
    return (gain * functional.avg_pool3d(images, 3, 1, 1)).clamp(0, 1) ** 2


def small_module(seed=0):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        layers = nn.Conv3d(1, 2, 3, padding=1), nn.BatchNorm3d(2), nn.Dropout(), nn.Conv3d(2, 1, 1)
        return nn.Sequential(*layers, nn.Sigmoid())


def test_tiles_of_a_monai_network_equal_one_call_on_the_whole_image(tubes):
    from monai.networks.nets import UNet

    torch.manual_seed(0)
    unet = UNet(3, 1, 1, channels=(2, 2), strides=(2,), norm="batch")
    image = tubes[0][:, :36]
    whole = copy.deepcopy(unet).eval()(
        torch.tensor((image - image.mean()) / image.std())[None, None]
    )
    options = {"normalisation": "zscore", "logits": True, "multiple": 2, "tile": 16}
    tiled = predict(image, network=CustomNetwork(unet, margin=6, **options), scale=1)
    np.testing.assert_allclose(tiled, whole.sigmoid().detach()[0, 0], atol=1e-4)
    seamed = predict(image, network=CustomNetwork(unet, margin=0, **options), scale=1)
    assert np.abs(seamed - tiled).max() > 1e-2


@pytest.mark.parametrize("name", ["asinh", "percentiles", "none", "function"])
def test_each_normalisation_is_that_of_the_whole_image(tubes, name):
    image = tubes[0]
    low, high = np.percentile(image, [1, 99.8])
    expected = {
        "asinh": gpurecon.training.normalise(image).numpy(),
        "percentiles": (image - low) / (high - low),
        "none": image,
        "function": np.log(image),
    }[name]
    normalisation = torch.log if name == "function" else name
    network = CustomNetwork(
        lambda x: 0.5 + x / 1000, normalisation=normalisation, tile=16, margin=0, multiple=4
    )
    given = 1000 * (predict(image, network=network, scale=1) - 0.5)
    np.testing.assert_allclose(given, expected, atol=1e-3)


def test_logits_are_told_from_a_field(tubes):
    field = predict(tubes[0], network=brightness, scale=1)
    from_logits = predict(tubes[0], network=lambda x: brightness(x).logit(1e-6), scale=1)
    np.testing.assert_allclose(from_logits, field, atol=1e-5)
    assert field.max() > 0.7


def test_a_plane_has_no_z_and_missing_pixels_get_no_field(tubes):
    plane = tubes[0].max(0)
    plane[:, 60:] = np.nan
    field = predict(plane, network=lambda x: functional.max_pool2d(x, 3, 1, 1).tanh() ** 2, scale=1)
    assert field.shape == (1, 37, 70)
    assert field[0, 10, 5:55].min() > 0.5
    assert not field[..., 60:].any()


def test_a_module_is_evaluated_on_the_device_and_left_as_it_was(tubes, accelerator):
    module = small_module()
    before = copy.deepcopy(module.state_dict())
    on_cpu = predict(tubes[0], network=module, scale=1, device="cpu")
    there = predict(tubes[0], network=module, scale=1, device=accelerator, as_tensor=True)
    assert there.device.type == accelerator
    np.testing.assert_allclose(there.cpu(), on_cpu, atol=2e-3)
    assert all(part.training for part in module.modules())
    assert all(torch.equal(value, before[key]) for key, value in module.state_dict().items())
    # "auto" follows a module that is on a GPU.
    followed = predict(tubes[0], network=module.to(accelerator), scale=1, as_tensor=True)
    assert followed.device.type == accelerator


@pytest.mark.parametrize("options", [{"scale": 1.5}, {"field": "ridge", "scale": 0.8}])
def test_a_field_that_stays_on_the_device_equals_the_array(tubes, accelerator, options):
    there = predict(tubes[0], device=accelerator, as_tensor=True, **options)
    assert there.device.type == accelerator
    np.testing.assert_allclose(there.cpu(), predict(tubes[0], device="cpu", **options), atol=2e-2)


def test_a_loaded_network_traces_as_its_checkpoint_does(tubes):
    by_module, by_file = trace(tubes[0], network=gpurecon.load_network()), trace(tubes[0])
    np.testing.assert_array_equal(by_module.points, by_file.points)
    np.testing.assert_array_equal(by_module.radii, by_file.radii)


def test_blocks_on_workers_see_the_whole_margin(tubes, tmp_path):
    def shifted(images):  # further than a block's usual margin
        return torch.from_numpy(
            ndimage.shift(brightness(images).numpy(), (0, 0, 0, 0, 36), order=0)
        )

    image, truth = tubes
    wide = CustomNetwork(shifted, margin=40, multiple=1)
    options = {"scale": 1, "block_size": 36, "device": "cpu"}
    local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            1, processes=False, worker_dashboard_address="127.0.0.1:0", **local
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        gpurecon.predict_to_file(image, tmp_path / "a.tif", network=wide, client=client, **options)
        forest = trace(image, network=brightness, client=client, **options)
        with pytest.raises(SettingsError, match="cannot be sent to the workers"):
            locked = partial(lambda lock, x: brightness(x), threading.Lock())
            trace(image, network=locked, client=client, **options)
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "gpurecon" not in str(plugins)
    written = gpurecon.read_volume(tmp_path / "a.tif").data[0]
    np.testing.assert_allclose(written, predict(image, network=wide, scale=1), atol=1e-6)
    assert gpurecon.compare(truth, forest)["neuron_f1"] > 0.95


def test_a_work_folder_resumes_only_with_the_same_network(tubes, tmp_path):
    gains, shapes = [0.45], []

    def network(images):
        shapes.append(images.shape)
        return brightness(images, gains[0])

    run = partial(trace, tubes[0], scale=1, block_size=40, work_dir=tmp_path)
    first = run(network=network)
    shapes.clear()
    np.testing.assert_array_equal(run(network=network).points, first.points)
    assert len(shapes) == 1  # only to see that it is the same
    assert first.provenance["field"]["network"]["name"] == "network"
    for other, cause in [
        (None, "network = network, not None"),
        (CustomNetwork(network, margin=8), "network margin"),
        (CustomNetwork(network, normalisation="zscore"), "network normalisation"),
        (CustomNetwork(network, logits=True), "gave another field"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(network=other)
    gains[0] = 0.46
    with pytest.raises(InputError, match="gave another field"):
        run(network=network)


def test_a_work_folder_compares_weights_and_refuses_a_network_it_did_not_have(tubes, tmp_path):
    run = partial(trace, tubes[0][:, :20, :30], scale=1)
    module = small_module()
    module[3].bias.data.fill_(-9)
    run(network=module, work_dir=tmp_path / "own")
    run(network=copy.deepcopy(module), work_dir=tmp_path / "own")
    module[0].weight.data[0, 0, 0, 0, 0] += 1e-6
    with pytest.raises(InputError, match="network weights_sha256"):
        run(network=module, work_dir=tmp_path / "own")
    run(work_dir=tmp_path / "shipped")
    with pytest.raises(InputError, match="network = None, not Sequential"):
        run(network=module, work_dir=tmp_path / "shipped")


def test_tracing_onward_takes_the_network_again(tubes, caplog):
    image, truth = tubes
    first = trace(image, network=brightness, scale=1, seeds=truth.points[:1])
    onward = partial(gpurecon.tracing.trace_onward, first, image, truth.points[2])
    assert onward(network=brightness).cable_length > 60
    assert "shipped" not in caplog.text
    assert onward().cable_length > 60
    assert "the shipped one goes on" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "best.pt"}, "give a file as `checkpoint`"),
        ({"network": nn.Sigmoid}, "give an instance"),
        ({"network": {}}, "not a dict"),
        ({"checkpoint": nn.Sigmoid()}, "as `network`"),
        ({"field": nn.Sigmoid()}, "as `network`"),
        ({"network": brightness, "field": "ridge"}, "leave out"),
        ({"network": nn.Conv2d(1, 1, 1)}, r"Conv2d failed on a tensor of shape \(1, 1, 32, 32, 64"),
        ({"network": nn.Conv3d(1, 2, 1)}, r"returned shape \(1, 2, 32, 32, 64\)"),
        ({"network": lambda x: {"out": x}}, "returned a dict"),
        ({"network": lambda x: x * np.nan}, "returned NaN"),
        ({"network": lambda x: 255 * brightness(x)}, "lies in 0 to 1"),
    ],
)
def test_a_wrong_network_is_explained(tubes, options, message):
    with pytest.raises(SettingsError, match=message):
        trace(tubes[0][:, :20, :20], scale=1, **options)


@pytest.mark.parametrize(
    "options", [{"margin": -1}, {"tile": 1.5}, {"multiple": None}, {"normalisation": "z"}]
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(SettingsError, match=f"`{next(iter(options))}` must be"):
        CustomNetwork(brightness, **options)
