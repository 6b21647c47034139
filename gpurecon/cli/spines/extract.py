"""Cut the spines from a stack, a plane or a surface mesh, and measure them."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gpurecon
from gpurecon.cli.common.options import (
    READING,
    add_output,
    add_shared,
    method_options,
    open_image,
)
from gpurecon.cli.common.printing import report_failures
from gpurecon.errors import GpureconError, InputError, SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from gpurecon.io.batch_records import Outcome
    from gpurecon.spines import Dendrite, SpineSettings

_BATCH_TABLES = ("spines.csv", "dendrites.csv", "summary.csv")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="IMAGE|MESH", help="without --each, a folder holds slices"
    )
    parser.add_argument("images", nargs="*", default=[], metavar="IMAGE", help="more, with --each")
    add_output(parser, "DIR")
    parser.add_argument(
        "--each", action="store_true", help="take many files, or the images in a folder"
    )
    parser.add_argument(
        "--groups", metavar="GROUPS.csv", help="with --each: file, group and optionally animal"
    )
    parser.add_argument(
        "--all-chords", action="store_true", help="also of heads that are not resolved; slow"
    )
    parser.add_argument(
        "--axial-stretch", type=float, metavar="F", help="how far a mesh is drawn out along z"
    )
    add_shared(parser, "checkpoint", "workers")
    add_shared(parser, "channel", "polarity", "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> int:
    if options.each:
        return _run_each(options)
    if options.images:
        raise SettingsError(f"{options.images[0]}: is a second image; add --each, or give one")
    if options.groups or options.workers is not None:
        raise SettingsError("--groups and --workers are for many images; add --each")
    dendrite, table = _extract(options.source, Path(options.output), options)
    print(
        f"{Path(options.output, 'spines.csv')}: {len(table)} spines, {dendrite.density:.3g} per µm"
    )
    return 0


def _settings(options: Namespace) -> SpineSettings:
    settings = gpurecon.load_settings(gpurecon.spines.SpineSettings, options.config)
    if options.axial_stretch is None:
        return settings
    return replace(settings, axial_stretch=options.axial_stretch)


def _extract(path: str, folder: Path, options: Namespace) -> tuple[Dendrite, pd.DataFrame]:
    """Find the spines in one file, save them in ``folder``, and return them with their table."""
    from gpurecon.io.meshes import MESH_SUFFIXES
    from gpurecon.io.output_folder import OutputFolder

    output = OutputFolder(folder, "spines", [path])
    output.check(["surface.ply", "spines.csv", "dendrites.csv", "labels.tif"])
    source: Any = path
    if Path(path).suffix.lower() not in MESH_SUFFIXES:
        source = open_image(path, options)
    elif any(getattr(options, name.replace("-", "_")) is not None for name in READING):
        raise SettingsError(f"{path}: is a mesh in µm; leave out the options for images")
    passed = method_options(options, "channel", "checkpoint")
    passed["settings"] = _settings(options)
    dendrite = gpurecon.spines.extract_spines(source, **passed)
    table = dendrite.save(folder, all_chords=options.all_chords, progress=not options.quiet)
    return dendrite, table


def _run_each(options: Namespace) -> int:
    """Extract a batch of images, each into a folder of its own, and return the exit status."""
    from gpurecon.cli.common.batch import Batch, image_paths
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.morphometry.groups.membership import GroupTable
    from gpurecon.network.checkpoint import checkpoint_for
    from gpurecon.plots.units import with_units
    from gpurecon.runtime.provenance import provenance
    from gpurecon.spines.summary import compare_images

    names = [options.source, *options.images]
    folder, paths = Path(options.output), image_paths(names)
    output = OutputFolder(folder, "batch of spines", [options.groups])
    output.check([*_BATCH_TABLES, "tests.csv", "group_means.csv"])
    # Faults that would spoil every image, or the comparison, are found once, before any work.
    settings = _settings(options)
    checkpoint_for("spines", options.checkpoint)
    if options.groups:
        GroupTable.read(options.groups).assign([str(path) for path in paths])
    batch = Batch.run(_extract_one, {path: [options.checkpoint] for path in paths}, options)
    if not batch.outcomes:
        return report_failures(batch.failures)

    files: dict[str, Any] = {name: batch.table(name) for name in _BATCH_TABLES}
    summary, failures = files["summary.csv"], list(batch.failures)
    sections: dict[str, Any] = {}
    if options.groups:
        try:
            comparison = compare_images(summary, options.groups)
        except InputError as error:  # the tables are still saved
            failures.append(str(error))
            sections["Groups not compared"] = str(error)
        else:
            files |= comparison.files()
            sections |= comparison.report_sections()
    sections["Images"] = with_units(summary.drop(columns="file"), "um")
    sections["Dendrites"] = with_units(files["dendrites.csv"], "um", positions=options.units)
    sections = batch.sections(sections, failures_title="Failed")
    output.save(files, "Dendritic spines", sections, provenance(names, batch.devices, settings))
    print(f"{folder / 'spines.csv'}: {summary['spines'].sum()} spines in {len(summary)} images")
    if "tests.csv" in files:
        print(f"{folder / 'tests.csv'}: {sections['Groups']}")
    return report_failures(failures)


def _extract_one(path: Path, options: Namespace) -> Outcome:
    """Extract one image of a batch, and return its rows of the batch's tables."""
    import pandas as pd

    from gpurecon.io.batch_records import Outcome
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.plots.spines import dendrite_thumbnail
    from gpurecon.spines.summary import image_summary

    folder = Path(options.output, path.stem)
    try:
        dendrite, spines = _extract(str(path), folder, options)
    except GpureconError:
        OutputFolder(folder, "spines", [path]).clear()
        raise
    dendrites = dendrite.densities()
    kind = "mesh" if dendrite.volume is None else "plane" if dendrite.is_plane else "stack"
    summary = pd.DataFrame([{"file": str(path), "kind": kind, **image_summary(spines, dendrites)}])

    meshes = [file and f"{path.stem}/{file}" for file in spines["file"]]
    # A batch's records are JSON, in which a missing flag is None.
    flags = spines.select_dtypes("boolean").astype(object)
    spines = spines.assign(file=meshes, **flags.where(flags.notna(), None))
    names = ("report.html", "spines.csv", "dendrites.csv", "labels.tif", "surface.ply")
    files = [f"{path.stem}/{name}" for name in names if (folder / name).is_file()]
    tables = dict(zip(_BATCH_TABLES, (spines, dendrites, summary), strict=True))
    return Outcome([*files, *filter(None, meshes)], tables, dendrite_thumbnail(dendrite))
