"""Measure SWC files: lengths, branching, Strahler orders and Sholl profiles."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared
from gpurecon.cli.common.printing import report_failures
from gpurecon.errors import InputError
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tracings", nargs="+", metavar="SWC", help="files, or folders of them")
    add_output(parser, "DIR")
    parser.add_argument("--sholl-step", type=float, default=10.0, help="between spheres (10)")
    parser.add_argument("--types", type=int, nargs="+", help="only these SWC types; 2 is axon")
    add_shared(parser, "voxel-size")


def run(options: Namespace) -> int:
    summary = Path(options.output, "summary.csv")
    check_outputs([summary], options.tracings)
    chosen = {name: getattr(options, name) for name in ("sholl_step", "types", "voxel_size")}
    result = gpurecon.measure(options.tracings, progress=not options.quiet, **chosen)
    if result.summary.empty:
        if not result.failures:
            raise InputError(f"{options.tracings[0]}: holds no SWC file; check the path")
        return report_failures(result.failures)
    result.save(options.output)
    print(f"{summary}: {len(result.summary)} measured")
    return report_failures(result.failures)
