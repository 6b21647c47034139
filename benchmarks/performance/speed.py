"""From an image to its trees, beside a threshold and kimimaro.

The peer takes scikit-image's difference of Gaussians (1 and 8 voxels) and its triangle threshold,
and skeletonises that mask as under tracing. It does not keep touching neurons apart.

Our networks run in float32 on a CPU, also on one that has the faster bfloat16, because its rounding
changes joins."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import tifffile
from skimage.filters import difference_of_gaussians, threshold_triangle

import gpurecon
from benchmarks.common import CROWDS, DATA, Rows, against, dense_axons, run_command, timed
from benchmarks.performance.tracing import kimimaro_trees
from benchmarks.scorers import yardstick
from gpurecon.network import inference

Case = tuple[yardstick.Tracing, np.ndarray]  # a gold tracing, and its image

_TURNS = 3  # the least time counts, as a shared machine's speed drifts from minute to minute
# With these, glibc keeps freed memory. Returning the simulated device's memory to the system would
# count as the host's work.
_KEEP_FREED_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(1 << 30),
    "MALLOC_TRIM_THRESHOLD_": str(1 << 32),
}


def _threshold_and_skeletonise(image: np.ndarray) -> Any:
    """Trace a stack or a plane in the classical way, which is the peer."""
    band_passed = difference_of_gaussians(image.astype(np.float32), 1, 8)
    return kimimaro_trees(band_passed > threshold_triangle(band_passed))


def _beside_the_peer(method: Callable[..., Any], image: np.ndarray, device: str) -> str:
    """Time `gpurecon.trace` or `trace_culture` and the peer, after a small run to warm up."""
    corner = image[:48, :128, :128] if image.ndim == 3 else image[:128, :128]
    method(corner, device=device)
    ours = timed(method, image, device=device)[1]
    theirs = timed(_threshold_and_skeletonise, image)[1]
    return against(ours, "threshold and kimimaro", theirs)


def _host_seconds(image: np.ndarray) -> float:
    """Return the host's time for one tracing on the simulated GPU, in a process of one thread."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image.tif")
        gpurecon.write_volume(path, image)
        printed = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.performance.host_time", path],
            cwd=Path(__file__).parents[2],
            env={**os.environ, **_KEEP_FREED_MEMORY, "OMP_NUM_THREADS": "1"},
        )
    return float(printed)


def _command_seconds(path: Path, device: str) -> float:
    """Return the time of ``gpurecon trace`` on a file, imports and output included."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = "trace", path, "-o", Path(folder, "a.swc"), "--device", device
        return min(run_command(*arguments)[0] for _ in range(_TURNS))


def _change_by_skipping(case: Case, device: str) -> list[float]:
    """Return how neuron F1 and cable F1 change because the network skips empty supervoxels."""
    gold, image = case
    skipping = yardstick.score(gold, gpurecon.trace(image, device=device))
    with mock.patch.object(inference, "_MAX_SPARSE_SHARE", 0):
        everywhere = yardstick.score(gold, gpurecon.trace(image, device=device))
    return [skipping[name] - everywhere[name] for name in ("neuron_f1", "cable_f1")]


def _diadem(name: str) -> Case:
    path = DATA / "diadem" / f"{name}.tif"
    return yardstick.read_swc(path.with_suffix(".swc")), tifffile.imread(path)


def _rendered(name: str, seed: int = 0) -> Case:
    gold, shape = dense_axons(name)
    return gold, yardstick.render_image(gold, shape, 6, seed)


def run(device: str) -> Rows:
    sparse_cases = {
        "OP_1": _diadem("OP_1"),
        "OP_4": _diadem("OP_4"),
        "a sparse 512³ block, rendered": _rendered("fmost_6656_2304_21504"),
    }
    dense = _rendered("crowd_8000_1")
    for label, (_, image) in {**sparse_cases, "a dense 192³ block, rendered": dense}.items():
        yield f"{label}, in a warm process", _beside_the_peer(gpurecon.trace, image, device)
    yield "the host's part of that block beside a simulated GPU", f"{_host_seconds(dense[1]):.3g} s"

    seconds = _command_seconds(DATA / "noisy-neurons" / "interneuron_40.tif", device)
    yield "interneuron_40, the whole command", f"{seconds:.3g} s"

    culture = np.pad(tifffile.imread(DATA / "cultures" / "dmso_1.tif"), (0, 1536), "symmetric")
    yield (
        "`cultures` on dmso_1, mirrored to 2048²",
        _beside_the_peer(gpurecon.trace_culture, culture, device),
    )

    crowds = [_rendered(name, seed) for name in CROWDS for seed in range(3)]
    changes = [_change_by_skipping(case, device) for case in (*sparse_cases.values(), *crowds)]
    yield (
        f"against computing every voxel, the mean of {len(changes)} such stacks",
        "neuron F1 {:+.3f}, cable F1 {:+.3f}".format(*np.mean(changes, axis=0)),
    )
