"""Pull neurons out of tracings, each as its own SWC file."""

from __future__ import annotations

import logging
import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared, count
from gpurecon.errors import InputError

if TYPE_CHECKING:
    from gpurecon.structures.forest import Forest

logger = logging.getLogger(__name__)

_FAR = 20  # in µm or voxels: about a soma's width, and more than a click misses by


def _length(text: str) -> float:
    """Parse a finite number above 0."""
    try:
        length = float(text)
    except ValueError:
        length = math.nan
    if not 0 < length < math.inf:
        raise ArgumentTypeError(f"expected a length above 0, not '{text}'")
    return length


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tracing", metavar="TRACED.swc", help="a tracing, or a folder of them")
    parser.add_argument("more", nargs="*", default=[], metavar="MORE.swc")
    add_output(parser, "DIR")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--longest", type=count, metavar="N", help="the N with the most cable")
    which.add_argument(
        "--at",
        type=float,
        nargs=3,
        action="append",
        metavar=("Z", "Y", "X"),
        help="the one nearest to this point, in the tracing's units; may be repeated",
    )
    parser.add_argument(
        "--join", action="store_true", help="first join roots to the nodes that they lie on"
    )
    parser.add_argument(
        "--prune", type=_length, metavar="LENGTH", help="remove shorter terminal branches"
    )
    parser.add_argument(
        "--resample", type=_length, metavar="STEP", help="space nodes evenly, at most so far apart"
    )
    parser.add_argument(
        "--three-point-soma", action="store_true", help="write the soma as NeuroMorpho.Org does"
    )
    add_shared(parser, "time")


def run(options: Namespace) -> None:
    from gpurecon.io.folders import batch_files, some_names
    from gpurecon.io.tracings.neuron_files import name_prefixes
    from gpurecon.io.tracings.swc import TRACING_SUFFIXES

    if not all(math.isfinite(value) for point in options.at or [] for value in point):
        raise InputError("--at takes three finite numbers")
    given = [options.tracing, *options.more]
    if len(given) == 1 and not Path(options.tracing).is_dir():
        _extract(Path(options.tracing), "", given, options)
        return
    files = list(dict.fromkeys(f for path in given for f in batch_files(path, TRACING_SUFFIXES)))
    if not files:
        raise InputError(f"{options.tracing}: holds no tracings; check the path")
    failed = []
    for file, prefix in zip(files, name_prefixes(files), strict=True):
        try:
            _extract(file, prefix, list(map(str, files)), options)
        except InputError as error:
            logger.warning("%s", error)
            failed.append(file.name)
    if failed:
        raise InputError(f"{len(failed)} of {len(files)} tracings failed: {some_names(failed)}")


def _extract(file: Path, prefix: str, inputs: list[str], options: Namespace) -> None:
    """Write the chosen neurons of one tracing, and print a line for each."""
    from gpurecon.io.tracings.conventions import join_touching_roots
    from gpurecon.io.tracings.neuron_files import write_neurons
    from gpurecon.io.tracings.swc import read_tracing

    if options.join:
        forest = join_touching_roots(read_tracing(file, options.time))
    else:
        forest = gpurecon.read_swc(file, time=options.time)
    if options.at and len(forest):
        trees = [forest.tree_at(point) for point in options.at]
        notes = [_distance_note(file, *pair) for pair in zip(trees, options.at, strict=True)]
    else:
        trees = forest.longest_trees(options.longest or 0)
        notes = [""] * len(trees)
    if not len(forest):
        logger.warning("%s: holds no trees", file)
    trees = [_standardised(file, tree, options) for tree in trees]
    paths = write_neurons(options.output, trees, inputs, prefix)
    for path, tree, note in zip(paths, trees, notes, strict=True):
        print(f"{path}: cable {tree.cable_length:.1f}{note}")


def _distance_note(file: Path, tree: Forest, point: list[float]) -> str:
    """Return the words that say how far a tree is from its point, and warn if that is far."""
    distance = tree.edge_distances(point).min()
    units = {"um": "µm", "voxel": "voxels", None: "units"}[tree.units]
    if distance > _FAR:
        logger.warning(
            "%s: the nearest tree is %.1f %s away from %s; --at takes Z Y X in the tracing's units",
            file,
            distance,
            units,
            " ".join(f"{value:g}" for value in point),
        )
    return f", at a distance of {distance:.1f} {units} from the point"


def _standardised(file: Path, tree: Forest, options: Namespace) -> Forest:
    """Prune, resample and rewrite the soma as the options say, and record that in the header."""
    from gpurecon.io.tracings.standardise import prune_twigs, resample, with_three_point_soma

    steps = {name: getattr(options, name) for name in ("prune", "resample", "three_point_soma")}
    if not any(steps.values()):
        return tree
    tree = tree.rooted_at_somas()
    if options.prune:
        tree = prune_twigs(tree, options.prune)
    if options.resample:
        tree = resample(tree, options.resample)
    if options.three_point_soma and tree.is_soma.any():
        tree = with_three_point_soma(tree)
    elif options.three_point_soma:
        logger.warning("%s: a chosen tree has no soma, and is written without one", file)
    return replace(tree, provenance={**tree.provenance, "extract": steps})
