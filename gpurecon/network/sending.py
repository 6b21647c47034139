"""Sending a user's network to each Dask worker once, and not with every block."""

from __future__ import annotations

import io
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
import torch
from distributed import WorkerPlugin, get_worker
from torch import nn

from gpurecon.network.custom import Function, callable_name, errors_explained

_loading_lock = threading.Lock()


@dataclass(frozen=True)
class SentNetwork:
    """Stands for a network in a task. The worker holds the network in its plugin of this name."""

    plugin_name: str

    def load(self, device: torch.device) -> Function:
        """Return the network on a device of this worker."""
        return get_worker().plugins[self.plugin_name].load(device)  # type: ignore[attr-defined]


@contextmanager
def sent_to_workers(function: Function, client: Any) -> Iterator[SentNetwork]:
    """Give the network to the client's workers, also to those that join later, until the exit."""
    name = f"gpurecon-network-{uuid.uuid4().hex}"
    client.register_plugin(_NetworkPlugin(function), name=name)
    try:
        yield SentNetwork(name)
    finally:
        with suppress(Exception):  # a lost scheduler has been reported already
            client.unregister_worker_plugin(name)


class _NetworkPlugin(WorkerPlugin):
    """Holds a network as bytes. The first task unpacks it, so that a failure is that task's."""

    def __init__(self, function: Function) -> None:
        self.network_name = callable_name(function)
        self.is_script = isinstance(function, torch.jit.ScriptModule)  # which pickle refuses
        self.loaded: dict[torch.device, Function] = {}
        packed = io.BytesIO()
        with errors_explained(
            f"{self.network_name} cannot be sent to the workers",
            "let it open files and sessions when it is called, or do without workers",
        ):
            if self.is_script:
                torch.jit.save(function, packed)
            else:  # cloudpickle also takes lambdas, and classes that were defined in a notebook
                torch.save(function, packed, pickle_module=cloudpickle)
        self.packed = packed.getvalue()

    def load(self, device: torch.device) -> Function:
        with _loading_lock:
            if device not in self.loaded:
                with errors_explained(
                    f"a worker cannot load {self.network_name}", "install its packages there"
                ):
                    self.loaded[device] = self._unpack(device)
            return self.loaded[device]

    def _unpack(self, device: torch.device) -> Function:
        def place(storage: Any, location: str) -> Any:
            """Move what a function held on the sender's GPU to this worker's device."""
            return storage if location == "cpu" else storage.to(device=device)

        if self.is_script:
            function = torch.jit.load(io.BytesIO(self.packed), map_location="cpu")
        else:  # these bytes are no file: the client made them, as it makes every task
            function = torch.load(io.BytesIO(self.packed), place, weights_only=False)
        return function.to(device).eval() if isinstance(function, nn.Module) else function
