"""Trace an image to one SWC file with every tree, and a picture beside it."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import FIELD, READING, add_output, add_shared, field_options, open_image
from gpurecon.errors import InputError
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    add_output(parser, "OUT.swc")
    parser.add_argument(
        "--input", choices=("image", "field", "mask"), default="image", help="what IMAGE holds"
    )
    parser.add_argument("--somas", metavar="POINTS.csv", help="z, y, x of each soma, as roots")
    add_shared(parser, *FIELD, "scheduler", "work-dir")
    add_shared(parser, "config", "units", *READING, "seed")


def run(options: Namespace) -> None:
    output = Path(options.output)
    if output.is_dir() or output.suffix.lower() != ".swc":
        raise InputError(f"{output}: the output is one SWC file; give a name that ends in .swc")
    picture = output.with_suffix(".png")
    check_outputs(
        [output, picture], [options.image, options.checkpoint, options.config, options.somas]
    )
    volume = open_image(options.image, options)
    forest = gpurecon.trace(
        volume,
        input=options.input,
        somas=options.somas,
        settings=options.config,
        units=options.units,
        seed=options.seed,
        work_dir=options.work_dir,
        **field_options(options),
    )
    forest.save(output)
    somas = f" ({count} with a soma)" if (count := forest.is_soma.sum()) else ""
    cable = f"cable {forest.cable_length:.1f} {forest.units}"
    print(f"{output}: {len(forest.roots)} trees{somas}, {cable}")
