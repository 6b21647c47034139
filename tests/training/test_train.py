import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpurecon.training import loop
from gpurecon.training.data import TrainingData
from gpurecon.training.neurites.recipe import generated_patch
from gpurecon.training.neurites.task import WHOLE_NEURONS, field_loss
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gpurecon
from gpurecon import InputError, TrainSettings, load_network, train
from gpurecon.network.checkpoint import save_checkpoint
from gpurecon.network.precision import mixed_precision

TINY = TrainSettings(channels=(8, 8, 8), patch_vox=16, steps=6, validate_every=3)
SIZE = (2.0, 0.5, 0.5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("blocks")
    for seed in range(3):
        image, truth = gpurecon.generate_block((40, 56, 56), seed=seed)
        gpurecon.write_volume(path / f"block{seed}.tif", image, voxel_size=SIZE)
        truth.write_swc(path / f"block{seed}.swc")
    return path


@pytest.fixture(scope="module")
def undisturbed(folder, tmp_path_factory):
    """A run with the settings `TINY`, which has no worker processes."""
    return train(folder, tmp_path_factory.mktemp("undisturbed"), settings=TINY)


def weights(path):
    return torch.nn.utils.parameters_to_vector(
        [w.contiguous() for w in load_network(path).parameters()]
    )


@pytest.mark.parametrize("loss", ["cross_entropy", "l1"])
def test_a_new_network_learns_and_does_not_collapse(folder, tmp_path, block, loss):
    settings = TrainSettings(
        channels=(16, 16, 16),
        patch_vox=32,
        steps=120,
        validate_every=60,
        loss=loss,
        learning_rate=4e-3,
    )
    result = train(folder, tmp_path, settings=settings)
    forest = gpurecon.trace(block[0], checkpoint=result.best)
    assert gpurecon.compare(block[1], forest)["cable_f1"] > 0.8
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("f1/validation")] == [60, 120]
    assert events.Tags()["images"] == ["projections"]
    assert "<img" in (tmp_path / "report.html").read_text()


def test_a_level_that_lies_below_zero_can_still_learn(tmp_path, rng):
    save_checkpoint(WHOLE_NEURONS.new_network(TINY), tmp_path / "new.pt")
    network = load_network(tmp_path / "new.pt", with_monai=True)
    network.unet.upsamples[0].conv_block.conv2.conv.bias.data.fill_(-100)
    network(torch.from_numpy(rng.random((1, 1, 16, 16, 16), np.float32))).sum().backward()
    assert network.unet.bottleneck.conv1.conv.weight.grad.any()


@pytest.mark.parametrize("planes", [1, 2, 3])
def test_gradients_in_half_precision_are_those_of_full_precision(planes, rng):
    layer = torch.nn.Conv3d(48, 48, 3, padding=1).to(memory_format=torch.channels_last_3d)
    maps, found = torch.from_numpy(rng.random((2, 48, planes, 4, 4), np.float32)), []
    for dtype in (torch.float32, torch.bfloat16):
        with mixed_precision(torch.device("cpu"), dtype):
            loss = layer(maps).float().sum()
        found += torch.autograd.grad(loss, layer.weight)
    torch.testing.assert_close(*found, rtol=0.02, atol=0)


def test_l1_prefers_a_rough_field_to_an_empty_one():
    target = torch.zeros(1, 1, 32, 32, 32)
    target[..., 16, 16, :] = 1
    rough = torch.full_like(target, -20)
    rough[..., 14:19, 14:19, :] = 20
    empty = torch.full_like(target, -20)
    assert (rough.sigmoid() - target).abs().mean() > target.mean()  # plain L1 falls for it
    assert field_loss(rough, target, "l1") < field_loss(empty, target, "l1") / 10


def test_a_run_that_dies_resumes_to_the_same_weights(folder, undisturbed, tmp_path, monkeypatch):
    step = loop.Optimiser.step

    def dying(self, loss, number, scaler):
        if number == 4:
            raise KeyboardInterrupt
        step(self, loss, number, scaler)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop.Optimiser, "step", dying)
        train(folder, tmp_path / "b", settings=TINY)
    with pytest.raises(InputError, match="resume=True"):
        train(folder, tmp_path / "b", settings=TINY)
    with pytest.raises(InputError, match="batch = 2, not 3"):
        train(folder, tmp_path / "b", settings=replace(TINY, batch=3), resume=True)
    resumed = train(folder, tmp_path / "b", settings=TINY, resume=True)
    torch.testing.assert_close(weights(resumed.last), weights(undisturbed.last))


