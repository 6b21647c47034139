"""Segment nuclei in a stack or a plane, and count the cells of each type."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace

import gpurecon
from gpurecon.cli.common.options import (
    READING,
    add_output,
    add_shared,
    count,
    method_options,
    open_image,
    same_part,
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    add_output(parser, "DIR")
    parser.add_argument("--nuclear", "--channel", type=count, metavar="C", help="such as DAPI")
    parser.add_argument("--neuronal", type=count, metavar="C", help="such as NeuN")
    parser.add_argument("--vessel", type=count, metavar="C", help="such as RECA-1")
    parser.add_argument(
        "--marker",
        type=_named_channel,
        action="append",
        metavar="NAME=C",
        help="a further marker, such as TBR1=2; may be repeated",
    )
    parser.add_argument("--labels", metavar="LABELS.tif", help="type these, from another tool")
    parser.add_argument("--diameter", type=float, help="in µm, or voxels if their size is unknown")
    parser.add_argument(
        "--frame",
        type=count,
        nargs=6,
        metavar="N",
        help="Z0 Z1 Y0 Y1 X0 X1 voxels; 0 1 for a plane's z",
    )
    parser.add_argument("--bands", type=count, default=5, help="depth bands for densities (5)")
    parser.add_argument("--depth-axis", choices=("z", "y", "x"), default="z", help="of the bands")
    parser.add_argument("--regions", metavar="LABELS.tif", help="densities in these, not in bands")
    add_shared(parser, "checkpoint", "block-size", "workers", "scheduler", "work-dir")
    add_shared(parser, "polarity", "device", "config", "units", *READING, "seed")


def _named_channel(text: str) -> tuple[str, int]:
    name, _, channel = text.rpartition("=")
    if not name or not channel.isdecimal():
        raise ArgumentTypeError(f"expected a name and a channel, such as TBR1=2, not {text!r}")
    return name, int(channel)


def run(options: Namespace) -> None:
    from gpurecon.io.images import open_volume
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.nuclei.result import image_names

    inputs = [options.image, options.labels, options.regions, options.checkpoint]
    folder = OutputFolder(options.output, "nuclei", inputs)
    blocks = {name: getattr(options, name) for name in ("block_size", "workers", "work_dir")}
    blocks["client"] = options.scheduler
    labels, vessels = image_names(any(option is not None for option in blocks.values()))
    written = [] if folder.reuses(labels, options.labels) else [labels]
    folder.check([*written, vessels, "nuclei.csv", "densities.csv"])
    volume = open_image(options.image, options)
    regions = options.regions and open_volume(same_part(options.regions, volume))
    passed = method_options(options, "nuclear", "neuronal", "vessel", "checkpoint")
    passed["labels"] = same_part(options.labels, volume)
    settings = gpurecon.load_settings(gpurecon.NucleiSettings, options.config)
    passed["settings"] = replace(settings, diameter=options.diameter or settings.diameter)
    frame = options.frame and list(zip(options.frame[::2], options.frame[1::2], strict=True))
    markers = dict(options.marker or ())
    if len(markers) < len(options.marker or ()):
        raise gpurecon.SettingsError("two markers have the same name; give each its own")
    found = gpurecon.count_nuclei(volume, markers=markers, frame=frame, **passed, **blocks)
    found.save(options.output, bands=options.bands, axis=options.depth_axis, regions=regions)
    print(f"{folder.path / 'nuclei.csv'}: {len(found.table)} nuclei, {found.describe_frame()}")
