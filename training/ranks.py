"""Training on several GPUs: torchrun starts one process, or rank, for each."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
from torch import distributed, nn

from gpurecon.runtime.devices import Device, resolve_device

# The other ranks wait while the first one validates, and NCCL would end them after ten minutes.
_PATIENCE = timedelta(hours=6)


@dataclass(frozen=True)
class Rank:
    """This process: its ``index`` among ``count`` ranks, and the device on which it trains."""

    index: int
    count: int
    device: torch.device

    @property
    def is_first(self) -> bool:
        """Whether this is rank 0, the only one that validates and writes files."""
        return self.index == 0

    def data_parallel(self, network: nn.Module) -> nn.Module:
        """Wrap the network so that its gradients are averaged over all ranks."""
        if self.count == 1:
            return network
        devices = [self.device] if self.device.type == "cuda" else None
        return nn.parallel.DistributedDataParallel(network, device_ids=devices)

    def wait_for_all(self) -> None:
        """Block until every rank has made this call."""
        if self.count > 1:
            distributed.barrier()


def own_device(device: Device) -> torch.device:
    """Resolve ``device``. Under torchrun, CUDA means the rank's own GPU.

    That is made the current one before any is touched, as a process keeps some memory on each GPU
    that it has used.
    """
    is_cuda = str(device).startswith("cuda") or (device == "auto" and torch.cuda.is_available())
    if not (is_cuda and _has_other_ranks()):
        return resolve_device(device)
    index = int(os.environ.get("LOCAL_RANK", "0"))
    if index < torch.cuda.device_count():  # or else the next line says what is missing
        torch.cuda.set_device(index)
    return resolve_device(f"cuda:{index}")


def _has_other_ranks() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1


@contextmanager
def join_ranks(device: Device) -> Iterator[Rank]:
    """Join torchrun's process group, and yield this `Rank`. Without torchrun it is the only one."""
    rank_device = own_device(device)
    if not _has_other_ranks():
        yield Rank(0, 1, rank_device)
        return
    owns_group = not distributed.is_initialized()
    if owns_group:
        backend = "nccl" if rank_device.type == "cuda" else "gloo"
        distributed.init_process_group(backend, timeout=_PATIENCE)
    try:
        yield Rank(distributed.get_rank(), distributed.get_world_size(), rank_device)
    finally:
        if owns_group:
            distributed.destroy_process_group()
