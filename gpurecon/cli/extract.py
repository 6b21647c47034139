"""Pull neurons out of a tracing, each as its own SWC file."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.common.options import add_output, count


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
    from gpurecon.io.tracings.neuron_files import write_neurons

    forest = gpurecon.read_swc(options.tracing)
    if options.at:
        trees = [forest.tree_at(point) for point in options.at]
    else:
        trees = forest.longest_trees(options.longest)
    paths = write_neurons(options.output, trees, [options.tracing])
    for path, tree in zip(paths, trees, strict=True):
        print(f"{path}: cable {tree.cable_length:.1f}")
