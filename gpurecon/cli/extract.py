"""Pull neurons out of a tracing, each as its own SWC file."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import add_output, count
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tracing", metavar="TRACED.swc")
    add_output(parser, "DIR")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--longest", type=count, metavar="N", help="the N with the most cable")
    which.add_argument(
        "--at",
        type=float,
        nargs=3,
        action="append",
        metavar=("Z", "Y", "X"),
        help="the one nearest to this point, in the tracing's units; may be repeated",
    )


def run(options: Namespace) -> None:
    forest = gpurecon.read_swc(options.tracing)
    if options.at:
        trees = [forest.tree_at(point) for point in options.at]
    else:
        trees = forest.longest_trees(options.longest)
    paths = [Path(options.output, f"neuron_{number + 1:04d}.swc") for number in range(len(trees))]
    check_outputs(paths, [options.tracing])
    for path, tree in zip(paths, trees, strict=True):
        tree.write_swc(path)
        print(f"{path}: cable {tree.cable_length:.1f}")
