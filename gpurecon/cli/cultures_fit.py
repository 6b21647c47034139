"""Fit the pixel classifier of cultures to your own masks."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import READING, add_output, add_shared, open_image
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="each beside its NAME.mask.tif")
    add_output(parser, "MODEL.json")
    add_shared(parser, "channel", "device", *READING, "seed")


def run(options: Namespace) -> None:
    from gpurecon.plots.overlay import project

    masks = [Path(image).with_suffix(".mask.tif") for image in options.images]
    check_outputs([options.output], [*options.images, *masks])
    images = (
        project(open_image(path, options).channel(options.channel)) for path in options.images
    )
    pairs = zip(images, (project(gpurecon.read_volume(p).channel()) for p in masks), strict=True)
    model = gpurecon.cultures.fit_pixel_classifier(pairs, device=options.device, seed=options.seed)
    model.save(options.output)
    print(f"{options.output}: fitted to {len(masks)} images")
