"""Generate a block of dense axons, trace it, and print the score."""

from __future__ import annotations

import logging
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import add_shared
from gpurecon.cli.common.printing import print_values
from gpurecon.io.atomic import check_outputs

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo", metavar="DIR")
    add_shared(parser, "device", "seed")


def run(options: Namespace) -> None:
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.plots.overlay import save_figure

    folder = Path(options.output)
    check_outputs([folder / "block.tif"], [])
    image, truth = gpurecon.generate_block(seed=options.seed)
    forest = gpurecon.trace(image, device=options.device, progress=not options.quiet)
    scores, figure = gpurecon.compare(truth, forest), gpurecon.plot_tracing(forest, image)
    record = {**forest.provenance, "input": "a generated block", "seed": options.seed}
    files = {
        "block.tif": gpurecon.Volume(image),
        "block.swc": truth,
        "traced.swc": forest,
        "traced.png": partial(save_figure, figure),
    }
    OutputFolder(folder, "demo").save(files, "Demo", {"Tracing": figure, "Score": scores}, record)
    logger.info("the block, its true trees, the tracing and a picture are in %s", folder)
    print_values(scores)
