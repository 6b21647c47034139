"""What all benchmarks share: the data folder, and the measuring of time and memory."""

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

Rows = Iterator[tuple[str, str]]  # a table's rows: the case, and its result
Result = TypeVar("Result")


def dense_axons(name: str) -> tuple[Any, tuple[int, ...]]:
    """Return a gold tracing from the folder ``dense-axons``, and the shape of its block."""
    side = 512 if name.startswith("fmost") else 192
    return yardstick.read_swc(DATA / "dense-axons" / f"{name}.swc"), (side,) * 3


def timed(work: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    """Call ``work``, and return its result and the seconds that it took.

    If the first call takes under two seconds, the time is the best of three.
    """
    times: list[float] = []
    while len(times) < 3 and sum(times[:1]) < 2:
        start = time.perf_counter()
        result = work(*arguments, **options)
        times.append(time.perf_counter() - start)
    return result, min(times)


def run_command(*arguments: object, threads: int | None = None) -> tuple[float, float]:
    """Run one ``gpurecon`` command, and return its seconds and its peak memory in GB.

    The memory is summed over the command and its worker processes.
    """
    limits = {"OMP_NUM_THREADS": str(threads)} if threads else {}
    command = [sys.executable, "-m", "gpurecon", *map(str, arguments), "--quiet"]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, env={**os.environ, **limits}, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            processes = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in processes))
        except psutil.Error:  # one of the processes has just ended
            pass
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, peak / 1e9


def with_peaks(rows: Rows) -> Iterator[tuple[tuple[str, str], float]]:
    """Yield each row with the most memory, in GB, that this process held while measuring it.

    That includes the data and the peer.
    """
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
    """Format our seconds, the peer's, and in bold how many times as long the peer took."""
    return f"{ours:.3g} s; {peer} {theirs:.3g} s; **{theirs / ours:.1f} ×**"
