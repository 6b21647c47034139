"""Print versions and devices, and check and time each kernel and a tracing on the device."""

from __future__ import annotations

import math
import platform
from argparse import ArgumentParser, Namespace
from importlib.metadata import version
from typing import TYPE_CHECKING

import gpurecon
from gpurecon.cli.common.options import add_shared
from gpurecon.cli.common.printing import print_values

if TYPE_CHECKING:
    from gpurecon.cli.device_checks import CheckResult


def add_arguments(parser: ArgumentParser) -> None:
    add_shared(parser, "device")


def run(options: Namespace) -> int:
    import torch

    from gpurecon.cli.device_checks import TRACED_SHAPE, check_kernels, check_tracing
    from gpurecon.runtime.devices import resolve_device

    device = resolve_device(options.device)
    cards = [torch.cuda.get_device_properties(n) for n in range(torch.cuda.device_count())]
    print_values(
        {
            "gpurecon": gpurecon.__version__,
            "python": platform.python_version(),
            "torch": torch.__version__,  # which, unlike its metadata, names the build
            **{name: version(name) for name in ("monai", "numpy", "scipy")},
            "cuda": torch.version.cuda or "not in this build of torch",
            "cpu": f"{platform.machine()}, {torch.get_num_threads()} threads",
            **{
                f"cuda:{n}": f"{c.name}, {c.total_memory / 1e9:.0f} GB" for n, c in enumerate(cards)
            },
            "device": device,
        }
    )
    print(f"\n{'kernel':<11}{'seconds':>9}{'on cpu':>9}{'error':>10}{'from cpu':>10}")
    kernels = [_printed(result) for result in check_kernels(device)]
    tracing = _printed(check_tracing(device))
    speed = math.prod(TRACED_SHAPE) / tracing.seconds / 1e6
    gain = tracing.cpu_seconds / tracing.seconds
    against = "" if device.type == "cpu" else f", {gain:.1f} times the CPU's speed"
    print(f"\nTracing ran at {speed:.2f} Mvoxel/s{against}.")
    print("Please send all of this along with a report of a fault or of a slow run.")
    return 0 if all(result.ok for result in (*kernels, tracing)) else 1


def _printed(result: CheckResult) -> CheckResult:
    """Print a check's row of the table at once, and return the same result."""
    times = f"{result.seconds:9.3f}{result.cpu_seconds:9.3f}"
    errors = f"{result.error:10.1e}{result.difference:10.1e}"
    print(f"{result.kernel:<11}{times}{errors}  {'ok' if result.ok else 'FAILED'}", flush=True)
    return result
