"""Trace an image to one SWC file with every tree, and a picture beside it."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gpurecon
from gpurecon.cli.common.options import (
    FIELD,
    READING,
    add_output,
    add_shared,
    count,
    field_options,
    open_image,
)
from gpurecon.cli.common.printing import report_failures
from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import check_outputs

if TYPE_CHECKING:
    from gpurecon.io.batch_records import Outcome

# The endings of what is written beside an SWC file.
_BESIDE = (".png", ".trees.csv", ".review.csv", ".joins.csv")
_STOPS = ".stops.csv"  # only of a search from seeds
_POINTS = ("somas", "seeds")
_PLACES = {
    "limit": "open ends (--max-blocks)",
    "face": "faces of the image",
    "contact": "contacts with other trees",
}
_SUMMARY = "summary.csv"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="without --each, a folder holds slices")
    parser.add_argument("images", nargs="*", default=[], metavar="IMAGE", help="more, with --each")
    add_output(parser, "OUT.swc|DIR")
    parser.add_argument(
        "--each", action="store_true", help="trace many files, or those in a folder, into DIR"
    )
    parser.add_argument(
        "--input", choices=("image", "field", "mask"), default="image", help="what IMAGE holds"
    )
    parser.add_argument(
        "--somas",
        metavar="POINTS.csv",
        help="z, y, x of each soma, as roots; with --each, a folder of NAME.somas.csv",
    )
    parser.add_argument(
        "--seeds",
        metavar="POINTS.csv",
        help="trace only the neurons that start at these points; with --each, NAME.seeds.csv",
    )
    parser.add_argument(
        "--max-blocks",
        type=count,
        metavar="N",
        help="the most blocks to visit for one seed's neuron",
    )
    add_shared(parser, *FIELD, "scheduler", "work-dir")
    add_shared(parser, "config", "units", *READING, "seed")


def run(options: Namespace) -> int:
    from gpurecon.structures.tree_table import describe_kinds

    if options.each:
        return _run_each(options)
    output = Path(options.output)
    if options.images:
        raise SettingsError(f"{options.images[0]}: is a second image; add --each, or give one")
    if output.is_dir() or output.suffix.lower() != ".swc":
        raise InputError(f"{output}: the output is one SWC file; give a name that ends in .swc")
    points = {kind: getattr(options, kind) for kind in _POINTS}
    forest = _trace(options.image, output, points, options.work_dir, options)
    somas = f" ({forest.is_soma.sum()} with a soma)" if forest.is_soma.any() else ""
    cable = f"cable {forest.cable_length:.1f} {forest.units}"
    print(f"{output}: {len(forest.roots)} trees{somas}, {cable}")
    if len(forest):
        print(f"{output.with_suffix('.trees.csv')}: {describe_kinds(forest)}")
    if following := forest.provenance.get("following"):
        print(f"{output.with_suffix(_STOPS)}: {_describe_search(following)}")
    return 0


def _describe_search(following: dict[str, Any]) -> str:
    """Say how many blocks were visited, and why the search stopped where it did."""
    reasons = Counter(reason for _, reason, *_ in following["stops"])
    stops = [f"{reasons[reason]} {place}" for reason, place in _PLACES.items() if reasons[reason]]
    ending = f"stopped at {', '.join(stops)}" if stops else "every neurite was followed to its end"
    return f"{following['blocks']} blocks visited; {ending}"


def _trace(
    image: str, output: Path, points: dict[str, Any], work_dir: Any, options: Namespace
) -> Any:
    """Trace one image, save the result as ``output``, and return the forest."""
    check_outputs(
        [output, *map(output.with_suffix, (*_BESIDE, _STOPS))],
        [image, options.checkpoint, options.config, *points.values()],
    )
    forest = gpurecon.trace(
        open_image(image, options),
        input=options.input,
        **points,
        max_blocks=options.max_blocks,
        settings=options.config,
        units=options.units,
        seed=options.seed,
        work_dir=work_dir,
        **field_options(options),
    )
    forest.save(output)
    return forest


def _run_each(options: Namespace) -> int:
    """Trace a batch of images into one folder, and return the exit status."""
    from gpurecon.cli.common.batch import Batch, image_paths
    from gpurecon.io.images import source_of
    from gpurecon.io.output_folder import OutputFolder
    from gpurecon.network.checkpoint import load_network
    from gpurecon.runtime.provenance import provenance

    names = [options.image, *options.images]
    folder, paths = Path(options.output), image_paths(names)
    if folder.resolve() in {Path(name).resolve() for name in names}:
        raise InputError(f"{folder}: its pictures would be taken for images; choose another output")
    for kind in _POINTS:
        if (given := getattr(options, kind)) and not Path(given).is_dir():
            raise SettingsError(f"{given}: with --each, give a folder of NAME.{kind}.csv")
    output = OutputFolder(folder, "batch of tracings")
    output.check([_SUMMARY])
    # Faults that would spoil every image are found once, before any work.
    settings = gpurecon.load_settings(gpurecon.TraceSettings, options.config)
    if options.checkpoint:
        load_network(options.checkpoint)
    inputs = {path: [options.checkpoint, *_points_of(path, options).values()] for path in paths}
    batch = Batch.run(_trace_one, inputs, options)
    if batch.outcomes:
        summary = batch.table(_SUMMARY)
        record = provenance([source_of(name) or name for name in names], batch.devices, settings)
        output.save({_SUMMARY: summary}, "Tracings", batch.sections({"Images": summary}), record)
        print(f"{folder / _SUMMARY}: {summary['trees'].sum()} trees in {len(summary)} images")
    return report_failures(batch.failures)


def _points_of(path: Path, options: Namespace) -> dict[str, Path | None]:
    """Return an image's files of somas and of seeds, each None if there is none."""
    folders = {kind: getattr(options, kind) for kind in _POINTS}
    files = {kind: f and Path(f, f"{path.stem}.{kind}.csv") for kind, f in folders.items()}
    return {kind: file if file and file.exists() else None for kind, file in files.items()}


