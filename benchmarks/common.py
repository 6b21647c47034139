"""The data, the independent scorer, and clocks."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import psutil

from benchmarks.scorers import yardstick

DATA = Path(os.environ.get("GPURECON_DATA", Path(__file__).parents[2] / "shared" / "data"))
CROWDS = tuple(f"crowd_8000_{number}" for number in (1, 2, 3))

Rows = Iterator[tuple[str, str]]
Result = TypeVar("Result")


def dense_axons(name: str) -> tuple[Any, tuple[int, ...]]:
    """A gold tracing, and the shape of its block."""
    side = 512 if name.startswith("fmost") else 192
    return yardstick.read_swc(DATA / "dense-axons" / f"{name}.swc"), (side,) * 3


def timed(work: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    """The result and its seconds. Work of under two seconds gets the best of three runs."""
    times: list[float] = []
    while len(times) < 3 and sum(times[:1]) < 2:
        start = time.perf_counter()
        result = work(*arguments, **options)
        times.append(time.perf_counter() - start)
    return result, min(times)


def run_command(*arguments: object, threads: int | None = None) -> tuple[float, float]:
    """Seconds and peak GB, summed over its processes, of one ``gpurecon`` command."""
    limits = {"OMP_NUM_THREADS": str(threads)} if threads else {}
    line = [sys.executable, "-m", "gpurecon", *map(str, arguments), "--quiet"]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(line, env={**os.environ, **limits}, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        except psutil.Error:  # one has just ended
            pass
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{line} failed")
    return time.perf_counter() - start, peak / 1e9


def with_peaks(rows: Rows) -> Iterator[tuple[tuple[str, str], float]]:
    """Each row, with the most GB that this process held while making it: data and peer included."""
    samples, finished, process = [0], threading.Event(), psutil.Process()

    def sample() -> None:
        while not finished.wait(0.02):
            samples.append(process.memory_info().rss)

    threading.Thread(target=sample, daemon=True).start()
    for row in rows:
        yield row, max(*samples, process.memory_info().rss) / 1e9
        samples[:] = [0]
    finished.set()


def against(ours: float, peer: str, theirs: float) -> str:
    return f"{ours:.3g} s; {peer} {theirs:.3g} s; **{theirs / ours:.1f} ×**"
