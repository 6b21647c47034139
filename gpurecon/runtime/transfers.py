"""Copying between the host and a device with few bytes and few waits.

Each copy makes the host wait for the device. So an image that many steps read is sent once, with
`kept_on_device`, and several small arrays travel together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

# Smaller copies gain nothing from pinned memory, and torch would keep larger buffers for good.
_PINNED_BYTES = (1 << 20, 1 << 28)


@dataclass(frozen=True)
class _Copy:
    """A C-contiguous array on the host, and what `send_grey_values` made of it."""

    array: np.ndarray
    tensor: torch.Tensor


_kept: ContextVar[_Copy | None] = ContextVar("kept", default=None)  # each thread has its own


def send(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """Return an array as a tensor on ``device``. On the CPU it may share the array's memory.

    A large one goes to a GPU through pinned memory, so that the host can work on meanwhile.
    """
    tensor = torch.from_numpy(np.require(array, None, ["C", "W"]))
    if device.type == "cuda" and _PINNED_BYTES[0] <= array.nbytes <= _PINNED_BYTES[1]:
        return tensor.pin_memory().to(device, non_blocking=True)  # torch guards the pinned copy
    return tensor.to(device)


def send_together(arrays: Sequence[np.ndarray], device: torch.device) -> list[torch.Tensor]:
    """Do `send` for several arrays of one type, in one copy."""
    if device.type == "cpu" or not arrays:
        return [send(array, device) for array in arrays]
    joined = send(np.concatenate([array.ravel() for array in arrays]), device)
    parts = joined.split([array.size for array in arrays])
    return [part.view(array.shape) for part, array in zip(parts, arrays, strict=True)]


def fetch_together(tensors: Sequence[torch.Tensor]) -> list[np.ndarray]:
    """Return several tensors of one type and device as arrays, with one wait."""
    if not tensors or tensors[0].is_cpu:
        return [tensor.numpy() for tensor in tensors]
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).numpy() for part, tensor in zip(parts, tensors, strict=True)]


def send_grey_values(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """Send an image in its fewest bytes: as uint8, as uint16 in the guise of int16, or as float32.

    Within `kept_on_device`, any slice of the kept array is taken from its copy instead.
    """
    kept = _kept.get()
    if kept is not None and _is_on(kept.tensor, device) and _is_slice_of(array, kept.array):
        offset = (array.ctypes.data - kept.array.ctypes.data) // array.itemsize
        strides = [stride // array.itemsize for stride in array.strides]
        return kept.tensor.as_strided(array.shape, strides, offset)
    if array.dtype == np.uint16:  # torch supports little on that type
        return send(array.view(np.int16), device)
    return send(array if array.dtype == np.uint8 else array.astype(np.float32, copy=False), device)


@contextmanager
def kept_on_device(image: np.ndarray, device: torch.device) -> Iterator[Callable[[Any], None]]:
    """Keep a copy of an image on a GPU, so that no slice of it has to be sent again.

    It yields a function that keeps another image in its place. A kept image must not change.
    Nothing is kept for the CPU, of a lazy image, or if the GPU lacks the room.
    """

    def keep(array: Any) -> None:
        if (kept := _kept.get()) is not None and kept.array is array:
            return
        _kept.set(None)
        if device.type != "cpu" and isinstance(array, np.ndarray) and array.flags.c_contiguous:
            with suppress(torch.OutOfMemoryError):
                _kept.set(_Copy(array, send_grey_values(array, device)))

    before = _kept.set(None)
    try:
        keep(image)
        del image  # so that the caller can free it
        yield keep
    finally:
        _kept.reset(before)


def free_kept_image() -> None:
    """Give up the copy that `kept_on_device` holds, because the device is short of memory."""
    _kept.set(None)


def _is_on(tensor: torch.Tensor, device: torch.device) -> bool:
    return tensor.device.type == device.type and device.index in (None, tensor.device.index)


def _is_slice_of(part: np.ndarray, whole: np.ndarray) -> bool:
    """Return whether an array is a view of a contiguous one, with no axis reversed."""
    is_alike = part.dtype == whole.dtype and min(part.strides, default=0) >= 0
    first, last = np.lib.array_utils.byte_bounds(part)
    start, stop = np.lib.array_utils.byte_bounds(whole)
    return bool(is_alike and part.size and start <= first and last <= stop)
