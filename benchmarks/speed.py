"""Time beside the first release, ccc0985, which is taken from the repository's history."""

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

import gpurecon
from benchmarks.common import DATA, Rows, against, dense_axons
from benchmarks.scorers import yardstick
from gpurecon.network import inference

_ROOT, _RELEASE = Path(__file__).parents[1], "ccc0985"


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


def _beside(release: Path, *arguments: object, threads: int = 0, prints: bool = True) -> str:
    """One Python command with each version. It ``prints`` its seconds, or else is timed."""
    times = []
    for path in ("", release):
        limits = {"OMP_NUM_THREADS": str(threads)} if threads else {}
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-P", *map(str, arguments)],
            env={**os.environ, **limits, "PYTHONPATH": str(path)},
            capture_output=True,
            check=True,
        )
        times.append(float(done.stdout) if prints else time.perf_counter() - start)
    return against(times[0], "the release", times[1])


def _loss_by_skipping(gold: yardstick.Tracing, image: np.ndarray, device: str) -> float:
    sparse, usual = gpurecon.trace(image, device=device), inference._MOST_SPARSE_SHARE
    inference._MOST_SPARSE_SHARE = 0
    dense, inference._MOST_SPARSE_SHARE = gpurecon.trace(image, device=device), usual
    return yardstick.score(gold, dense)["neuron_f1"] - yardstick.score(gold, sparse)["neuron_f1"]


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
        for label, (gold, image) in cases.items():
            gpurecon.write_volume(path, image)
            yield f"{label}, in a warm process", _beside(release, stopwatch, path, device)
            yield "the same, on one thread", _beside(release, stopwatch, path, device, threads=1)
            loss = _loss_by_skipping(gold, image, device)
            yield "the same, against computing every voxel", f"neuron F1 {-loss:+.3f}"
        yield (
            "the host's part of that block beside a simulated GPU",
            _beside(release, stopwatch, path, "simgpu", threads=1),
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
