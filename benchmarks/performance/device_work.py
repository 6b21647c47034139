"""What each kernel (in the doctor's check) and each method asks of a simulated GPU of 1 GB."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.common import Rows
from gpurecon.cli.checks.samples import METHODS, sample
from gpurecon.cli.device_checks import CHECKS


def _run_kernel(check: Callable[[torch.device], Any], device: str) -> Any:
    return check(torch.device(device))[0].cpu().numpy()


def _run_method(name: str, device: str) -> Any:
    return METHODS[name](sample(name), device)


# Each case takes the name of a device, and returns an array.
CASES: dict[str, Callable[[str], Any]] = {
    **{name: partial(_run_kernel, check) for name, (check, _) in CHECKS.items()},
    **{name: partial(_run_method, name) for name in METHODS},
}


def simulated(name: str) -> tuple[Any, Any]:
    """Run a case on the simulated GPU, and return its result and the device's usage."""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    with importlib.import_module("simulated_gpu").watch(memory_limit=10**9) as usage:
        return CASES[name]("simgpu"), usage


def run(device: str) -> Rows:
    for name in CASES:
        usage = simulated(name)[1]
        counts = f"{usage.launches.total()} launches, {usage.syncs} waits"
        copied_mb = usage.bytes_copied / 1e6
        held_mb = usage.peak_bytes / 1e6
        yield name, f"{counts}, {copied_mb:.1f} MB copied, {held_mb:.0f} MB held"
