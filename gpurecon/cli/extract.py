"""Pull neurons out of tracings, as SWC files or as skeletons for Neuroglancer."""

from __future__ import annotations

import logging
import math
import threading
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared, count
from gpurecon.errors import InputError, SettingsError

if TYPE_CHECKING:
    from gpurecon.structures.forest import Forest

logger = logging.getLogger(__name__)

_FAR = 20  # in µm or voxels: about a soma's width, and more than a click misses by
_USUAL_URL = "http://127.0.0.1:9000"  # that of the file server in Neuroglancer's repository
_FOR_VIEWER = ("image", "url", "serve", "channel", "voxel_size", "axes", "scene", "units")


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
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--longest", type=count, metavar="N", help="the N with the most cable (default: all)"
    )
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
    parser.add_argument("--format", choices=("swc", "precomputed"), default="swc", help="(swc)")
    viewer = parser.add_argument_group("with --format precomputed")
    viewer.add_argument("--image", help="to show behind them (default: the one that was traced)")
    viewer.add_argument("--url", help=f"at which DIR will be served (default: {_USUAL_URL})")
    viewer.add_argument(
        "--serve", action="store_true", default=None, help="serve a viewer here, until Ctrl-C"
    )
    add_shared(viewer, "channel", "voxel-size", "axes", "scene")
    viewer.add_argument(
        "--units", choices=("um", "voxel"), help="of a tracing that does not say (um)"
    )


def run(options: Namespace) -> None:
    from gpurecon.io.tracings.neuron_files import write_neurons

    if not all(math.isfinite(value) for point in options.at or [] for value in point):
        raise InputError("--at takes three finite numbers")
    files, prefixes = _files_and_prefixes([options.tracing, *options.more])
    if options.format == "precomputed":
        _write_for_viewer(files, prefixes, options)
        return
    if given := [name for name in _FOR_VIEWER if getattr(options, name) is not None]:
        raise SettingsError(f'`{given[0]}` applies only to `format="precomputed"`')
    failed: list[str] = []
    for file, prefix in zip(files, prefixes, strict=True):
        with _failure_noted(file, failed if prefix else None):
            trees, notes = _chosen_trees(file, options)
            paths = write_neurons(options.output, trees, files, prefix)
            for path, tree, note in zip(paths, trees, notes, strict=True):
                print(f"{path}: cable {tree.cable_length:.1f}{note}")
    _report(failed, files)


def _files_and_prefixes(given: list[str]) -> tuple[list[Path], list[str]]:
    """Return the tracings, and how their neurons' names start. For one file alone, that is ""."""
    from gpurecon.io.folders import batch_files
    from gpurecon.io.tracings.neuron_files import name_prefixes
    from gpurecon.io.tracings.swc import TRACING_SUFFIXES

    if len(given) == 1 and not Path(given[0]).is_dir():
        return [Path(given[0])], [""]
    files = list(dict.fromkeys(f for path in given for f in batch_files(path, TRACING_SUFFIXES)))
    if not files:
        raise InputError(f"{given[0]}: holds no tracings; check the path")
    return files, name_prefixes(files)


@contextmanager
def _failure_noted(file: Path, failed: list[str] | None) -> Iterator[None]:
    """In a batch, which has a list of the ``failed``, a faulty file does not stop the others."""
    try:
        yield
    except InputError as error:
        if failed is None:
            raise
        logger.warning("%s", error)
        failed.append(file.name)


def _report(failed: list[str], files: list[Path]) -> None:
    from gpurecon.io.folders import some_names

    if failed:
        raise InputError(f"{len(failed)} of {len(files)} tracings failed: {some_names(failed)}")


def _write_for_viewer(files: list[Path], prefixes: list[str], options: Namespace) -> None:
    """Write the chosen neurons of all tracings as one set of skeletons, and serve it if asked."""
    from gpurecon.io.formats.stores.urls import is_url, without_secrets
    from gpurecon.io.viewer import folder, serving

    url = options.url or _USUAL_URL
    if not is_url(url) or url != without_secrets(url):
        raise SettingsError("`url` must be an http(s), s3 or gs URL without a password or a query")
    if options.serve:
        serving.neuroglancer_package()
    chosen, labels, failed = list["Forest"](), list[str](), list[str]()
    for file, prefix in zip(files, prefixes, strict=True):
        with _failure_noted(file, failed if prefix else None):
            trees = _chosen_trees(file, options)[0]
            chosen += [replace(tree, units=tree.units or options.units) for tree in trees]
            labels += [f"{prefix}neuron_{number + 1:04d}" for number in range(len(trees))]
    if len(failed) == len(files):  # an earlier result stays as it is
        _report(failed, files)

    reading = {name: getattr(options, name) for name in ("voxel_size", "axes", "scene", "time")}
    backdrop = folder.backdrop_of(chosen, options.image, options.channel, **reading)
    placed = [folder.in_micrometres(tree, backdrop, options.voxel_size) for tree in chosen]
    names = list(map(str, files))
    has_image = folder.write_viewer_folder(options.output, placed, labels, backdrop, url, names)
    print(
        f"{Path(options.output, folder.STATE_FILE)}: {len(placed)} neurons, to be served at {url}"
    )
    if options.serve:
        with serving.served_viewer(Path(options.output), placed, backdrop) as viewer:
            print(viewer.get_viewer_url(), flush=True)
            with suppress(KeyboardInterrupt):
                threading.Event().wait()
    elif backdrop and not has_image:
        logger.warning(
            "%s: is no store at a URL, so the state lacks it; use `serve`, or a URL as `image`",
            backdrop.volume.name,
        )
    _report(failed, files)


def _chosen_trees(file: Path, options: Namespace) -> tuple[list[Forest], list[str]]:
    """Return the chosen neurons of one tracing, and the end of each one's printed line."""
    from gpurecon.io.tracings.conventions import join_touching_roots
    from gpurecon.io.tracings.swc import read_tracing

    if options.join:
        forest = join_touching_roots(read_tracing(file, options.time))
    else:
        forest = gpurecon.read_swc(file, time=options.time)
    if options.at and len(forest):
        trees = [forest.tree_at(point) for point in options.at]
        notes = [_distance_note(file, *pair) for pair in zip(trees, options.at, strict=True)]
    else:
        trees = forest.longest_trees(
            len(forest.roots) if options.longest is None else options.longest
        )
        notes = [""] * len(trees)
    if not len(forest):
        logger.warning("%s: holds no trees", file)
    return [_standardised(file, tree, options) for tree in trees], notes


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
