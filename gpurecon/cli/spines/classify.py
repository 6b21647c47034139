"""Give each spine of a feature table its class."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.common.options import add_output
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("features", nargs="+", metavar="FEATURES.csv")
    add_output(parser, "OUT.csv")
    parser.add_argument("--model", metavar="FILE", help="from spines fit; else the shipped one")


def run(options: Namespace) -> None:
    from gpurecon.io.tables import write_table

    check_outputs([options.output], [*options.features, options.model])
    table = gpurecon.spines.classify_spines(options.features, options.model)
    write_table(options.output, table)
    counts = ", ".join(f"{n} {name}" for name, n in table["class"].value_counts().items())
    print(f"{options.output}: {counts or 'no spines'}")
