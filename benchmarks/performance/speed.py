"""What a tracing costs on the host and as a command, and what skipping empty background changes.

Our networks run in float32 on a CPU, also on one that has the faster bfloat16, because its rounding
changes joins."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile

import gpurecon
from benchmarks.common import CROWDS, DATA, Rows, dense_axons, run_command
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


def diadem(name: str) -> Case:
    """Return the gold tracing and the image of one of DIADEM's stacks."""
    path = DATA / "diadem" / f"{name}.tif"
    return yardstick.read_swc(path.with_suffix(".swc")), tifffile.imread(path)


def rendered(name: str, seed: int = 0) -> Case:
    """Return a gold tracing of dense axons, and its image rendered at contrast 6."""
    gold, shape = dense_axons(name)
    return gold, yardstick.render_image(gold, shape, 6, seed)


def run(device: str) -> Rows:
    seconds = _host_seconds(rendered("crowd_8000_1")[1])
    yield "a dense 192³ block, the host's part beside a simulated GPU", f"{seconds:.3g} s"

    seconds = _command_seconds(DATA / "noisy-neurons" / "interneuron_40.tif", device)
    yield "interneuron_40, the whole command", f"{seconds:.3g} s"

    sparse = [diadem("OP_1"), diadem("OP_4"), rendered("fmost_6656_2304_21504")]
    crowds = [rendered(name, seed) for name in CROWDS for seed in range(3)]
    changes = [_change_by_skipping(case, device) for case in sparse + crowds]
    yield (
        f"against computing every voxel, the mean of {len(changes)} such stacks",
        "neuron F1 {:+.3f}, cable F1 {:+.3f}".format(*np.mean(changes, axis=0)),
    )
