"""The device on which a task runs, which only its worker can choose."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch

from gpurecon.runtime.devices import Device, resolve_device

LOCAL_WORKER = "GPURECON_LOCAL_WORKER"  # in the environment of the workers that we start
_turn = threading.Lock()

Turn = Callable[[], AbstractContextManager[torch.device]]


@dataclass(frozen=True)
class Devices:
    """The device ``here``, the one that workers are ``asked`` for, and those that they ``used``."""

    here: torch.device
    asked: str
    is_remote: bool = False
    used: set[str] = field(default_factory=set)

    @classmethod
    def choose(cls, device: Device, like: object = None, client: Any = None) -> Devices:
        """With a ``client``, this machine need not have the device."""
        if client is not None and str(device) != "cpu":
            return cls(resolve_device("auto", like), str(device), is_remote=True)
        here = resolve_device(device, like)
        return cls(here, str(here if isinstance(like, torch.Tensor) else device))

    def turn(self, client: Any) -> Turn:
        """What a task enters to get its device, in this process or on a ``client``'s worker."""
        if client is None:
            return partial(_own_turn, self.here)
        return partial(_worker_turn, self.asked)

    def __str__(self) -> str:
        return ", ".join(sorted(self.used)) or (self.asked if self.is_remote else str(self.here))


@contextmanager
def _own_turn(device: torch.device) -> Iterator[torch.device]:
    with nullcontext() if device.type == "cpu" else _turn:
        yield device


@contextmanager
def _worker_turn(asked: str) -> Iterator[torch.device]:
    """This worker's device, once it is free. Its other threads read their blocks meanwhile.

    On the user's cluster, the threads of a worker without a GPU all compute.
    """
    device = _probed(spread_over_gpus(asked))
    with _turn if device.type != "cpu" or LOCAL_WORKER in os.environ else nullcontext():
        yield device


@cache
def _probed(name: str) -> torch.device:
    """Once a worker: a probe would wait for the block that its other thread has on the device."""
    return resolve_device(name)


def spread_over_gpus(asked: str) -> str:
    """On the n-th worker of a machine, "auto" and "cuda" mean the n-th GPU."""
    if asked not in ("auto", "cuda") or torch.cuda.device_count() < 2:
        return asked
    if asked == "auto" and resolve_device(asked).type != "cuda":
        return asked
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    own = get_worker().address
    beside = {a for a in get_client().nthreads() if get_address_host(a) == get_address_host(own)}
    return f"cuda:{sorted(beside | {own}).index(own) % torch.cuda.device_count()}"
