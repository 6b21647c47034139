"""Drawing each step's patches, in this process or in workers, and stacking them into tensors."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor  # which needs no `__main__` guard

from gpurecon.network.unet import Normalisation
from gpurecon.runtime.devices import float_tensor

from .data import TrainingData
from .patches import Patch, PatchSource, jitter_levels
from .ranks import Rank
from .settings import TrainSettings

DrawStep = Callable[[int], list[Patch]]  # from the number of a step to its patches

_MAX_WORKERS = 8  # for one GPU, unless the settings name a number
_PREFETCH_PER_WORKER = 2  # batches that are drawn before they are needed
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# In a worker process this holds the one `DrawStep`, so that its images are sent only once.
_worker_draw: list[DrawStep] = []


@dataclass(frozen=True)
class Batch:
    """Patches of one shape, as tensors on a device. Planes have no z axis.

    Attributes
    ----------
    images : (batch, 1, z, y, x)
        Normalised, each with its own grey levels.
    hints : (batch, hints), or None
        See `Patch.hints`.
    targets
        For each name, (k, maps, z, y, x) for the first k patches, which are those that have it.
    """

    images: torch.Tensor
    hints: torch.Tensor | None
    targets: dict[str, torch.Tensor]

    @classmethod
    def of(cls, patches: Sequence[Patch], normalise: Normalisation, device: torch.device) -> Batch:
        """Stack the patches. The first must have every target that any other has."""
        images = [normalise(float_tensor(patch.image, device), patch.levels) for patch in patches]
        dims = patches[0].image.ndim
        targets = {}
        for name in patches[0].targets:
            arrays = [patch.targets[name] for patch in patches if name in patch.targets]
            stacked = float_tensor(np.stack(arrays), device)
            # A target with one map comes without an axis of maps, and gets one here.
            targets[name] = stacked.reshape(len(arrays), -1, *stacked.shape[-dims:])
        hint_rows = [patch.hints for patch in patches if patch.hints is not None]
        hints = float_tensor(np.stack(hint_rows), device) if hint_rows else None
        return cls(torch.stack(images)[:, None], hints, targets)


def draw_batches(
    data: TrainingData, settings: TrainSettings, seed: int, rank: Rank, first_step: int
) -> Iterator[list[Patch]]:
    """Yield the patches of each step, from ``first_step`` to the last.

    They depend only on the seed, the step and the rank, and not on which worker draws them.
    """
    draw = partial(_draw_step, data.source, settings, seed, rank.index)
    steps = range(first_step, settings.steps)
    workers = settings.workers or _default_workers(rank.device)
    if not workers:
        yield from map(draw, steps)
    elif data.uses_device:
        with ThreadPoolExecutor(workers) as threads:
            yield from _prefetch(threads, draw, steps, _PREFETCH_PER_WORKER * workers)
    else:
        with ProcessPoolExecutor(
            workers, initializer=_start_worker, initargs=(draw,), env=_ONE_THREAD
        ) as processes:
            yield from _prefetch(processes, _draw_in_worker, steps, _PREFETCH_PER_WORKER * workers)


def _default_workers(device: torch.device) -> int:
    """Return how many workers draw patches. Training on a CPU leaves no core idle for one."""
    if device.type != "cuda":
        return 0
    cores_per_rank = cpu_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return int(np.clip(cores_per_rank - 1, 1, _MAX_WORKERS))


def _draw_step(
    source: PatchSource, settings: TrainSettings, seed: int, rank: int, step: int
) -> list[Patch]:
    """Draw one step's patches, and apply the augmentation that all tasks share."""
    rng = np.random.default_rng([seed, step, rank])
    patches = source(rng, settings.patch_vox, settings.batch)
    return [jitter_levels(patch, rng) for patch in patches]


def _prefetch(pool: Any, draw: DrawStep, steps: range, depth: int) -> Iterator[list[Patch]]:
    """Yield ``draw(step)`` in order, while the pool works up to ``depth`` steps ahead."""
    pending: deque[Future[list[Patch]]] = deque()
    for step in steps:
        pending.append(pool.submit(draw, step))
        if len(pending) > depth:
            yield pending.popleft().result()
    yield from (batch.result() for batch in pending)


def _start_worker(draw: DrawStep) -> None:
    _worker_draw.append(draw)


def _draw_in_worker(step: int) -> list[Patch]:
    return _worker_draw[0](step)
