"""Running many independent tasks: in this process, or on Dask workers."""

from __future__ import annotations

import itertools
import logging
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from gpurecon.errors import GpureconError, InputError, SettingsError, first_line
from gpurecon.runtime.workers import LOCAL_WORKER

Key = TypeVar("Key")
Result = TypeVar("Result")

_TASKS_A_THREAD = 3  # enough to keep workers busy, few enough that memory stays flat
_CONNECT_SECONDS = 10  # before a scheduler counts as absent
_ENVIRONMENT_SETTING = "distributed.nanny.pre-spawn-environ"
# Dask's profiler and its clock would take a tenth of each core.
_LITTLE_WATCHING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
# A worker's threads take turns, so they share one heap, and keep it from block to block.
_ALLOCATOR = {
    "MALLOC_TRIM_THRESHOLD_": None,  # Dask's value halves the speed through page faults
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(1 << 28),
    "MALLOC_TOP_PAD_": str(1 << 29),
}


@contextmanager
def dask_client(workers: int | None, client: Any) -> Iterator[Any]:
    """The user's client, one to the scheduler at that address, a local cluster's, or None."""
    if workers is not None and (client is not None or workers < 1):
        raise SettingsError("`workers` must be at least 1, and cannot go with `client`")
    if workers is None and not isinstance(client, str):
        yield client
        return
    from distributed import Client

    if workers is not None:
        with _local_cluster(workers) as cluster, Client(cluster, set_as_default=False) as own:
            yield own
        return
    try:
        client = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{client}: no Dask scheduler answers ({first_line(error)}); check the address"
        ) from None
    with client:
        yield client


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    if getattr(multiprocessing.current_process(), "_inheriting", False):
        os._exit(1)  # a new worker is running a script without a guard; its parent says so
    threads = max(min(torch.get_num_threads(), os.cpu_count() or 1) // workers, 1)
    environment = {
        **{f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "MKL", "OPENBLAS")},
        **_ALLOCATOR,
        LOCAL_WORKER: "1",
    }
    with (
        _environment_restored(),
        dask.config.set({_ENVIRONMENT_SETTING: environment, **_LITTLE_WATCHING}),
    ):
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=2,  # one reads while the other computes
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                memory_limit=0,
            )
        except RuntimeError:
            raise SettingsError(
                'the workers did not start; in a script, call this under if __name__ == "__main__":'
            ) from None
        with cluster:
            yield cluster


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask hands variables to its workers by setting them in this process."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def run_tasks(
    tasks: Iterable[tuple[Key, Callable[[], Result]]], client: Any, threads: int = 1
) -> Iterator[tuple[Key, Result | InputError]]:
    """Each task's key and result, as they finish. A fault in its input stands for the result.

    Without a ``client``, they run on so many ``threads`` of this process.
    """
    if client is None:
        yield from (
            _in_threads(tasks, threads) if threads > 1 else ((k, _attempt(t)) for k, t in tasks)
        )
        return
    from distributed import KilledWorker, as_completed

    waiting, running = iter(tasks), as_completed(loop=client.loop)
    keys: dict[Any, Key] = {}

    def top_up() -> None:
        room = _TASKS_A_THREAD * max(sum(client.nthreads().values()), 1) - len(keys)
        for key, task in itertools.islice(waiting, max(room, 0)):
            future = client.submit(_attempt, task, pure=False)
            keys[future] = key
            running.add(future)

    top_up()
    for future in running:
        try:
            result = future.result()
        except KilledWorker:
            result = InputError("it ended several workers; give them more memory")
        key = keys.pop(future)
        top_up()
        yield key, result


def _in_threads(
    tasks: Iterable[tuple[Key, Callable[[], Result]]], threads: int
) -> Iterator[tuple[Key, Result | InputError]]:
    with ThreadPoolExecutor(threads) as pool:
        running = []
        for key, task in tasks:
            running.append((key, pool.submit(_attempt, task)))
            if len(running) == threads:
                first, future = running.pop(0)
                yield first, future.result()
        yield from ((key, future.result()) for key, future in running)


def _attempt(task: Callable[[], Result]) -> Result | InputError:
    try:
        return task()
    except GpureconError as error:
        if not isinstance(error, InputError):  # a missing device fails every task alike
            raise
        return InputError(str(error))
