"""Cut the spines from a stack or a surface mesh, and measure them."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import READING, add_output, add_shared, method_options, open_image
from gpurecon.errors import SettingsError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="IMAGE|MESH")
    add_output(parser, "DIR")
    parser.add_argument(
        "--axial-stretch", type=float, metavar="F", help="how far a mesh is drawn out along z"
    )
    add_shared(parser, "checkpoint")
    add_shared(parser, "channel", "polarity", "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> None:
    from gpurecon.io.meshes import MESH_SUFFIXES
    from gpurecon.io.output_folder import OutputFolder

    folder, source = OutputFolder(options.output, "spines", [options.source]), options.source
    folder.check(["surface.ply", "spines.csv", "dendrites.csv"])
    if Path(source).suffix.lower() not in MESH_SUFFIXES:
        source = open_image(source, options)
    elif any(getattr(options, name.replace("-", "_")) is not None for name in READING):
        raise SettingsError(f"{source}: is a mesh in µm; leave out the options for images")
    passed = method_options(options, "channel", "checkpoint")
    if options.axial_stretch is not None:
        settings = gpurecon.load_settings(gpurecon.spines.SpineSettings, options.config)
        passed["settings"] = replace(settings, axial_stretch=options.axial_stretch)
    dendrite = gpurecon.spines.extract_spines(source, **passed)
    table = dendrite.save(options.output, progress=not options.quiet)
    print(f"{folder.path / 'spines.csv'}: {len(table)} spines, {dendrite.density:.3g} per µm")
