"""Sort the neurons of 2D cultures, and profile their signal."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import gpurecon
from gpurecon.cli.options import READING, add_output, add_shared, count, open_image
from gpurecon.cli.printing import report_failures
from gpurecon.errors import GpureconError, InputError
from gpurecon.io.atomic import check_outputs
from gpurecon.runtime.provenance import provenance

_SUFFIXES = (".tif", ".tiff", ".lsm", ".png", ".czi", ".lif", ".nd2", ".ims", ".zarr")
_OUTPUTS = ("mask.tif", "somas.tif", "neurons.tif", "neurons.swc", "profiles.csv", "neurons.csv")
_PASSED = ("channel", "dendrite", "axon", "signal", "units", "device")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="files, or folders of them")
    add_output(parser, "DIR")
    parser.add_argument("--dendrite", type=count, metavar="C", help="a marker such as MAP2")
    parser.add_argument("--axon", type=count, metavar="C", help="a marker of the initial segment")
    parser.add_argument("--signal", type=count, metavar="C", help="to measure there (--axon)")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--mask", metavar="FILE|DIR", help="in a folder, NAME.mask.tif for each")
    source.add_argument("--model", metavar="FILE", help="from cultures-fit; else the shipped one")
    parser.add_argument("--groups", metavar="TABLE.csv", help="image and group, to compare")
    parser.add_argument("--replicate", choices=("image", "neuron"), default="image", help="(image)")
    add_shared(parser, "channel", "device", "config", "units", *READING, "seed")


def run(options: Namespace) -> int:
    import pandas as pd

    from gpurecon.cultures.groups import read_groups
    from gpurecon.io.tables import write_table
    from gpurecon.plots.report import write_report
    from gpurecon.runtime.devices import resolve_device
    from gpurecon.runtime.progress import progress_bar

    folder, paths = Path(options.output), _images(options.images)
    check_outputs([folder / "neurons.csv", folder / "groups.csv"], [options.groups])
    # Faults that would spoil every image are found once, before any work.
    settings = gpurecon.load_settings(gpurecon.CultureSettings, options.config)
    model, device = (
        gpurecon.cultures.PixelClassifier.load(options.model),
        resolve_device(options.device),
    )
    if options.groups:
        read_groups(options.groups)
    tables, failures = [], []
    for path in progress_bar(paths, "cultures", not options.quiet):
        try:
            table = _trace(path, folder / path.stem, options, settings=settings, model=model)
            tables.append(table.assign(image=path.stem)[["image", *table]])
        except GpureconError as error:
            failures.append(str(error))
    if not tables:
        return report_failures(failures)
    neurons = pd.concat(tables, ignore_index=True)
    write_table(folder / "neurons.csv", neurons)
    sections: dict[str, Any] = {"Not traced": failures} if failures else {}
    if options.groups:
        unit = options.replicate
        tests, values = gpurecon.cultures.compare_groups(neurons, options.groups, unit=unit)
        write_table(folder / "groups.csv", tests)
        sections[f"Welch's t-tests, uncorrected; the unit of replication is the {unit}"] = tests
        sections["Groups"] = gpurecon.cultures.plot_groups(tests, values)
    sections["Neurons; each image's folder has its pictures"] = neurons
    write_report(folder, "Cultures", sections, provenance(options.images, device, settings))
    print(f"{folder / 'neurons.csv'}: {len(neurons)} neurons in {len(tables)} images")
    return report_failures(failures)


def _images(names: list[str]) -> list[Path]:
    from gpurecon.io.folders import files_in

    paths = []
    for path in map(Path, names):
        is_batch = path.is_dir() and path.suffix != ".zarr"
        found = files_in(path, _SUFFIXES) if is_batch else [path]
        paths += [p for p in found if not (is_batch and p.stem.endswith((".mask", ".somas")))]
    if not paths:
        raise InputError(f"{names[0]}: holds no image; check the path")
    stem, uses = Counter(path.stem for path in paths).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} images are named {stem}, and would share a folder; rename them")
    return paths


def _trace(path: Path, folder: Path, options: Namespace, **shared: Any) -> Any:
    from gpurecon.io.tables import write_table
    from gpurecon.plots.report import write_report

    mask = options.mask and Path(options.mask)
    mask = mask / f"{path.stem}.mask.tif" if mask and mask.is_dir() else mask
    *images, trees, profiles, table = outputs = [folder / name for name in _OUTPUTS]
    check_outputs(outputs, [path, mask])
    volume = open_image(str(path), options)
    culture = gpurecon.trace_culture(
        volume,
        mask=mask and gpurecon.read_volume(mask),
        **{name: getattr(options, name) for name in _PASSED},
        **shared,
    )
    record = {**culture.forest.provenance, "mask": options.mask, "model": options.model}
    for target, array in zip(images, (culture.mask, culture.somas, culture.labels), strict=True):
        gpurecon.write_volume(target, gpurecon.Volume(array, volume.voxel_size), provenance=record)
    culture.forest.write_swc(trees)
    write_table(profiles, culture.profiles)
    write_table(table, culture.table)
    neurons = culture.table if len(culture.table) else "No soma was found, so there is no neuron."
    write_report(
        folder, path.name, {"Neurons": neurons, "Pictures": gpurecon.plot_culture(culture)}, record
    )
    return culture.table
