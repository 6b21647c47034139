"""Describe an image or a tracing."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import gpurecon
from gpurecon.cli.common.options import READING, add_shared, open_image
from gpurecon.cli.common.printing import print_values
from gpurecon.errors import SettingsError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    add_shared(parser, "json", *READING)


def run(options: Namespace) -> None:
    from gpurecon.io.formats.stores.urls import has_scheme
    from gpurecon.io.images import IMAGE_SUFFIXES
    from gpurecon.io.tracings.swc import TRACING_SUFFIXES, UNREAD_FORMATS

    values: dict[str, Any]
    name = Path(options.file).name.lower()
    is_image = has_scheme(options.file) or name.endswith(IMAGE_SUFFIXES)
    if name.endswith((*TRACING_SUFFIXES, *UNREAD_FORMATS)) and not is_image:
        if options.region or options.level:
            raise SettingsError(f"{options.file}: is a tracing; leave out `region` and `level`")
        forest = gpurecon.read_swc(options.file, time=options.time)
        values = {
            "nodes": len(forest),
            "roots": len(forest.roots),
            "cable": round(forest.cable_length, 4),
            "units": forest.units,
        }
    else:
        volume = open_image(options.file, options)
        values = {
            "shape_czyx": list(volume.data.shape),
            "dtype": volume.data.dtype.name,
            "voxel_size_zyx_um": list(volume.voxel_size or [None] * 3),
            "times": volume.times,
            "scenes": volume.scenes,
            "levels": volume.levels,
            "channel_names": list(volume.channel_names),
        }
    print_values(values, options.json)
