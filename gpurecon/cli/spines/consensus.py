"""Merge several experts' classes by their votes."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.common.options import add_output
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("labels", nargs="+", metavar="LABELS", help="a JSON or CSV file an expert")
    add_output(parser, "OUT.csv")


def run(options: Namespace) -> None:
    from gpurecon.io.tables import write_table
    from gpurecon.spines.classes.labels import OUTLIER

    check_outputs([options.output], options.labels)
    table = gpurecon.spines.consensus(options.labels)
    write_table(options.output, table)
    print(f"{options.output}: {len(table)} spines, {(table['class'] == OUTLIER).sum()} outliers")