def _trace_one(path: Path, options: Namespace) -> Outcome:
    """Trace one image of a batch, and return its row of the summary and its thumbnail."""
    import pandas as pd

    from gpurecon.graphs.traversal import child_counts
    from gpurecon.io.batch_records import Outcome
    from gpurecon.io.output_folder import is_signed
    from gpurecon.plots.thumbnails import thumbnail
    from gpurecon.structures.tree_table import FIBRE, NEURON, PIECE, tree_kinds

    output = Path(options.output, f"{path.stem}.swc")
    if output.is_file() and not is_signed(output):
        raise InputError(
            f"{output}: is a tracing from elsewhere; move it, or choose another output"
        )
    work_dir = options.work_dir and Path(options.work_dir, path.stem)
    points = _points_of(path, options)
    if options.seeds and not points["seeds"]:  # without somas, the tracer finds them itself
        raise InputError(f"{path}: has no seeds; put {path.stem}.seeds.csv into {options.seeds}")
    forest = _trace(str(path), output, points, work_dir, options)
    kinds = tree_kinds(forest)
    row = {
        "trees": len(forest.roots),
        "somas": forest.is_soma.sum(),
        "cable_length": forest.cable_length,
        "branch_points": (child_counts(forest.parent)[~forest.is_soma] > 1).sum(),
        "units": forest.units,
        "neurons": (kinds == NEURON).sum(),
        "fibres": (kinds == FIBRE).sum(),
        "pieces": (kinds == PIECE).sum(),
        "piece_cable_length": forest.tree_lengths()[kinds == PIECE].sum(),
    }
    endings = [*_BESIDE, *[_STOPS] * ("following" in forest.provenance), ".swc"]
    files = [output.with_suffix(ending).name for ending in endings]
    picture = thumbnail(forest, forest.volume.channel(options.channel))
    return Outcome(files, {_SUMMARY: pd.DataFrame([row])}, picture)
