"""Measure SWC files: lengths, branching, Strahler orders and Sholl profiles."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import add_output, add_shared
from gpurecon.cli.printing import report_failures
from gpurecon.errors import InputError
from gpurecon.io.atomic import check_outputs
from gpurecon.runtime.provenance import provenance


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tracings", nargs="+", metavar="SWC", help="files, or folders of them")
    add_output(parser, "DIR")
    parser.add_argument("--sholl-step", type=float, default=10.0, help="between spheres (10)")
    parser.add_argument("--types", type=int, nargs="+", help="only these SWC types; 2 is axon")
    add_shared(parser, "voxel-size")


def run(options: Namespace) -> int:
    from gpurecon.io.tables import write_table
    from gpurecon.morphometry.measurement import TABLES
    from gpurecon.plots.report import write_report

    paths = {name: Path(options.output, f"{name}.csv") for name in TABLES}
    check_outputs(paths.values(), options.tracings)
    chosen = {name: getattr(options, name) for name in ("sholl_step", "types", "voxel_size")}
    result = gpurecon.measure(options.tracings, progress=not options.quiet, **chosen)
    if result.summary.empty:
        if not result.failures:
            raise InputError(f"{options.tracings[0]}: holds no SWC file; check the path")
        return report_failures(result.failures)
    for name, table in result.tables().items():
        write_table(paths[name], table)
    sections = {
        **({"Not measured": list(result.failures)} if result.failures else {}),
        "Summary": result.summary,
        "Sholl and Strahler": gpurecon.plot_measurements(result),
        "By neurite type": result.neurite_types,
    }
    record = {**provenance(options.tracings), "settings": chosen}
    write_report(options.output, "Morphometry", sections, record)
    print(f"{paths['summary']}: {len(result.summary)} measured")
    return report_failures(result.failures)