def test_a_resumed_run_takes_its_settings_seed_and_start_from_its_folder(folder, tmp_path, command):
    save_checkpoint(WHOLE_NEURONS.new_network(TINY), tmp_path / "start.pt")
    (tmp_path / "first.toml").write_text("[train]\npatch_vox = 16\nbatch = 3\ndecay_share = 0\n")
    (tmp_path / "longer.toml").write_text("[train]\nsteps = 4\n")
    first = "--config", tmp_path / "first.toml", "--seed", 5, "--from", tmp_path / "start.pt"

    def run(name, *flags):
        return command("train", folder, "-o", tmp_path / name, *flags)

    assert run("a", *first, "--steps", 4)[0] == 0
    assert run("b", *first, "--steps", 2)[0] == 0
    assert run("b", "--resume", "--config", tmp_path / "longer.toml")[0] == 0
    torch.testing.assert_close(weights(tmp_path / "b/last.pt"), weights(tmp_path / "a/last.pt"))
    records = [json.loads((tmp_path / name / "run.json").read_text()) for name in "ab"]
    assert records[0] == records[1]

    (tmp_path / "other.toml").write_text("[train]\nbatch = 2\n")
    for flags, cause in (
        (["--config", tmp_path / "other.toml"], "batch = 3, not 2"),
        (["--seed", 0], "seed = 5, not 0"),
        (["--tracings", "partial"], "tracings = auto, not partial"),
    ):
        status, _, err = run("b", "--resume", *flags)
        assert (status, cause in err) == (2, True), err


def test_a_task_plugs_its_outputs_in_and_the_running_mean_resumes(tmp_path):
    def draw(rng, side, count):
        return [generated_patch(rng, (side,) * 3) for _ in range(count)]

    data = TrainingData(draw, draw(np.random.default_rng(0), 16, 1), ["generated images"])
    settings = replace(TINY, average_steps=4, keep_every=3, decay_share=0)
    for name, stops in (("a", [6]), ("b", [3, 6])):
        for steps in stops:
            loop.fit(
                WHOLE_NEURONS, data, tmp_path / name, replace(settings, steps=steps), resume=True
            )
    torch.testing.assert_close(weights(tmp_path / "a/step_6.pt"), weights(tmp_path / "b/step_6.pt"))
    assert not torch.equal(weights(tmp_path / "a/step_6.pt"), weights(tmp_path / "a/last.pt"))
    before, after = (load_network(tmp_path / f"a/step_{n}.pt") for n in (3, 6))
    assert list(after.outputs) == ["field", "soma", "radius", "direction", "fork"]
    assert (before.bias != after.bias).all()  # each output is taught


def test_fine_tuning_starts_from_the_checkpoint(folder, tmp_path, command):
    (tmp_path / "small.toml").write_text("[train]\npatch_vox = 16\n")
    options = ["--from", "shipped", "--steps", 2, "--config", tmp_path / "small.toml"]
    assert command("train", folder, "-o", tmp_path / "run", *options)[0] == 0
    assert 0 < (weights(tmp_path / "run/last.pt") - weights(None)).abs().max() < 1e-3


def test_worker_processes_draw_the_same_patches(folder, undisturbed, tmp_path):
    there = train(folder, tmp_path, settings=replace(TINY, workers=1))
    assert torch.equal(weights(undisturbed.last), weights(there.last))


def test_the_loss_scaler_resumes(folder, tmp_path, monkeypatch):
    scaler = torch.GradScaler
    monkeypatch.setattr(torch, "GradScaler", lambda *_, **__: scaler("cpu", 2.0, growth_interval=2))
    for steps in (3, 6):
        last = train(folder, tmp_path, settings=replace(TINY, steps=steps), resume=True).last
    assert torch.load(last)["training"]["scaler"]["scale"] == 2 * 2**3


def test_same_on_a_device(folder, tmp_path, accelerator, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)  # an exact reference
    host, device = (
        train(folder, tmp_path / d, settings=TINY, device=d) for d in ("cpu", accelerator)
    )
    idle = train(folder, tmp_path / "idle", settings=replace(TINY, learning_rate=1e-8))
    learned = (weights(host.last) - weights(idle.last)).norm()
    share = 0.3 if accelerator == "cuda" else 0.01  # half precision, and Adam's steps are signs
    assert (weights(device.last) - weights(host.last)).norm() < share * learned


def test_two_ranks_learn_from_each_others_patches(folder, tmp_path):
    config = tmp_path / "tiny.toml"
    config.write_text("[train]\nchannels = [8, 8, 8]\npatch_vox = 16\nsteps = 6\n")
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    launch += [
        "-m",
        "gpurecon",
        "train",
        folder,
        "-o",
        tmp_path / "two",
        "--config",
        config,
        "--device",
        "cpu",
    ]
    done = subprocess.run(launch, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("best.pt") == 1
    alone = train(folder, tmp_path / "one", settings=config, device="cpu")
    assert 1e-5 < (weights(tmp_path / "two/last.pt") - weights(alone.last)).abs().max() < 0.05


def test_the_papers_preset_builds_its_network(folder, tmp_path):
    paper = gpurecon.load_settings(TrainSettings, "paper")
    assert (paper.patch_vox, paper.batch, paper.learning_rate, paper.loss) == (128, 1, 3e-4, "l1")
    result = train(folder, tmp_path, settings=replace(paper, patch_vox=16, steps=1))
    assert load_network(result.last).channels == (16, 32, 64, 128, 256)


def test_a_folder_without_pairs_is_explained(tmp_path, refusal):
    assert "NAME.tif" in refusal("train", tmp_path, "-o", tmp_path / "run")
