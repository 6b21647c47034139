"""Print where the time of tracing a dense 512³ block goes, as a Markdown table.

    python -m benchmarks.performance.stages

It is traced once on the CPU, and once on the simulated GPU, where only the host's work counts.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

import gpurecon
from benchmarks.performance.host_time import HostClock
from benchmarks.performance.speed import rendered
from gpurecon.fields.maker import FieldMaker
from gpurecon.tracing import pipeline, voxels

_SIDE_VOX = 512
# Each stage's name, and the function that runs it.
_STAGES = {
    "measuring and preparing the image": (voxels, "plan_field"),
    "the network": (FieldMaker, "for_tracing"),
    "centrelines, and reading the maps": (voxels, "trace_maps"),
    "features and scores of joins": (pipeline, "score_joins"),
    "roots, cuts and types": (pipeline, "solve_trees"),
}


def stage_seconds(image: np.ndarray, device: str, now: Callable[[], float]) -> dict[str, float]:
    """Trace an image, and return the seconds of each stage and of all, by the clock ``now``."""
    seconds: dict[str, float] = defaultdict(float)

    def timing(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **options: Any) -> Any:
            start = now()
            result = function(*arguments, **options)
            seconds[name] += now() - start
            return result

        return timed

    gpurecon.trace(image[:48, :128, :128].copy(), device=device)  # warms up
    with ExitStack() as patches:
        for name, (owner, function) in _STAGES.items():
            timed = timing(name, getattr(owner, function))
            patches.enter_context(mock.patch.object(owner, function, timed))
        timing("all", gpurecon.trace)(image, device=device)
    return seconds


def main() -> None:
    crowd = rendered("crowd_8000_1")[1]
    image = np.pad(crowd, (0, _SIDE_VOX - len(crowd)), "symmetric")
    on_cpu = stage_seconds(image, "cpu", time.perf_counter)
    on_host = stage_seconds(image, "simgpu", HostClock().now)
    print("| Stage | On the CPU alone | The host's part beside a GPU |\n|---|---|---|")
    for name in on_cpu:
        print(f"| {name} | {on_cpu[name]:.1f} s | {on_host[name]:.1f} s |")


if __name__ == "__main__":
    main()
