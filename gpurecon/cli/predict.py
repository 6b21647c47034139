"""Write an image's distance field."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import gpurecon
from gpurecon.cli.common.options import (
    FIELD,
    READING,
    add_output,
    add_shared,
    field_options,
    open_image,
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    add_output(parser, "FIELD.tif|.zarr")
    add_shared(parser, *FIELD, "scheduler", *READING, "seed")


def run(options: Namespace) -> None:
    volume = open_image(options.image, options)
    gpurecon.predict_to_file(volume, options.output, **field_options(options))
    print(options.output)
