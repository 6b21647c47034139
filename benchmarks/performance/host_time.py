"""Print the seconds that the host works during one tracing on the simulated GPU.

    python -m benchmarks.performance.host_time IMAGE

That is the time outside the device's operations, less what the simulator adds to each. A real GPU
cannot shorten it.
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

_CALIBRATION_OPERATIONS = 2000
_MOST_RUNS = 3
_ENOUGH_SECONDS = 20


class HostClock:
    """A clock that stands still during the simulated device's operations.

    It replaces the simulator's ``_run``, through which all those operations pass.
    """

    def __init__(self) -> None:
        self.device_seconds = 0.0
        self.nesting = 0  # an operation may call others, and only the outermost is counted
        self.overhead = 0.0  # the seconds that the simulator adds to each, outside `_run`
        sys.path.append(str(Path(__file__).parents[2] / "tests"))
        simulator: Any = importlib.import_module("simulated_gpu")
        self.run = simulator._run
        simulator._run = self._timed_run
        self.overhead = self._seconds_per_operation("simgpu") - self._seconds_per_operation("cpu")

    def now(self) -> float:
        return time.perf_counter() - self.device_seconds

    def _seconds_per_operation(self, device: str) -> float:
        values = torch.ones(4, device=device)
        start = self.now()
        for _ in range(_CALIBRATION_OPERATIONS):
            values.abs()
        return (self.now() - start) / _CALIBRATION_OPERATIONS

    def _timed_run(self, *arguments: Any) -> Any:
        start = time.perf_counter()
        self.nesting += 1
        try:
            return self.run(*arguments)
        finally:
            self.nesting -= 1
            if not self.nesting:
                self.device_seconds += time.perf_counter() - start + self.overhead


def main(path: str) -> None:
    clock = HostClock()
    image = np.asarray(gpurecon.read_volume(path).channel())
    gpurecon.trace(image[:48, :128, :128], device="simgpu")  # warms up
    times: list[float] = []
    while len(times) < _MOST_RUNS and sum(times) < _ENOUGH_SECONDS:
        start = clock.now()
        gpurecon.trace(image, device="simgpu")
        times.append(clock.now() - start)
    print(min(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
