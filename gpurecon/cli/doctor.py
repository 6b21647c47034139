"""Print versions and devices, and check and time each kernel and a tracing on the device."""

from __future__ import annotations

import math
import platform
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from importlib.metadata import version
from typing import TYPE_CHECKING

import gpurecon
from gpurecon.cli.common.options import add_shared
from gpurecon.cli.common.printing import print_values

if TYPE_CHECKING:
    import torch

    from gpurecon.cli.device_checks import CheckResult


REPORT_VERSION = 1


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--report",
        metavar="FILE.json",
        help="also check every method, blocks and training, time work at its real size, "
        "and write all results to this file",
    )
    add_shared(parser, "device")


def run(options: Namespace) -> int:
    from gpurecon.cli import device_checks
    from gpurecon.cli.checks.methods import check_methods
    from gpurecon.cli.checks.speed import sparse_break_even, time_work
    from gpurecon.io.atomic import check_outputs, write_json
    from gpurecon.network.inference import max_sparse_share
    from gpurecon.runtime.devices import resolve_device

    if options.report:
        check_outputs([options.report], [])
    device = resolve_device(options.device)
    system = _system(device)
    print_values(system)

    print(f"\n{'check':<11}{'seconds':>9}{'on cpu':>9}{'error':>10}{'from cpu':>10}")
    checks = [_printed(result) for result in device_checks.check_kernels(device)]
    tracing = _printed(device_checks.check_tracing(device))
    checks.append(tracing)
    if options.report:
        checks += [_printed(result) for result in check_methods(device)]

    speed = math.prod(device_checks.TRACED_SHAPE) / tracing.seconds / 1e6
    gain = tracing.cpu_seconds / tracing.seconds
    against = "" if device.type == "cpu" else f", {gain:.1f} times the CPU's speed"
    print(f"\nTracing ran at {speed:.2f} Mvoxel/s{against}.")
    break_even = sparse_break_even(device)
    print(
        f"The network's sparse route is the faster one for up to {min(break_even, 1):.0%} of a "
        f"tile. Background is skipped if at most {max_sparse_share(device):.0%} is left."
    )

    if options.report:
        seconds = {}
        for name, its_seconds in time_work(device):
            print(f"{name:<45}{its_seconds:9.3f} s", flush=True)
            seconds[name] = its_seconds
        report = {
            "format": "gpurecon device report",
            "format_version": REPORT_VERSION,
            "system": system,
            "checks": [{**asdict(result), "ok": result.ok} for result in checks],
            "sparse_break_even": break_even,
            "seconds": seconds,
        }
        write_json(options.report, report)
    what = options.report or "all of this"
    print(f"Please send {what} along with a report of a fault or of a slow run.")
    return 0 if all(result.ok for result in checks) else 1


def _system(device: torch.device) -> dict[str, str]:
    """Describe the versions, the processor and the cards."""
    import torch

    cards = [torch.cuda.get_device_properties(n) for n in range(torch.cuda.device_count())]
    return {
        "gpurecon": gpurecon.__version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),  # which, unlike its metadata, names the build
        **{name: version(name) for name in ("monai", "numba", "numpy", "scipy")},
        "cuda": torch.version.cuda or "not in this build of torch",
        "cpu": f"{platform.machine()}, {torch.get_num_threads()} threads",
        **{f"cuda:{n}": f"{c.name}, {c.total_memory / 1e9:.0f} GB" for n, c in enumerate(cards)},
        "device": str(device),
    }


def _printed(result: CheckResult) -> CheckResult:
    """Print a check's row of the table at once, and return the same result."""
    times = f"{result.seconds:9.3f}{result.cpu_seconds:9.3f}"
    errors = f"{result.error:10.1e}{result.difference:10.1e}"
    print(f"{result.kernel:<11}{times}{errors}  {'ok' if result.ok else 'FAILED'}", flush=True)
    return result
