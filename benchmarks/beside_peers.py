"""gpurecon with its default settings beside a classical program for the same job.

The tracing peer takes scikit-image's difference of Gaussians (1 and 8 voxels) and its triangle
threshold, and kimimaro skeletonises that mask. The peer for nuclei is scikit-image's Otsu threshold
and distance watershed. Neither was tuned to the image. The programs that gpurecon replaces were not
run. Times are those of a warm process. The peak is the memory of the `gpurecon` command alone, from
the file to its results."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import neurom
import numpy as np
import tifffile
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order
from skimage.filters import difference_of_gaussians, threshold_triangle

import gpurecon
from benchmarks.common import DATA, against, run_command, timed
from benchmarks.neurites import overlays
from benchmarks.nuclei import matches, plain_watershed
from benchmarks.performance.speed import diadem, rendered
from benchmarks.performance.tracing import kimimaro_trees
from benchmarks.scorers import yardstick

COLUMNS = ("Job", "Accuracy", "Time", "Peak GB")
Row = tuple[str, str, str, str]  # one text for each of the columns
# The features of NeuroM that `gpurecon.measure` also gives.
_SHARED_FEATURES = (
    "total_length",
    "total_area",
    "total_volume",
    "number_of_leaves",
    "number_of_forking_points",
    "terminal_path_lengths",
    "section_strahler_orders",
    "section_tortuosity",
    "local_bifurcation_angles",
    "remote_bifurcation_angles",
)


def _threshold_and_skeletonise(image: np.ndarray) -> Any:
    """Trace a stack or a plane in the classical way, and return kimimaro's skeletons."""
    band_passed = difference_of_gaussians(image.astype(np.float32), 1, 8)
    return kimimaro_trees(band_passed > threshold_triangle(band_passed))


def _as_tracing(skeletons: Any) -> yardstick.Tracing:
    """Return kimimaro's skeletons, which are lists of edges, as nodes with parents."""
    points, parents, first_row = [], [], 0
    for tree in (part for skeleton in skeletons.values() for part in skeleton.components()):
        count = len(tree.vertices)
        graph = coo_array((np.ones(len(tree.edges)), tree.edges.T), shape=(count, count))
        parent = breadth_first_order(graph, 0, directed=False)[1]  # negative at the root
        points.append(tree.vertices)
        parents.append(np.where(parent < 0, -1, parent + first_row))
        first_row += count
    return yardstick.Tracing(np.concatenate(points), np.concatenate(parents))


def _command_peak(command: str, source: np.ndarray | Path, *options: object) -> str:
    """Run a ``gpurecon`` command on an image or a path, and return its peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(source, np.ndarray):
            image, source = source, Path(folder, "image.tif")
            gpurecon.write_volume(source, image)
        output = Path(folder, "traced.swc" if command == "trace" else "results")
        _, peak_gb = run_command(command, source, "-o", output, *options)
        return f"{peak_gb:.1f}"


def _timed_when_warm(method: Callable[[np.ndarray], Any], image: np.ndarray) -> tuple[Any, float]:
    """Run a method on a corner of the image, and then return its result and time on all of it."""
    method(image[:48, :128, :128] if image.ndim == 3 else image[:128, :128])
    return timed(method, image)


def _tracing_row(job: str, gold: yardstick.Tracing, image: np.ndarray, device: str) -> Row:
    forest, our_seconds = _timed_when_warm(partial(gpurecon.trace, device=device), image)
    skeletons, their_seconds = _timed_when_warm(_threshold_and_skeletonise, image)
    ours = yardstick.score(gold, forest)["neuron_f1"]
    theirs = yardstick.score(gold, _as_tracing(skeletons))["neuron_f1"]
    return (
        f"`trace` on {job}",
        f"neuron F1 {ours:.2f}; peer {theirs:.2f}",
        against(our_seconds, "peer", their_seconds),
        _command_peak("trace", image, "--device", device),
    )


def _culture_row(device: str) -> Row:
    small = tifffile.imread(DATA / "cultures" / "dmso_1.tif")
    image = np.pad(small, [(0, 2048 - side) for side in small.shape], "symmetric")
    our_seconds = _timed_when_warm(partial(gpurecon.trace_culture, device=device), image)[1]
    their_seconds = _timed_when_warm(_threshold_and_skeletonise, image)[1]
    return (
        "`cultures` on dmso_1, mirrored to 2048²",
        "no true tracing",
        against(our_seconds, "peer", their_seconds),
        _command_peak("cultures", image, "--device", device),
    )


def _nucleus_f1(truth: np.ndarray, found: np.ndarray) -> float:
    true_count, found_count = (len(np.unique(labels[labels > 0])) for labels in (truth, found))
    return 2 * len(matches(truth, found)) / (true_count + found_count)


def _nuclei_row(device: str) -> Row:
    path = DATA / "embryo-nuclei" / "Emb01_t501.tif"
    truth = tifffile.imread(path.with_suffix(".labels.tif"))
    counted, our_seconds = timed(gpurecon.count_nuclei, gpurecon.read_volume(path), device=device)
    labels, their_seconds = timed(plain_watershed, tifffile.imread(path))
    ours, theirs = _nucleus_f1(truth, np.asarray(counted.labels)), _nucleus_f1(truth, labels)
    return (
        f"`nuclei` on the embryo {path.stem}",
        f"F1 {ours:.2f}; peer {theirs:.2f}",
        against(our_seconds, "peer", their_seconds),
        _command_peak("nuclei", path, "--device", device),
    )


def _measure_with_neurom(paths: list[Path]) -> None:
    for cell in map(neurom.load_morphology, paths):
        for feature in _SHARED_FEATURES:
            neurom.get(feature, cell)


def _morphometry_row() -> Row:
    folder = DATA / "morphologies" / "axons"
    paths = sorted(folder.glob("*.swc"))
    _measure_with_neurom(paths[:1])  # `timed` repeats only short calls, so this one warms it up
    our_seconds = timed(gpurecon.measure, paths)[1]
    their_seconds = timed(_measure_with_neurom, paths)[1]
    return (
        f"`measure` on {len(paths)} whole-brain axons",
        "not scored",
        against(our_seconds, "NeuroM, without Sholl,", their_seconds),
        _command_peak("measure", folder),
    )


def run(device: str) -> Iterator[Row]:
    yield _tracing_row("DIADEM's OP_1", *diadem("OP_1"), device)
    image, gold = overlays.scenes()[0]
    yield _tracing_row("the first overlay", gold, image, device)
    yield _tracing_row("a dense 192³ block, rendered", *rendered("crowd_8000_1"), device)
    yield _tracing_row("a sparse 512³ block, rendered", *rendered("fmost_6656_2304_21504"), device)
    yield _culture_row(device)
    yield _nuclei_row(device)
    yield _morphometry_row()
