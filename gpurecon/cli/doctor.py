"""Print versions and devices, and check and time each kernel and a tracing on the device."""

from __future__ import annotations

import math
import platform
import traceback
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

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
    from gpurecon.io.atomic import check_outputs, write_json
    from gpurecon.runtime.devices import resolve_device

    if options.report:
        check_outputs([options.report], [])
    device = resolve_device(options.device)
    system = _system(device)
    print_values(system)

    report: dict[str, Any] = {"format": "gpurecon device report", "format_version": REPORT_VERSION}
    report |= {"system": system, "checks": [], "seconds": {}}
    try:
        _examine(device, report, is_thorough=bool(options.report))
    except Exception:
        report["error"] = traceback.format_exc()
        raise
    finally:  # a report matters most when something has failed
        if options.report:
            write_json(options.report, report)
    what = options.report or "all of this"
    print(f"Please send {what} along with a report of a fault or of a slow run.")
    return 0 if all(check["ok"] for check in report["checks"]) else 1


def _examine(device: torch.device, report: dict[str, Any], is_thorough: bool) -> None:
    """Run the checks and the timings. Each result is printed, and added to ``report``, at once."""
    from gpurecon.cli import device_checks
    from gpurecon.cli.checks.methods import check_methods
    from gpurecon.cli.checks.speed import sparse_break_even, time_work
    from gpurecon.network.inference import max_sparse_share

    def record(result: CheckResult) -> None:
        times = f"{result.seconds:9.3f}{result.cpu_seconds:9.3f}"
        errors = f"{result.error:10.1e}{result.difference:10.1e}"
        print(f"{result.kernel:<11}{times}{errors}  {'ok' if result.ok else 'FAILED'}", flush=True)
        report["checks"].append({**asdict(result), "ok": result.ok})

    print(f"\n{'check':<11}{'seconds':>9}{'on cpu':>9}{'error':>10}{'from cpu':>10}")
    for result in device_checks.check_kernels(device):
        record(result)
    record(tracing := device_checks.check_tracing(device))
    for result in check_methods(device) if is_thorough else ():
        record(result)

    speed = math.prod(device_checks.TRACED_SHAPE) / tracing.seconds / 1e6
    gain = tracing.cpu_seconds / tracing.seconds
    against = "" if device.type == "cpu" else f", {gain:.1f} times the CPU's speed"
    print(f"\nTracing ran at {speed:.2f} Mvoxel/s{against}.")
    report["sparse_break_even"] = break_even = sparse_break_even(device)
    print(
        f"The network's sparse route is the faster one for up to {min(break_even, 1):.0%} of a "
        f"tile. Background is skipped if at most {max_sparse_share(device):.0%} is left."
    )
    for name, seconds in time_work(device) if is_thorough else ():
        print(f"{name:<45}{seconds:9.3f} s", flush=True)
        report["seconds"][name] = seconds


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
