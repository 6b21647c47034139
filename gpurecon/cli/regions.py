"""Measure each neuron's axon length and terminals by brain region and hemisphere."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared, count
from gpurecon.cli.common.printing import report_failures
from gpurecon.errors import InputError
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tracings", nargs="+", metavar="SWC", help="files, or folders of them")
    add_output(parser, "DIR")
    parser.add_argument(
        "--atlas",
        required=True,
        help="an installed BrainGlobe atlas, by name or folder, or an annotation volume",
    )
    parser.add_argument(
        "--structures", metavar="CSV", help="the regions of an annotation volume: id, acronym, ..."
    )
    parser.add_argument(
        "--registration", metavar="DIR", help="brainreg's output for the image that was traced"
    )
    parser.add_argument(
        "--depth", type=count, default=5, metavar="N", help="in the ontology, for the matrix (5)"
    )
    parser.add_argument(
        "--orientation",
        metavar="XYZ",
        help="the sides at which the SWC's x, y and z start, such as asl for anterior, superior "
        "and left (default: as in the atlas)",
    )
    add_shared(parser, "voxel-size")
    parser.add_argument(
        "--atlas-orientation",
        metavar="XYZ",
        help="the same for an annotation volume (default: asl, or asr with --registration)",
    )
    parser.add_argument(
        "--atlas-voxel-size",
        type=float,
        nargs=3,
        metavar=("Z", "Y", "X"),
        help="of an annotation volume in µm, in place of the file's",
    )


def run(options: Namespace) -> int:
    from gpurecon.morphometry.regions.orientation import BRAINGLOBE

    table = Path(options.output, "regions.csv")
    check_outputs([table], [*options.tracings, options.atlas, options.structures])
    is_brainregs_volume = options.registration is not None and options.structures is not None
    atlas = gpurecon.read_atlas(
        options.atlas,
        structures=options.structures,
        atlas_voxel_size=options.atlas_voxel_size,
        atlas_orientation=options.atlas_orientation
        or (BRAINGLOBE if is_brainregs_volume else None),
    )
    names = ("registration", "orientation", "voxel_size", "depth")
    chosen = {name: getattr(options, name) for name in names}
    result = gpurecon.measure_regions(options.tracings, atlas, progress=not options.quiet, **chosen)
    if not result.forests:
        if not result.failures:
            raise InputError(f"{options.tracings[0]}: holds no SWC file; check the path")
        return report_failures(result.failures)
    result.save(options.output)
    print(f"{table}: {result.describe()}")
    return report_failures(result.failures)
