"""Pull neurons out of a tracing, each as its own SWC file."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.options import add_output, count
from gpurecon.runtime.provenance import provenance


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
    from gpurecon.io.output_folder import OutputFolder

    forest = gpurecon.read_swc(options.tracing)
    if options.at:
        trees = [forest.tree_at(point) for point in options.at]
    else:
        trees = forest.longest_trees(options.longest)
    files = {f"neuron_{number:04d}.swc": tree for number, tree in enumerate(trees, 1)}
    cables = {name: round(tree.cable_length, 1) for name, tree in files.items()}
    record = provenance(options.tracing, longest=options.longest, at=options.at)
    sections = {
        "Neurons": gpurecon.plot_tracing(gpurecon.Forest.concatenate(trees)),
        "Cable": cables,
    }
    folder = OutputFolder(options.output, "extract", [options.tracing], ["neuron_[0-9]*.swc"])
    folder.save(files, "Extracted neurons", sections, record)
    for name, cable in cables.items():
        print(f"{folder.path / name}: cable {cable:.1f}")
