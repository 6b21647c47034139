"""This process's place among those that torchrun started."""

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
    index: int
    count: int
    device: torch.device

    @property
    def leads(self) -> bool:
        """Only the first rank validates and writes."""
        return self.index == 0

    def share(self, network: nn.Module) -> nn.Module:
        """The network, with its gradients averaged over all ranks."""
        if self.count == 1:
            return network
        devices = [self.device] if self.device.type == "cuda" else None
        return nn.parallel.DistributedDataParallel(network, device_ids=devices)

    def wait_for_all(self) -> None:
        if self.count > 1:
            distributed.barrier()


@contextmanager
def join_ranks(device: Device) -> Iterator[Rank]:
    """Join torchrun's process group, one GPU a rank; without torchrun, be the only rank."""
    chosen = resolve_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Rank(0, 1, chosen)
        return
    if chosen.type == "cuda":
        chosen = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(chosen)
    ours = not distributed.is_initialized()
    if ours:
        distributed.init_process_group("nccl" if chosen.type == "cuda" else "gloo")
    try:
        yield Rank(distributed.get_rank(), distributed.get_world_size(), chosen)
    finally:
        if ours:
            distributed.destroy_process_group()
