"""Running many independent tasks: in this process, or on Dask workers."""

from __future__ import annotations

import logging
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from gpurecon.errors import GpureconError, InputError, SettingsError, first_line
from gpurecon.runtime.dispatch import Dispatcher
from gpurecon.runtime.workers import LOCAL_WORKER

Key = TypeVar("Key")
Result = TypeVar("Result")

_MOST_WORKERS_A_CORE, _MOST_WORKERS_ANYWHERE = 4, 16  # each is a process that imports torch
_CONNECT_SECONDS = 10  # before a scheduler counts as absent
_ENVIRONMENT_SETTING = "distributed.nanny.pre-spawn-environ"
# Dask's profiler and its clock would take a tenth of each core.
_LOW_OVERHEAD_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
# A worker's threads take turns, so they share one heap, and keep it from block to block.
_ALLOCATOR_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": None,  # Dask's value halves the speed through page faults
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(1 << 28),
    "MALLOC_TOP_PAD_": str(1 << 29),
}


@contextmanager
def dask_client(workers: int | None, client: Any) -> Iterator[Any]:
    """Yield the Dask client for a run, or None to work in this process.

    With ``workers``, a local cluster of that many processes is started. If ``client`` is an
    address, its scheduler is joined. What was opened here is closed on exit. Any other ``client``
    is yielded as it is.
    """
    if workers is not None and (client is not None or workers < 1):
        raise SettingsError("`workers` must be at least 1, and cannot go with `client`")
    most = max(_MOST_WORKERS_A_CORE * (os.cpu_count() or 1), _MOST_WORKERS_ANYWHERE)
    if workers is not None and workers > most:
        raise SettingsError(
            f"`workers` can be at most {most} on this machine; for more, use `client`"
        )
    if workers is None and not isinstance(client, str):
        yield client
        return
    from distributed import Client

    if workers is not None:
        with _local_cluster(workers) as cluster, Client(cluster, set_as_default=False) as local:
            yield local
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
    """Yield a cluster of ``workers`` processes, which share out this process's CPU threads."""
    import dask
    from distributed import LocalCluster

    if getattr(multiprocessing.current_process(), "_inheriting", False):
        # This is a new worker that is importing a script without a __main__ guard. It exits
        # quietly, and the parent process reports the cause below.
        os._exit(1)
    threads = max(min(torch.get_num_threads(), os.cpu_count() or 1) // workers, 1)
    counts = {f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "MKL", "OPENBLAS")}
    environment = {**counts, **_ALLOCATOR_ENVIRONMENT, LOCAL_WORKER: "1"}
    with (
        _environment_restored(),
        dask.config.set({_ENVIRONMENT_SETTING: environment, **_LOW_OVERHEAD_SETTINGS}),
    ):
        os.environ.update(counts)  # Dask prefers this process's own values to those of its setting
        try:
            cluster = LocalCluster(
                n_workers=workers,
                worker_class=_nanny_class(),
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


def _nanny_class() -> type:
    """Return a supervisor of worker processes that gives up if its worker dies while it starts.

    Dask 2026.3 and earlier start such a worker again for ever.
    """
    from distributed import Nanny, Status

    class StartOnceNanny(Nanny):
        async def instantiate(self) -> Status:
            is_starting = self.status in (Status.init, Status.starting)
            if is_starting and self.process is not None:  # its first process has died
                return Status.failed
            return await super().instantiate()

    return StartOnceNanny


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Restore `os.environ` on exit. Dask passes variables to workers by setting them here."""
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
    """Run (key, function) ``tasks``, and yield each key with its function's result.

    If a task raises `InputError`, or repeatedly kills its worker, an `InputError` is yielded as its
    result and the others go on. Any other error is raised. ``tasks`` is consumed only as needed.

    With a Dask ``client``, results come in the order that they finish, and a task that fails on one
    worker is first tried on others. Without one, the tasks run on ``threads`` threads of this
    process, and results come in the order given.
    """
    if client is not None:
        yield from Dispatcher[Key, Result](client).results(tasks)
    elif threads > 1:
        yield from _run_in_threads(tasks, threads)
    else:
        yield from ((key, _result_or_input_error(task)) for key, task in tasks)


def _run_in_threads(
    tasks: Iterable[tuple[Key, Callable[[], Result]]], threads: int
) -> Iterator[tuple[Key, Result | InputError]]:
    """Yield the keys and results in order, with at most ``threads`` tasks under way."""
    with ThreadPoolExecutor(threads) as pool:
        running = []
        for key, task in tasks:
            running.append((key, pool.submit(_result_or_input_error, task)))
            if len(running) == threads:
                first, future = running.pop(0)
                yield first, future.result()
        yield from ((key, future.result()) for key, future in running)


def _result_or_input_error(task: Callable[[], Result]) -> Result | InputError:
    """Run a task, and return its `InputError` instead of raising it."""
    try:
        return task()
    except GpureconError as error:
        if not isinstance(error, InputError):  # a missing device fails every task alike
            raise
        return type(error)(str(error))  # without its traceback, which holds the voxels
