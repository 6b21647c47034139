"""Segment nuclei in 3D, and count the cells of each type."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import READING, add_output, add_shared, count, open_image
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    add_output(parser, "DIR")
    parser.add_argument("--nuclear", "--channel", type=count, metavar="C", help="such as DAPI")
    parser.add_argument("--neuronal", type=count, metavar="C", help="such as NeuN")
    parser.add_argument("--vessel", type=count, metavar="C", help="such as RECA-1")
    parser.add_argument("--labels", metavar="LABELS.tif", help="type these, from another tool")
    parser.add_argument("--diameter", type=float, help="in µm, or voxels if their size is unknown")
    parser.add_argument(
        "--frame", type=count, nargs=6, metavar="N", help="Z0 Z1 Y0 Y1 X0 X1 voxels"
    )
    parser.add_argument("--bands", type=count, default=5, help="depth bands for densities (5)")
    parser.add_argument("--depth-axis", choices=("z", "y", "x"), default="z", help="of the bands")
    parser.add_argument("--regions", metavar="LABELS.tif", help="densities in these, not in bands")
    add_shared(parser, "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> None:
    from gpurecon.io.tables import write_table
    from gpurecon.plots.report import write_report

    names = ("labels.tif", "vessels.tif", "nuclei.csv", "densities.csv")
    labels, vessels, table, densities = paths = [Path(options.output, name) for name in names]
    keeps_labels = options.labels is not None and Path(options.labels).resolve() == labels.resolve()
    check_outputs(paths[keeps_labels:], [options.image, options.labels, options.regions])
    volume = open_image(options.image, options)
    regions = options.regions and gpurecon.read_volume(options.regions)
    settings = gpurecon.load_settings(gpurecon.NucleiSettings, options.config)
    found = gpurecon.count_nuclei(
        volume,
        labels=options.labels and gpurecon.read_volume(options.labels),
        frame=options.frame and list(zip(options.frame[::2], options.frame[1::2], strict=True)),
        settings=replace(settings, diameter=options.diameter or settings.diameter),
        progress=not options.quiet,
        **{n: getattr(options, n) for n in ("nuclear", "neuronal", "vessel", "units", "device")},
    )
    record = {**found.provenance, "labels": options.labels, "regions": options.regions}
    for path, array in ((labels, None if keeps_labels else found.labels), (vessels, found.vessels)):
        if array is not None:
            gpurecon.write_volume(
                path, gpurecon.Volume(array, volume.voxel_size), provenance=record
            )
    write_table(table, found.table)
    counts = found.densities(bands=options.bands, axis=options.depth_axis, regions=regions)
    write_table(densities, counts)
    sections = {
        "Outlines": gpurecon.plot_nuclei(found, volume),
        f"Densities per {'mm³' if found.units == 'um' else 'million voxels'}": counts,
        "Nuclei": found.table,
    }
    write_report(options.output, "Nuclei", sections, record)
    print(
        f"{table}: {len(found.table)} nuclei, {found.table['counted'].sum()} in the counting frame"
    )
