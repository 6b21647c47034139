"""Segment and separate the neurons in tissue, with no training."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.common.options import (
    READING,
    add_output,
    add_shared,
    method_options,
    open_image,
    same_part,
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    add_output(parser, "DIR")
    parser.add_argument(
        "--somas", metavar="LABELS.tif|POINTS.csv|TREES.swc", help="else they are found"
    )
    parser.add_argument("--cores", action="store_true", help="each large piece is a neuron")
    parser.add_argument(
        "--mask", metavar="MASK.tif", help="use this mask, such as an earlier run's"
    )
    add_shared(parser, "channel", "polarity", "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> None:
    from gpurecon.io.output_folder import OutputFolder

    inputs = [options.image, options.somas, options.mask, options.config]
    folder = OutputFolder(options.output, "segment", inputs)
    masks = [] if folder.reuses("mask.tif", options.mask) else ["mask.tif"]
    folder.check([*masks, "neurons.tif", "neurons.swc", "neurons.csv"])
    volume = open_image(options.image, options)
    somas, mask = same_part(options.somas, volume), same_part(options.mask, volume)
    passed = method_options(options, "cores", "channel")
    tissue = gpurecon.segment(volume, somas=somas, mask=mask, **passed)
    tissue.save(options.output)
    print(f"{folder.path / 'neurons.csv'}: {len(tissue.table)} neurons")
