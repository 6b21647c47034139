"""Print the seconds of one tracing in a warm process. It runs with any release on its path.

``python stopwatch.py IMAGE DEVICE``. On ``simgpu``, they are those that the host would spend.
"""

from __future__ import annotations

import importlib
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import gpurecon


class _DeviceClock:
    """Sums the time within the simulated device's operations."""

    def __init__(self) -> None:
        self.seconds, self.depth = 0.0, 0
        sys.path.append(str(Path(__file__).parents[1] / "tests"))
        device: Any = importlib.import_module("simulated_gpu")
        self.run, device._run = device._run, self

    def __call__(self, *arguments: Any) -> Any:
        start, self.depth = time.perf_counter(), self.depth + 1
        try:
            return self.run(*arguments)
        finally:
            self.depth -= 1
            self.seconds += (time.perf_counter() - start) * (not self.depth)


def main(path: str, device: str) -> None:
    clock = _DeviceClock() if device == "simgpu" else None
    image, times = np.asarray(gpurecon.read_volume(path).channel()), []
    gpurecon.trace(gpurecon.generate_block((48, 64, 64))[0], device=device)
    while len(times) < 3 and sum(times) < 20:
        start = time.perf_counter() - (clock.seconds if clock else 0)
        gpurecon.trace(image, device=device)
        times.append(time.perf_counter() - (clock.seconds if clock else 0) - start)
    print(min(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
