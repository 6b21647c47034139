"""Drawing each step's patches: in this process, or ahead of a GPU in others."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor  # which needs no `__main__` guard

from .data import TrainingData
from .patches import Patch, PatchSource, misjudged
from .ranks import Rank
from .settings import TrainSettings

Draw = Callable[[int], list[Patch]]
_MOST_WORKERS = 8
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_in_this_worker: list[Draw] = []


def batches(
    data: TrainingData, settings: TrainSettings, seed: int, rank: Rank, first: int
) -> Iterator[list[Patch]]:
    """They depend only on the seed, the step and the rank, wherever they are drawn."""
    draw = partial(_drawn, data.source, settings, seed, rank.index)
    steps, workers = range(first, settings.steps), settings.workers
    if not workers and rank.device.type == "cuda":  # a CPU has no idle core
        cores = cpu_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        workers = int(np.clip(cores - 1, 1, _MOST_WORKERS))
    if not workers:
        yield from map(draw, steps)
    elif data.uses_device:
        with ThreadPoolExecutor(workers) as threads:
            yield from _ahead(threads, draw, steps, 2 * workers)
    else:
        with ProcessPoolExecutor(
            workers, initializer=_receive, initargs=(draw,), env=_ONE_THREAD
        ) as pool:
            yield from _ahead(pool, _draw_received, steps, 2 * workers)


def _drawn(
    source: PatchSource, settings: TrainSettings, seed: int, rank: int, step: int
) -> list[Patch]:
    rng = np.random.default_rng([seed, step, rank])
    return [misjudged(patch, rng) for patch in source(rng, settings.patch_vox, settings.batch)]


def _ahead(pool: Any, draw: Draw, steps: range, count: int) -> Iterator[list[Patch]]:
    waiting: deque[Future[list[Patch]]] = deque()
    for step in steps:
        waiting.append(pool.submit(draw, step))
        if len(waiting) > count:
            yield waiting.popleft().result()
    yield from (batch.result() for batch in waiting)


def _receive(draw: Draw) -> None:
    _in_this_worker.append(draw)


def _draw_received(step: int) -> list[Patch]:
    return _in_this_worker[0](step)
