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
from benchmarks.performance.samples import METHODS, sample
from gpurecon.cli.device_checks import CHECKS

CASES: dict[str, Callable[[str], Any]] = {
    **{
        name: partial(lambda c, d: c(torch.device(d))[0].cpu().numpy(), check)
        for name, (check, _) in CHECKS.items()
    },
    **{name: partial(lambda n, d: METHODS[n](sample(n), d), name) for name in METHODS},
}


def simulated(name: str) -> tuple[Any, Any]:
    """A case's result, and the device's usage."""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    with importlib.import_module("simulated_gpu").watch(memory_limit=10**9) as usage:
        return CASES[name]("simgpu"), usage


def run(device: str) -> Rows:
    for name in CASES:
        usage = simulated(name)[1]
        copied, held = usage.bytes_copied / 1e6, usage.peak_bytes / 1e6
        counts = f"{usage.launches.total()} launches, {usage.syncs} waits"
        yield (
            name,
            f"{counts}, {copied:.1f} MB copied, {held:.0f} MB held",
        )
