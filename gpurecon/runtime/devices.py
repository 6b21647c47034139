"""Choosing a torch device, moving arrays to it, and living within its memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from gpurecon.errors import DeviceError, first_line

__all__ = ["resolve_device"]

Device = str | torch.device
Result = TypeVar("Result")


def resolve_device(device: Device = "auto", like: object = None) -> torch.device:
    """The device to compute on.

    ``"auto"`` is the device of ``like`` if that is a tensor on an accelerator, else CUDA if there
    is one, else the CPU. A device that was named and is missing raises `DeviceError`.
    """
    if device == "auto":
        if isinstance(like, torch.Tensor) and like.device.type != "cpu":
            return like.device
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        # The kernels need float64, and a round trip shows that the device holds values.
        probe = torch.zeros(1, dtype=torch.float64, device=device)
        probe.cpu()
    except Exception as error:  # torch raises a different class for each backend
        raise DeviceError(
            f"device '{device}' is not available ({first_line(error)}); set `device` to cpu or auto"
        ) from error
    return probe.device


def float_tensor(array: Any, device: torch.device) -> torch.Tensor:
    """``array`` as float32 on ``device``. Converts on the host: uint16 lacks many operators."""
    if isinstance(array, torch.Tensor):
        return array.detach().to(device, torch.float32)
    return torch.from_numpy(np.require(array, np.float32, ["C", "W"])).to(device)


def host_array(array: Any) -> Any:
    """A tensor as a NumPy array; any other array, lazy or not, as it is."""
    if not isinstance(array, torch.Tensor):
        return array
    array = array.detach().cpu()
    return (array.float() if array.is_floating_point() else array).numpy()


def halving_on_oom(work: Callable[[int], Result], size: int, least: int = 1) -> Result:
    """``work(size)``, tried again with half the size whenever the device runs out of memory."""
    while True:
        try:
            return work(size)
        except torch.OutOfMemoryError:
            if size <= least:
                raise DeviceError(
                    "the device ran out of memory on the smallest piece of work; "
                    "free some of it or set `device` to cpu"
                ) from None
        # Outside the handler, so that the traceback no longer holds the failed tensors.
        size = max(size // 2, least)
