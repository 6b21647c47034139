"""Segment and separate the neurons in tissue, with no training."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import READING, add_output, add_shared, open_image
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    add_output(parser, "DIR")
    parser.add_argument("--somas", metavar="LABELS.tif|POINTS.csv", help="else they are found")
    parser.add_argument("--cores", action="store_true", help="each large piece is a neuron")
    parser.add_argument(
        "--mask", metavar="MASK.tif", help="use this mask, such as an earlier run's"
    )
    add_shared(parser, "channel", "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> None:
    from gpurecon.io.tables import write_table
    from gpurecon.plots.report import write_report

    names = ("mask.tif", "neurons.tif", "neurons.swc", "neurons.csv")
    mask, labels, trees, table = (Path(options.output, name) for name in names)
    keeps_mask = options.mask is not None and Path(options.mask).resolve() == mask.resolve()
    inputs = [options.image, options.somas, options.mask, options.config]
    check_outputs([labels, trees, table] + [mask] * (not keeps_mask), inputs)
    volume = open_image(options.image, options)
    tissue = gpurecon.segment(
        volume,
        mask=options.mask and gpurecon.read_volume(options.mask),
        settings=options.config,
        progress=not options.quiet,
        **{
            n: getattr(options, n) for n in ("somas", "cores", "channel", "units", "device", "seed")
        },
    )
    record = {**tissue.forest.provenance, "somas": options.somas, "mask": options.mask}
    for path, array in [(labels, tissue.labels)] + [(mask, tissue.mask)] * (not keeps_mask):
        gpurecon.write_volume(path, gpurecon.Volume(array, volume.voxel_size), provenance=record)
    tissue.forest.write_swc(trees)
    write_table(table, tissue.table)
    sections = {
        "Segmentation": gpurecon.plot_tissue(tissue, volume, channel=options.channel),
        "Neurons": tissue.table,
        "Classes": tissue.segmentation.class_table(),
    }
    write_report(options.output, "Neurons in tissue", sections, record)
    print(f"{table}: {len(tissue.table)} neurons")
