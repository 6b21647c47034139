"""Measure SWC files: lengths, branching, Sholl profiles, and tests between groups."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared
from gpurecon.cli.common.printing import report_failures
from gpurecon.errors import InputError
from gpurecon.io.atomic import check_outputs

_KEYWORDS = (
    *("sholl_step", "types", "voxel_size", "cells", "z_scale"),
    *("centre", "sholl_plane", "resolution", "groups"),
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tracings", nargs="+", metavar="SWC", help="files, or folders of them")
    add_output(parser, "DIR")
    parser.add_argument("--sholl-step", type=float, default=10.0, help="between spheres (10)")
    parser.add_argument("--types", type=int, nargs="+", help="only these SWC types; 2 is axon")
    parser.add_argument(
        "--cells", action="store_true", help="only the trees with a soma, or else the longest"
    )
    parser.add_argument(
        "--groups", metavar="GROUPS.csv", help="file, group and optionally animal, to compare"
    )
    parser.add_argument(
        "--z-scale", type=float, default=1.0, metavar="F", help="multiplies z, for shrinkage (1)"
    )
    parser.add_argument(
        "--centre",
        type=float,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="of the Sholl spheres, in the file's coordinates (the soma)",
    )
    parser.add_argument(
        "--sholl-plane", action="store_true", help="circles on the projection along z, not spheres"
    )
    parser.add_argument(
        "--resolution", type=float, metavar="D", help="the least resolved diameter (two pixels)"
    )
    add_shared(parser, "voxel-size")


def run(options: Namespace) -> int:
    summary = Path(options.output, "summary.csv")
    check_outputs([summary], options.tracings)
    chosen = {name: getattr(options, name) for name in _KEYWORDS}
    result = gpurecon.measure(options.tracings, progress=not options.quiet, **chosen)
    if result.summary.empty:
        if not result.failures:
            raise InputError(f"{options.tracings[0]}: holds no SWC file; check the path")
        return report_failures(result.failures)
    result.save(options.output)
    print(f"{summary}: {len(result.summary)} measured")
    if result.groups:
        print(f"{Path(options.output, 'tests.csv')}: {result.groups.describe()}")
    return report_failures(result.failures)
