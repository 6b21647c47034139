"""Giving each task its device, in this process or on a Dask worker.

A worker may have other devices than the process that started the run, so it is sent the device's
name and resolves that itself. The threads of a process take turns on a GPU, under one lock.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch

from gpurecon.errors import DeviceError
from gpurecon.runtime.devices import Device, load_linear_algebra, resolve_device

LOCAL_WORKER = "GPURECON_LOCAL_WORKER"  # an environment variable, set for a local cluster
_device_lock = threading.Lock()

# `with turn() as device:` waits until the device is free, and holds it within the statement.
Turn = Callable[[], AbstractContextManager[torch.device]]


@dataclass(frozen=True)
class Devices:
    """The devices of one run. As a string, it is what the provenance records.

    Attributes
    ----------
    here
        The device for work in this process.
    asked
        The name of the device that workers are asked to use, such as "auto" or "cuda".
    is_remote
        Whether ``asked`` is left for the workers to check.
    used
        The names of the devices on which tasks have run. The caller adds them as results arrive.
    """

    here: torch.device
    asked: str
    is_remote: bool = False
    used: set[str] = field(default_factory=set)

    @classmethod
    def choose(cls, device: Device, like: object = None, client: Any = None) -> Devices:
        """Resolve the user's ``device``, as `resolve_device` does with ``like``.

        With a Dask ``client``, only the workers need to have that device.
        """
        if client is not None and str(device) != "cpu":
            return cls(resolve_device("auto", like), str(device), is_remote=True)
        here = resolve_device(device, like)
        return cls(here, str(here if isinstance(like, torch.Tensor) else device))

    def turn(self, client: Any) -> Turn:
        """Return the picklable `Turn` for tasks in this process, or on a ``client``'s workers."""
        if client is None:
            load_linear_algebra(self.here)
            return partial(_use_local_device, self.here)
        return partial(_use_worker_device, self.asked)

    def __str__(self) -> str:
        return ", ".join(sorted(self.used)) or (self.asked if self.is_remote else str(self.here))


@contextmanager
def _use_local_device(device: torch.device) -> Iterator[torch.device]:
    """Yield ``device``, holding the lock unless it is the CPU."""
    with nullcontext() if device.type == "cpu" else _device_lock:
        yield device


@contextmanager
def _use_worker_device(asked: str) -> Iterator[torch.device]:
    """Yield this worker's device once it is free. Its other threads read their blocks meanwhile.

    A local cluster's workers take turns on the CPU too. On the user's own cluster, the threads of a
    worker without a GPU all compute at once.
    """
    device = _resolve_once(spread_over_gpus(asked))
    takes_turns = device.type != "cpu" or LOCAL_WORKER in os.environ
    with _device_lock if takes_turns else nullcontext():
        yield device


@cache
def _resolve_once(name: str) -> torch.device:
    """Cache `resolve_device`, whose test would wait for another thread's work on the device."""
    device = resolve_device(name)
    load_linear_algebra(device)
    return device


def spread_over_gpus(asked: str) -> str:
    """Return the name of the device for this Dask worker.

    On a machine with several GPUs, "auto" and "cuda" mean the n-th GPU for the n-th worker,
    starting over after the last GPU. Any other name is returned as it is.
    """
    if asked not in ("auto", "cuda") or torch.cuda.device_count() < 2:
        return asked
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    address = get_worker().address
    host = get_address_host(address)
    same_host = {other for other in get_client().nthreads() if get_address_host(other) == host}
    rank = sorted(same_host | {address}).index(address)
    own = f"cuda:{rank % torch.cuda.device_count()}"
    # Only its own GPU is tried, as a process keeps some memory on each one that it has touched.
    return own if asked == "cuda" or _works(own) else asked


@cache
def _works(name: str) -> bool:
    try:
        resolve_device(name)
    except DeviceError:
        return False
    return True
