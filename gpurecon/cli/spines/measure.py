"""Measure spine meshes: shape features and the chord length histogram."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared
from gpurecon.cli.common.printing import report_failures
from gpurecon.errors import InputError
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("meshes", nargs="+", metavar="MESH", help="files, or folders of them")
    add_output(parser, "OUT.csv")
    add_shared(parser, "device", "seed")


def run(options: Namespace) -> int:
    from gpurecon.io.tables import write_table

    check_outputs([options.output], options.meshes)
    table = gpurecon.spines.measure_spines(
        options.meshes, device=options.device, seed=options.seed, progress=not options.quiet
    )
    if len(table):
        write_table(options.output, table)
        print(f"{options.output}: {len(table)} measured")
    elif not table.attrs["failures"]:
        raise InputError(f"{options.meshes[0]}: holds no mesh; check the path")
    return report_failures(table.attrs["failures"])
