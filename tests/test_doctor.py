import json

import numpy as np
import pytest
import torch

import gpurecon
from gpurecon.cli import device_checks
from gpurecon.cli.checks import methods, speed
from gpurecon.cli.checks.samples import METHODS


def test_every_kernel_passes_on_the_device(command, accelerator):
    status, out, _ = command("doctor", "--device", accelerator)
    assert (status, out.count(" ok\n"), torch.__version__ in out) == (0, 8, True), out


def test_a_wrong_kernel_and_a_wrong_tracing_fail(command, monkeypatch):
    monkeypatch.setattr(device_checks, "CHECKS", {"filters": device_checks.CHECKS["filters"]})
    monkeypatch.setattr(device_checks, "gaussian_blur", lambda volume, sigmas: volume)
    monkeypatch.setattr(device_checks, "TRACED_SHAPE", (32, 48, 48))
    trace = gpurecon.trace
    monkeypatch.setattr(gpurecon, "trace", lambda image, device: trace(image[::-1], device=device))
    status, out, _ = command("doctor")
    assert (status, out.count("FAILED")) == (1, 2)


def test_the_report_holds_every_method_blocks_training_and_timings(command, monkeypatch, tmp_path):
    monkeypatch.setattr(device_checks, "CHECKS", {"filters": device_checks.CHECKS["filters"]})
    monkeypatch.setattr(device_checks, "TRACED_SHAPE", (32, 48, 48))
    for name, size in {"BLOCK_VOX": 48, "SAMPLE_COPIES": 1, "KMEANS_POINTS": 1000}.items():
        monkeypatch.setattr(speed, name, size)
    status, out, _ = command("doctor", "--device", "simgpu", "--report", tmp_path / "card.json")
    report = json.loads((tmp_path / "card.json").read_text())
    passed = {check["kernel"] for check in report["checks"] if check["ok"]}
    assert (status, passed) == (0, {"filters", "tracing", *METHODS, "blocks", "training"}), out
    assert report["system"]["device"].startswith("simgpu")
    assert len(report["seconds"]) == len(METHODS) + 4
    assert min(report["sparse_break_even"], *report["seconds"].values()) > 0


def test_a_method_that_differs_on_the_device_fails(monkeypatch):
    moved = {"trace": lambda image, device: np.eye(3) + 5 * (device != "cpu")}
    monkeypatch.setattr(methods, "METHODS", moved)
    assert not next(methods.check_methods(torch.device("simgpu"))).ok


def test_a_crash_is_written_to_the_report(command, monkeypatch, tmp_path):
    monkeypatch.setattr(device_checks, "CHECKS", {"filters": (lambda device: 1 / 0, 0)})
    with pytest.raises(ZeroDivisionError):
        command("doctor", "--report", tmp_path / "card.json")
    assert "ZeroDivisionError" in json.loads((tmp_path / "card.json").read_text())["error"]
