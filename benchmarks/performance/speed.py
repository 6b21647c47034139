"""Time beside the first release, ccc0985, which is taken from the repository's history.

On a CPU that has bfloat16, the release's network uses it and takes about half the time. Ours does
not, because the rounding changes joins. So there the ratios fall, to below 1 on a dense block."""

from __future__ import annotations

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch

import gpurecon
from benchmarks.common import CROWDS, DATA, Rows, against, dense_axons
from benchmarks.scorers import yardstick
from gpurecon.network import inference
from gpurecon.network.precision import training_dtype
from gpurecon.runtime.devices import CPU, resolve_device

_ROOT, _RELEASE = Path(__file__).parents[2], "ccc0985"
_TURNS, _ENOUGH_SECONDS = 5, 60
# Or handing back the simulated device's memory would count as the host's work.
_KEEPING_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(1 << 30), "MALLOC_TRIM_THRESHOLD_": str(1 << 32)}


def _release(folder: Path) -> Path:
    """Laid out as it is when installed."""
    archive = subprocess.run(
        ["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for name in ("training", "configs", "checkpoints"):
        shutil.move(folder / name, folder / "gpurecon")
    return folder


def _beside(
    release: Path,
    *arguments: object,
    prints: bool = True,
    environment: dict[str, str] | None = None,
) -> str:
    """One Python command with each version, in turns. It ``prints`` its seconds, or is timed."""
    times: list[float] = []
    while len(times) < 2 * _TURNS and sum(times) < _ENOUGH_SECONDS:
        for path in ("", release):
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-P", *map(str, arguments)],
                env={**os.environ, **(environment or {}), "PYTHONPATH": str(path)},
                capture_output=True,
                check=True,
            )
            times.append(float(done.stdout) if prints else time.perf_counter() - start)
    return against(min(times[::2]), "the release", min(times[1::2]))


def _loss_by_skipping(gold: yardstick.Tracing, image: np.ndarray, device: str) -> np.ndarray:
    """Of neuron F1 and cable F1."""
    sparse, usual = gpurecon.trace(image, device=device), inference._MOST_SPARSE_SHARE
    inference._MOST_SPARSE_SHARE = 0
    dense, inference._MOST_SPARSE_SHARE = gpurecon.trace(image, device=device), usual
    before, after = (yardstick.score(gold, forest) for forest in (dense, sparse))
    return np.array([before[name] - after[name] for name in ("neuron_f1", "cable_f1")])


def run(device: str) -> Rows:
    stopwatch, diadem = Path(__file__).with_name("stopwatch.py"), DATA / "diadem"
    cases = {
        name: (yardstick.read_swc(diadem / f"{name}.swc"), tifffile.imread(diadem / f"{name}.tif"))
        for name in ("OP_1", "OP_4")
    }
    for label, name in (
        ("a sparse 512³", "fmost_6656_2304_21504"),
        ("a dense 192³", "crowd_8000_1"),
    ):
        gold, shape = dense_axons(name)
        cases[f"{label} block, rendered"] = gold, yardstick.render_image(gold, shape, 6, 0)
    with tempfile.TemporaryDirectory() as name:
        release, path = _release(Path(name, "release")), Path(name, "image.tif")
        for label, (_, image) in cases.items():
            gpurecon.write_volume(path, image)
            yield f"{label}, in a warm process", _beside(release, stopwatch, path, device)
            if resolve_device(device) == CPU and training_dtype(CPU) == torch.bfloat16:
                yield "the same, without bfloat16", _beside(release, stopwatch, path, "float32")
        yield (
            "the host's part of that block beside a simulated GPU",
            _beside(
                release,
                stopwatch,
                path,
                "simgpu",
                environment=_KEEPING_MEMORY | {"OMP_NUM_THREADS": "1"},
            ),
        )
        command = "-m", "gpurecon", "trace", DATA / "noisy-neurons" / "interneuron_40.tif"
        options = "-o", path.with_suffix(".swc"), "--device", device
        yield (
            "interneuron_40, the whole command",
            _beside(release, *command, *options, prints=False),
        )
        tiled = np.pad(tifffile.imread(DATA / "cultures" / "dmso_1.tif"), (0, 1536), "symmetric")
        gpurecon.write_volume(path, tiled)
        yield (
            "`cultures` on dmso_1, mirrored to 2048²",
            _beside(release, stopwatch, path, device, "trace_culture"),
        )
    crowds = [
        (gold, yardstick.render_image(gold, shape, 6, seed))
        for gold, shape in map(dense_axons, CROWDS)
        for seed in range(3)
    ]
    losses = [_loss_by_skipping(*case, device) for case in (*list(cases.values())[:3], *crowds)]
    yield (
        f"against computing every voxel, the mean of {len(losses)} such stacks",
        "neuron F1 {:+.3f}, cable F1 {:+.3f}".format(*-np.mean(losses, axis=0)),
    )
