"""Running many independent tasks: in this process, or on Dask workers."""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from gpurecon.errors import GpureconError, InputError, SettingsError, first_line

Key = TypeVar("Key")
Result = TypeVar("Result")

_TASKS_A_THREAD = 3  # enough to keep workers busy, few enough that memory stays flat
_CONNECT_SECONDS = 10  # before a scheduler counts as absent


@contextmanager
def dask_client(workers: int | None, client: Any) -> Iterator[Any]:
    """The user's client, one to the scheduler at that address, a local cluster's, or None."""
    if workers is not None and (client is not None or workers < 1):
        raise SettingsError("`workers` must be at least 1, and cannot go with `client`")
    if workers is None and not isinstance(client, str):
        yield client
        return
    from distributed import Client, LocalCluster

    if workers is None:
        try:
            client = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{client}: no Dask scheduler answers ({first_line(error)}); check the address"
            ) from None
        with client:
            yield client
        return
    threads = max(min(torch.get_num_threads(), os.cpu_count() or 1) // workers, 1)
    limits = {f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "MKL", "OPENBLAS")}
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        memory_limit=0,
        env={**limits, "GPURECON_LOCAL_WORKER": "1"},
    )
    with cluster, Client(cluster, set_as_default=False) as own:
        yield own


def worker_device(device: str) -> str:
    """On the n-th worker of a local cluster, "auto" and "cuda" mean the n-th GPU."""
    is_local = "GPURECON_LOCAL_WORKER" in os.environ
    if not is_local or device not in ("auto", "cuda") or torch.cuda.device_count() < 2:
        return device
    from distributed import get_worker

    return f"cuda:{int(get_worker().name) % torch.cuda.device_count()}"


def run_tasks(
    tasks: Iterable[tuple[Key, Callable[[], Result]]], client: Any
) -> Iterator[tuple[Key, Result | InputError]]:
    """Each task's key and result, as they finish. A fault in its input stands for the result."""
    if client is None:
        for key, task in tasks:
            yield key, _attempt(task)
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


def _attempt(task: Callable[[], Result]) -> Result | InputError:
    try:
        return task()
    except GpureconError as error:
        if not isinstance(error, InputError):  # a missing device fails every task alike
            raise
        return InputError(str(error))
