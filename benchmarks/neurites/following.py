"""Neurons followed from their somas over HTTP, in a rendered 2.9 TB brain with 20 real ones."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.scorers import yardstick
from benchmarks.scorers.brain import SHAPE, Brain

NEURONS = ("seu_17302_00002_CP", "seu_18457_00116_SI", "seu_18458_00502_OT", "mouselight_AA1507")
_FAIL_EVERY = 100  # one in so many requests for a chunk
_BLOCKS_BEFORE_KILL = 40
_SAMPLED_REGION = [(4096, 4352), (4096, 4608), (4096, 4608)]  # tissue without a neuron


@dataclass
class Usage:
    """What one command took. Memory and CPU time are those of its main process."""

    peak_gb: float = 0.0
    cpu_seconds: float = 0.0
    cpu_seconds_to_progress: float = np.nan
    seconds_to_progress: float = np.nan


def run(device: str) -> Rows:
    brain = Brain(sorted((DATA / "morphologies" / "axons").glob("*.swc")))
    with tempfile.TemporaryDirectory() as folder, brain.served(_FAIL_EVERY) as url:
        yield from followed(brain, url, NEURONS, Path(folder, "all"), device)
        yield from every_block(url, device)
        yield from disturbed(brain, url, NEURONS[0], Path(folder), device)


def followed(brain: Brain, url: str, names: Sequence[str], folder: Path, device: str) -> Rows:
    """Follow some neurons in one run, and yield their scores and the cost."""
    brain.reads.clear()
    usage = _trace(brain, url, names, folder, "--device", device)
    forest = gpurecon.read_swc(folder / "neurons.swc")
    trees = [forest.select(forest.tree_labels() == tree) for tree in range(len(names))]
    scores = [yardstick.score(brain.neurons[n], t) for n, t in zip(names, trees, strict=True)]
    for name, tree, score in zip(names, trees, scores, strict=True):
        yield name, f"neuron F1 {score['neuron_f1']:.3f}; {tree.cable_length / 1e3:.1f} mm traced"
    yield "mean", f"neuron F1 {np.mean([score['neuron_f1'] for score in scores]):.3f}"

    fetched, touched = brain.reads.total(), brain.chunks_touched(names)
    yield "chunks fetched", f"{fetched:,}, {fetched / touched:.1f} × the {touched:,} they touch"
    millimetres, blocks = forest.cable_length / 1e3, forest.provenance["following"]["blocks"]
    yield (
        "cost",
        f"{usage.cpu_seconds / millimetres:.1f} CPU s and {blocks / millimetres:.0f} blocks "
        f"for each mm; {usage.peak_gb:.1f} GB in the command",
    )
    yield (
        "first progress",
        f"after {usage.cpu_seconds_to_progress:.0f} CPU s, {usage.seconds_to_progress:.0f} s",
    )


def every_block(url: str, device: str) -> Rows:
    """Trace four full blocks that are in memory already, and scale that up to the brain."""
    pixels = np.asarray(gpurecon.read_volume(url).region(_SAMPLED_REGION).channel())
    start = time.process_time()
    gpurecon.trace(pixels, block_size=256, scale=1, device=device)
    hours = (time.process_time() - start) * np.prod(SHAPE, dtype=float) / pixels.size / 3600
    yield "every block instead", f"{hours:.0f} CPU hours, scaled up from 4 blocks without a neurite"


def disturbed(brain: Brain, url: str, name: str, folder: Path, device: str) -> Rows:
    """Follow one neuron plainly, and in a run on two workers that is killed and resumed."""
    _trace(brain, url, [name], folder / "plain", "--device", device)
    on_workers = brain, url, [name], folder / "killed", "--device", device, "--workers", "2"
    _trace(*on_workers, is_killed=True)
    _trace(*on_workers)
    plain, resumed = (
        gpurecon.read_swc(folder / run / "neurons.swc") for run in ("plain", "killed")
    )
    is_same = np.array_equal(plain.parent, resumed.parent) and np.allclose(
        plain.points, resumed.points
    )
    agreement = f"neuron F1 {yardstick.score(plain, resumed)['neuron_f1']:.3f} against it"
    yield "on two workers, killed and resumed", "the same tree" if is_same else agreement


def _trace(
    brain: Brain,
    url: str,
    names: Sequence[str],
    folder: Path,
    *options: str,
    is_killed: bool = False,
) -> Usage:
    """Run the command from these neurons' somas, with all its files in ``folder``."""
    folder.mkdir(exist_ok=True)
    somas = [brain.somas[name] for name in names]
    np.savetxt(folder / "seeds.csv", somas, "%.1f", ",", header="z,y,x", comments="")
    files = "--seeds", "seeds.csv", "-o", "neurons.swc", "--work-dir", "work"
    command = [sys.executable, "-m", "gpurecon", "trace", url, *files, *options]
    usage, start, log = Usage(), time.perf_counter(), folder / "log.txt"
    with log.open("wb") as file:
        process = psutil.Popen(command, cwd=folder, stdout=file, stderr=subprocess.STDOUT)
    while process.poll() is None:
        with suppress(psutil.Error):  # it has just ended
            usage.peak_gb = max(usage.peak_gb, process.memory_info().rss / 1e9)
            usage.cpu_seconds = sum(process.cpu_times()[:2])
        if np.isnan(usage.seconds_to_progress) and b"following" in log.read_bytes():
            usage.cpu_seconds_to_progress = usage.cpu_seconds
            usage.seconds_to_progress = time.perf_counter() - start
        if is_killed and len(list(folder.glob("work/blocks/*/*.npz"))) >= _BLOCKS_BEFORE_KILL:
            for member in [process, *process.children(recursive=True)]:
                with suppress(psutil.Error):
                    member.kill()
            process.wait()
            return usage
        time.sleep(0.2)
    if process.returncode or is_killed:
        raise RuntimeError(f"{command} ended with status {process.returncode}: {log.read_text()}")
    return usage
