import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import simulated_gpu
import torch

import gpurecon
from gpurecon.fields import maker
from gpurecon.imaging.intensity import measure_levels
from gpurecon.network import inference
from gpurecon.network.unet import FieldNetwork, Output


@pytest.fixture(scope="module")
def whole(block):
    return gpurecon.predict(block[0])


def test_the_field_is_the_true_one(block, whole):
    truth = gpurecon.render_field(block[1], whole.shape)
    assert np.corrcoef(whole.ravel(), truth.ravel())[0, 1] > 0.93


def test_tiles_differ_from_the_whole_only_by_what_lies_beyond_their_margin(block, monkeypatch):
    image = np.tile(block[0][:16, :48], 3)
    predict = partial(gpurecon.predict, image, skip_empty=False)
    whole = predict()
    monkeypatch.setitem(maker._TILE_VOX, "network", 32)
    difference = np.abs(predict() - whole)
    assert 0 < difference.max() < 0.05
    assert difference.mean() < 1e-3
    monkeypatch.setattr(maker, "MARGIN_VOX", 192)  # all that a voxel's field depends on
    np.testing.assert_allclose(predict(), whole, atol=1e-5)


@pytest.mark.parametrize("dims", [2, 3])
def test_outputs_lie_where_their_voxels_do(dims):
    outputs = {"field": Output(is_fine=True), "direction": Output(maps=3)}
    network = FieldNetwork((4, 4, 4), outputs=outputs, dims=dims, local_contrast=True)
    image = torch.arange(2 * 8 * 16 * 24.0).reshape(2, 1, 8, 16, 24) / 1000
    image = image if dims == 3 else image[:, :, 0]
    assert torch.equal(
        network._depth_to_space(network._space_to_depth(image).movedim(-1, 1)), image
    )
    shapes = [tuple(result.shape[1:]) for result in network(image, all_outputs=True).values()]
    assert shapes == [(1, *(8, 16, 24)[-dims:]), (3, *(4, 8, 12)[-dims:])]


@pytest.mark.parametrize(("dims", "levels", "leak"), [(3, 3, 0), (2, 5, 0.1)])
def test_the_plain_layers_are_monais(dims, levels, leak, rng):
    make = partial(FieldNetwork, (4, 6, 8, 8, 12)[:levels], dims=dims, leak=leak)
    monai, plain = make(with_monai=True), make(with_monai=False)
    weights = {name: rng.normal(0, 0.2, w.shape) for name, w in monai.state_dict().items()}
    monai.load_state_dict({name: torch.tensor(w) for name, w in weights.items()})
    plain.load_state_dict(monai.state_dict())
    assert list(dict(plain.named_parameters())) == list(dict(monai.named_parameters()))
    image = torch.from_numpy(rng.standard_normal((2, 1, *[32] * dims), np.float32))
    assert plain(image).std() > 0.1
    assert torch.equal(plain(image), monai(image))


def test_tracing_does_not_import_monai():
    script = """
import sys, gpurecon
assert len(gpurecon.trace(gpurecon.generate_block((32, 48, 48))[0]).roots)
assert "monai" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert done.returncode == 0, done.stderr


def test_float16_is_close_where_bfloat16_is_not(rng, monkeypatch):
    z, y, x = np.indices((16, 16, 16)) - 8
    image = rng.poisson(100 + 150 * np.exp(-((z - x / 4) ** 2 + y**2) / 3))
    exact, errors = gpurecon.predict(image), {}
    for dtype in (torch.float16, torch.bfloat16):
        monkeypatch.setattr(inference, "inference_dtype", lambda device, dtype=dtype: dtype)
        errors[dtype] = np.abs(gpurecon.predict(image) - exact).max()
    assert exact.max() > 0.8
    assert 0 < errors[torch.float16] < min(0.004, errors[torch.bfloat16] / 4)


def test_a_network_that_overflows_float16_runs_in_float32(rng, monkeypatch):
    image, cpu = rng.poisson(100, (8, 8, 8)), torch.device("cpu")
    network, levels = gpurecon.load_network(), measure_levels(image)
    network.unet.bottleneck.conv1.conv.weight.data *= 1e7
    network.unet.bottleneck.conv2.conv.weight.data /= 1e7
    exact = inference.network_field(network, levels, image, cpu)
    monkeypatch.setattr(inference, "inference_dtype", lambda device: torch.float16)
    assert torch.equal(inference.network_field(network, levels, image, cpu), exact)


def test_same_on_a_device(block, whole, accelerator):
    np.testing.assert_allclose(gpurecon.predict(block[0], device=accelerator), whole, atol=0.08)


def test_tiles_shrink_to_fit_the_device(block):
    image = np.tile(block[0][:32, :48], 4)  # far longer than its tiles' margins
    with simulated_gpu.watch() as free:
        whole = gpurecon.predict(image, device="simgpu")
    with simulated_gpu.watch(memory_limit=int(0.7 * free.peak_bytes)):
        np.testing.assert_allclose(gpurecon.predict(image, device="simgpu"), whole, atol=0.08)
    with simulated_gpu.watch(memory_limit=4_000_000), pytest.raises(gpurecon.DeviceError):
        gpurecon.predict(block[0], device="simgpu")


@pytest.mark.parametrize("name", ["field.tif", "field.zarr"])
def test_the_command_writes_the_field_with_its_voxel_size(block, whole, tmp_path, command, name):
    gpurecon.write_volume(tmp_path / "in.tif", block[0], voxel_size=(1, 0.5, 0.5))
    for size in (256, 48):  # the second run replaces the first one's file
        arguments = ("predict", tmp_path / "in.tif", "-o", tmp_path / name, "--block-size", size)
        assert command(*arguments)[0] == 0
    written = gpurecon.read_volume(tmp_path / name)
    assert written.voxel_size == (1, 0.5, 0.5)
    np.testing.assert_allclose(written.data[0], whole, atol=0.1)


def test_global_torch_settings_are_left_alone(block):
    before = torch.get_rng_state(), torch.is_grad_enabled(), torch.get_num_threads()
    gpurecon.predict(block[0][:16])
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (torch.is_grad_enabled(), torch.get_num_threads())
