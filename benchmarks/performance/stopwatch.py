"""Print the seconds of one tracing in a warm process. It runs with any release on its path.

``python stopwatch.py IMAGE DEVICE [FUNCTION]``. On ``simgpu``, they are those outside the device's
operations, less what the simulator adds to each. ``float32`` is the CPU, as if it had no bfloat16.
"""

from __future__ import annotations

import importlib
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gpurecon


class _DeviceClock:
    """Sums the time within the simulated device's operations."""

    def __init__(self) -> None:
        self.seconds, self.depth, self.added = 0.0, 0, 0.0
        sys.path.append(str(Path(__file__).parents[2] / "tests"))
        device: Any = importlib.import_module("simulated_gpu")
        self.run, device._run = device._run, self
        placed, plain = (self._host_seconds_an_operation(name) for name in ("simgpu", "cpu"))
        self.added = placed - plain

    def _host_seconds_an_operation(self, device: str) -> float:
        values, start = torch.ones(4, device=device), time.perf_counter() - self.seconds
        for _ in range(2000):
            values.abs()
        return (time.perf_counter() - self.seconds - start) / 2000

    def __call__(self, *arguments: Any) -> Any:
        start, self.depth = time.perf_counter(), self.depth + 1
        try:
            return self.run(*arguments)
        finally:
            self.depth -= 1
            self.seconds += (time.perf_counter() - start + self.added) * (not self.depth)


def main(path: str, device: str, function: str = "trace") -> None:
    if device == "float32":
        device, torch.cpu._is_avx512_bf16_supported = "cpu", lambda: False
    clock = _DeviceClock() if device == "simgpu" else None
    image, times = np.asarray(gpurecon.read_volume(path).channel()), list[float]()
    method = getattr(gpurecon, function)
    method(image[:48, :128, :128], device=device)
    while len(times) < 3 and sum(times) < 20:
        start = time.perf_counter() - (clock.seconds if clock else 0)
        method(image, device=device)
        times.append(time.perf_counter() - (clock.seconds if clock else 0) - start)
    print(min(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
