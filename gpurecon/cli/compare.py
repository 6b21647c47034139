"""Score a tracing against a gold standard."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.common.options import READING, add_shared, open_image
from gpurecon.cli.common.printing import print_values


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("gold", metavar="GOLD.swc")
    parser.add_argument("test", metavar="TEST.swc")
    parser.add_argument("--tolerance", type=float, default=3.0, help="in the gold's units (3)")
    parser.add_argument("--image", help="also give this image's signal-to-noise ratio")
    add_shared(parser, "json", "channel", *READING)


def run(options: Namespace) -> None:
    gold, test = gpurecon.read_swc(options.gold), gpurecon.read_swc(options.test)
    scores = gpurecon.compare(gold, test, tolerance=options.tolerance)
    if options.image is not None:
        volume = open_image(options.image, options)
        scores["snr_db"] = round(gpurecon.signal_to_noise(volume, gold, channel=options.channel), 2)
    print_values(scores, options.json)
