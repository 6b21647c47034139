"""Sort the neurons of 2D cultures, and profile their signal."""

from __future__ import annotations

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from gpurecon.cli.common.printing import report_failures
from gpurecon.errors import GpureconError, InputError
from gpurecon.io.folders import some_names
from gpurecon.runtime.provenance import provenance

if TYPE_CHECKING:
    from gpurecon.io.batch_records import Outcome

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="files, or folders of them")
    add_output(parser, "DIR")
    parser.add_argument("--dendrite", type=count, metavar="C", help="a marker such as MAP2")
    parser.add_argument("--axon", type=count, metavar="C", help="a marker of the initial segment")
    parser.add_argument("--signal", type=count, metavar="C", help="to measure there (--axon)")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--mask", metavar="FILE|DIR", help="in a folder, NAME.mask.tif for each")
    source.add_argument("--model", metavar="FILE", help="a pixel classifier from cultures-fit")
    parser.add_argument("--axons", metavar="FILE|DIR", help="a point on each; NAME.axons.csv")
    parser.add_argument("--groups", metavar="TABLE.csv", help="image and group, to compare")
    replicates = ("image", "neuron", "animal")
    parser.add_argument("--replicate", choices=replicates, default="image", help="(image)")
    add_shared(parser, "channel", "polarity", "device", "config", "units", *READING, "seed")
    add_shared(parser, "workers", "checkpoint")


def run(options: Namespace) -> int:
    from gpurecon.cli.common.batch import Batch, image_paths
    from gpurecon.cultures.groups import compare_neurons, read_groups
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.network.checkpoint import checkpoint_for

    folder, paths = Path(options.output), image_paths(options.images)
    output = OutputFolder(folder, "batch of cultures", [options.groups], ["groups.csv"])
    output.check(["neurons.csv", "summary.csv", "groups.csv"])
    # Faults that would spoil every image are found once, before any work.
    settings = gpurecon.load_settings(gpurecon.CultureSettings, options.config)
    gpurecon.cultures.PixelClassifier.load(options.model)
    checkpoint_for("planes", options.checkpoint)
    listed = read_groups(options.groups, options.replicate) if options.groups else None
    earlier_results = {record.parent.name for record in folder.glob("*/run.json")}
    if others := earlier_results - {path.stem for path in paths}:
        logger.warning(
            "%s: %s: from an earlier run, and not in this one's tables",
            folder,
            some_names(sorted(others)),
        )
    inputs = {
        path: [options.model, options.checkpoint, *_mask_and_axons(path, options)] for path in paths
    }
    batch = Batch.run(_trace, inputs, options)
    if not batch.outcomes:
        return report_failures(batch.failures)
    files: dict[str, Any] = {name: batch.table(name) for name in ("neurons.csv", "summary.csv")}
    neurons = files["neurons.csv"]
    sections: dict[str, Any] = {}
    failures = list(batch.failures)
    if listed is not None:
        try:
            comparison = compare_neurons(neurons, listed, options.replicate)
        except InputError as error:  # the tables of the traced images are still saved
            failures.append(str(error))
            sections["Groups not compared"] = str(error)
        else:
            files |= {"groups.csv": comparison.tests, **comparison.figure_files()}
            sections |= comparison.report_sections()
    sections |= {"Images": files["summary.csv"], "Neurons": neurons}
    record = provenance(options.images, batch.devices, settings)
    output.save(files, "Cultures", batch.sections(sections), record)
    print(f"{folder / 'neurons.csv'}: {len(neurons)} neurons in {len(batch.outcomes)} images")
    return report_failures(failures)


def _mask_and_axons(path: Path, options: Namespace) -> tuple[Path | None, Path | None]:
    """Return the files that ``--mask`` and ``--axons`` give for the image at ``path``."""
    mask = options.mask and Path(options.mask)
    mask = mask / f"{path.stem}.mask.tif" if mask and mask.is_dir() else mask
    axons = options.axons and Path(options.axons)
    if axons and axons.is_dir():
        file = axons / f"{path.stem}.axons.csv"
        axons = file if file.exists() else None  # an image may have none
    return mask, axons


def _trace(path: Path, options: Namespace) -> Outcome:
    """Trace one image of the batch, and save its result in a folder of its own."""
    import pandas as pd

    from gpurecon.cultures.result import FILES
    from gpurecon.io.batch_records import Outcome
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.plots.thumbnails import thumbnail

    folder = Path(options.output, path.stem)
    mask, axons = _mask_and_axons(path, options)
    output = OutputFolder(folder, "cultures", [path, mask], FILES)
    output.check(FILES)
    passed = method_options(options, "channel", "dendrite", "axon", "signal", "model", "checkpoint")
    try:
        volume = open_image(str(path), options)
        culture = gpurecon.trace_culture(
            volume, mask=same_part(mask, volume), axons=axons, **passed
        )
    except GpureconError:
        output.clear()
        raise
    culture.save(folder)
    files = [f"{path.stem}/{name}" for name in ("report.html", *FILES)]
    tables = {"neurons.csv": culture.table, "summary.csv": pd.DataFrame([culture.summary])}
    return Outcome(files, tables, thumbnail(culture.forest, culture.light[None]))
