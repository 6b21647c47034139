import torch

import gpurecon
from gpurecon.cli import device_checks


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
