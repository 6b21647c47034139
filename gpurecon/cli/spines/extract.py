"""Cut the spines from a stack or a surface mesh, and measure them."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import READING, add_output, add_shared, open_image
from gpurecon.errors import SettingsError
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="IMAGE|MESH")
    add_output(parser, "DIR")
    add_shared(parser, "channel", "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> None:
    from gpurecon import spines
    from gpurecon.io.meshes import MESH_SUFFIXES
    from gpurecon.io.tables import write_table
    from gpurecon.plots.report import write_report

    folder, volume = Path(options.output), None
    earlier = sorted(folder.glob("spines/spine_[0-9][0-9][0-9][0-9]*.ply"))
    outputs = [folder / "surface.ply", folder / "spines.csv", *earlier]
    check_outputs(outputs, [options.source, options.config])
    if Path(options.source).suffix.lower() not in MESH_SUFFIXES:
        volume = open_image(options.source, options)
    elif options.units == "voxel" or any(
        getattr(options, name.replace("-", "_")) is not None for name in READING
    ):
        raise SettingsError(f"{options.source}: is a mesh in µm; leave out the options for images")
    dendrite = spines.extract_spines(
        volume or options.source,
        settings=options.config,
        channel=options.channel,
        device=options.device,
    )
    table = dendrite.table(device=options.device, seed=options.seed, progress=not options.quiet)
    if volume is not None and options.units == "voxel":
        table[["z", "y", "x"]] /= volume.full_voxel_size
    gpurecon.write_mesh(folder / "surface.ply", dendrite.surface)
    for name, mesh in zip(table["file"], dendrite.meshes(), strict=True):
        gpurecon.write_mesh(folder / name, mesh)
    write_table(folder / "spines.csv", table)
    for path in set(earlier) - {folder / name for name in table["file"]}:
        path.unlink()
    summary = {
        "spines": len(table),
        "shaft_length_um": dendrite.length,
        "spines_per_um": dendrite.density,
    }
    sections = {
        "Summary": summary,
        "Dendrites": spines.plot_dendrite(dendrite, volume, channel=options.channel),
        "Spines": table.loc[:, :"head_width"],
    }
    record = {
        **dendrite.provenance,
        "units": options.units or "um",
        "seed": options.seed,
        **summary,
    }
    write_report(folder, "Dendritic spines", sections, record)
    print(f"{folder / 'spines.csv'}: {len(table)} spines, {dendrite.density:.3g} per µm")
