"""Training on several GPUs: torchrun starts one process, or rank, for each."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import distributed, nn

from gpurecon.runtime.devices import Device, resolve_device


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


@contextmanager
def join_ranks(device: Device) -> Iterator[Rank]:
    """Join torchrun's process group, and yield this `Rank`. Without torchrun it is the only one."""
    rank_device = resolve_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Rank(0, 1, rank_device)
        return
    if rank_device.type == "cuda":
        rank_device = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(rank_device)
    owns_group = not distributed.is_initialized()
    if owns_group:
        distributed.init_process_group("nccl" if rank_device.type == "cuda" else "gloo")
    try:
        yield Rank(distributed.get_rank(), distributed.get_world_size(), rank_device)
    finally:
        if owns_group:
            distributed.destroy_process_group()
