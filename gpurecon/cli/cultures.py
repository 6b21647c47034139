"""Sort the neurons of 2D cultures, and profile their signal."""

from __future__ import annotations

import logging
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import gpurecon
from gpurecon.cli.options import READING, add_output, add_shared, count, method_options, open_image
from gpurecon.cli.printing import report_failures
from gpurecon.errors import GpureconError, InputError
from gpurecon.io.folders import batch_files, some_names
from gpurecon.runtime.provenance import provenance

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="files, or folders of them")
    add_output(parser, "DIR")
    parser.add_argument("--dendrite", type=count, metavar="C", help="a marker such as MAP2")
    parser.add_argument("--axon", type=count, metavar="C", help="a marker of the initial segment")
    parser.add_argument("--signal", type=count, metavar="C", help="to measure there (--axon)")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--mask", metavar="FILE|DIR", help="in a folder, NAME.mask.tif for each")
    source.add_argument("--model", metavar="FILE", help="from cultures-fit; else the shipped one")
    parser.add_argument("--axons", metavar="FILE|DIR", help="a point on each; NAME.axons.csv")
    parser.add_argument("--groups", metavar="TABLE.csv", help="image and group, to compare")
    parser.add_argument("--replicate", choices=("image", "neuron"), default="image", help="(image)")
    add_shared(parser, "channel", "polarity", "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> int:
    import pandas as pd

    from gpurecon.cultures.groups import read_groups
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.runtime.devices import resolve_device
    from gpurecon.runtime.progress import progress_bar

    folder, paths = Path(options.output), _images(options.images)
    output = OutputFolder(folder, "batch of cultures", [options.groups], ["groups.csv"])
    output.check(["neurons.csv", "groups.csv"])
    # Faults that would spoil every image are found once, before any work.
    settings = gpurecon.load_settings(gpurecon.CultureSettings, options.config)
    gpurecon.cultures.PixelClassifier.load(options.model)
    device = resolve_device(options.device)
    if options.groups:
        read_groups(options.groups)
    others = {report.parent.name for report in folder.glob("*/run.json")} - {p.stem for p in paths}
    if others:
        logger.warning(
            "%s: %s: from an earlier run, and not in this one's tables",
            folder,
            some_names(sorted(others)),
        )
    tables, failures = [], []
    for path in progress_bar(paths, "cultures", not options.quiet):
        try:
            table = _trace(path, folder / path.stem, options)
            tables.append(table.assign(image=path.stem)[["image", *table]])
        except GpureconError as error:
            failures.append(str(error))
    if not tables:
        return report_failures(failures)
    neurons = pd.concat(tables, ignore_index=True)
    files = {"neurons.csv": neurons}
    sections: dict[str, Any] = {"Not traced": failures} if failures else {}
    if options.groups:
        unit = options.replicate
        tests, values = gpurecon.cultures.compare_groups(neurons, options.groups, unit=unit)
        files["groups.csv"] = tests
        sections[f"Welch's t-tests, uncorrected; the unit of replication is the {unit}"] = tests
        sections["Groups"] = gpurecon.cultures.plot_groups(tests, values)
    sections["Neurons; each image's folder has its pictures"] = neurons
    output.save(files, "Cultures", sections, provenance(options.images, device, settings))
    print(f"{folder / 'neurons.csv'}: {len(neurons)} neurons in {len(tables)} images")
    return report_failures(failures)


def _images(names: list[str]) -> list[Path]:
    from gpurecon.io.images import IMAGE_SUFFIXES

    paths = []
    for path in map(Path, names):
        is_batch = path.is_dir() and path.suffix.lower() not in IMAGE_SUFFIXES
        found = batch_files(path, IMAGE_SUFFIXES) if is_batch else [path]
        paths += [p for p in found if not (is_batch and p.stem.endswith((".mask", ".somas")))]
    if not paths:
        raise InputError(f"{names[0]}: holds no image; check the path")
    stem, uses = Counter(path.stem for path in paths).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} images are named {stem}, and would share a folder; rename them")
    return paths


def _trace(path: Path, folder: Path, options: Namespace) -> Any:
    from gpurecon.cultures.pipeline import FILES
    from gpurecon.io.output_folder import OutputFolder

    mask = options.mask and Path(options.mask)
    mask = mask / f"{path.stem}.mask.tif" if mask and mask.is_dir() else mask
    axons = options.axons and Path(options.axons)
    if axons and axons.is_dir():  # an image may have none
        axons = next(filter(Path.exists, [axons / f"{path.stem}.axons.csv"]), None)
    output = OutputFolder(folder, "cultures", [path, mask], FILES)
    output.check(FILES)
    passed = method_options(options, "channel", "dendrite", "axon", "signal", "model")
    passed["progress"] = False  # the batch has its own bar
    try:
        volume = open_image(str(path), options)
        culture = gpurecon.trace_culture(volume, mask=mask, axons=axons, **passed)
    except GpureconError:
        output.clear()
        raise
    culture.save(folder)
    return culture.table
