import torch

from gpurecon.cli import device_checks


def test_every_kernel_passes_on_the_device(command, accelerator):
    status, out, _ = command("doctor", "--device", accelerator)
    assert (status, out.count(" ok\n"), torch.__version__ in out) == (0, 7, True), out


def test_a_wrong_kernel_fails(command, monkeypatch):
    monkeypatch.setattr(device_checks, "CHECKS", {"filters": device_checks.CHECKS["filters"]})
    monkeypatch.setattr(device_checks, "gaussian_blur", lambda volume, sigmas: volume)
    status, out, _ = command("doctor")
    assert (status, "FAILED" in out) == (1, True)
