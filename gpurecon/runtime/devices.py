"""Choosing a torch device, moving arrays to it, and recovering when its memory runs out."""

from __future__ import annotations

import itertools
import logging
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch

from gpurecon.errors import DeviceError, first_line
from gpurecon.runtime.transfers import send_grey_values

__all__ = ["resolve_device"]

Device = str | torch.device
Result = TypeVar("Result")
CPU = torch.device("cpu")

logger = logging.getLogger(__name__)

# cuBLAS, cuDNN, cuSOLVER and cuFFT report a lack of memory as a plain RuntimeError.
_OUT_OF_MEMORY_MESSAGE = re.compile(
    "ALLOC(ATION)?_FAILED|out of memory"
    "|unable to find (an engine|a valid cuDNN algorithm)"  # each one lacked room for its workspace
    r"|when calling .?(cublas|cusolverDn)Create\(",  # there is no room for the library's handle
    re.IGNORECASE,
)
_ARRAYS_IN_A_BATCH = 16  # bounds memory
_library_lock = threading.Lock()


class _DeviceFullError(DeviceError):
    """Even the smallest piece of work did not fit. `is_out_of_memory` is true for it."""


def resolve_device(device: Device = "auto", like: object = None) -> torch.device:
    """Return the device to compute on.

    ``"auto"`` is the device of ``like`` if that is a tensor on an accelerator, else CUDA if it
    works, else the CPU. The CPU also stands in, with a warning, for a tensor's device that cannot
    do the work, such as Apple's MPS. A device that was named and is missing raises `DeviceError`.
    """
    if device == "auto":
        if isinstance(like, torch.Tensor) and like.device.type != "cpu":
            return _tensors_device_if_usable(like.device)
        return _cuda_if_usable() if torch.cuda.is_available() else torch.device("cpu")
    try:
        # The kernels need float64, and a sum shows that this build has code for the device.
        probe = torch.zeros(1, dtype=torch.float64, device=device) + 1
        probe.cpu()
    except Exception as error:  # torch raises a different class for each backend
        raise DeviceError(
            f"device '{device}' is not available ({first_line(error)}); set `device` to cpu or auto"
        ) from error
    return probe.device


def _tensors_device_if_usable(device: torch.device) -> torch.device:
    """Return ``device`` if it has float64. Otherwise warn, and return the CPU."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if not is_out_of_memory(error):  # a full device is handled where the work is done
            logger.warning("%s cannot be used (%s), so the CPU is used", device, first_line(error))
            return CPU
    return device


def load_linear_algebra(device: torch.device) -> None:
    """Make torch load a GPU's linear algebra. Call this before several threads use the device.

    torch loads that library at its first use, and raises in a thread that comes in meanwhile.
    """
    if device.type != "cpu":
        with _library_lock:
            on_cpu_if_full(lambda on: torch.linalg.cholesky_ex(torch.ones(1, 1, device=on)), device)


@cache
def _cuda_if_usable() -> torch.device:
    """Return CUDA if a test computation works on it. Otherwise warn, once, and return the CPU."""
    try:
        resolve_device("cuda")
    except DeviceError as error:
        cause = first_line(error.__cause__ or error)
        logger.warning("the GPU does not work with this torch (%s), so the CPU is used", cause)
        return torch.device("cpu")
    return torch.device("cuda")


def float_tensor(array: Any, device: torch.device) -> torch.Tensor:
    """Return an array or tensor as float32 on ``device``. It may share the input's memory.

    Unsigned 8-bit and 16-bit arrays are sent to a GPU as they are and converted there, which moves
    fewer bytes.
    """
    if isinstance(array, torch.Tensor):
        return array.detach().to(device, torch.float32)
    if device.type == "cpu":
        return torch.from_numpy(np.require(array, np.float32, ["C", "W"]))
    values = send_grey_values(np.asarray(array), device)
    if values.dtype == torch.int16:  # the remainder undoes the wrap of uint16
        return values.contiguous().float().remainder_(1 << 16)
    return values.contiguous().float()


def batches_on_device(arrays: Iterable[np.ndarray], device: torch.device) -> Iterator[torch.Tensor]:
    """Yield arrays in turn as float32 tensors, with a new first axis.

    On a GPU, successive arrays of one shape are stacked along it, which saves launches. The CPU
    gets one at a time, which stays in its cache.
    """
    most = 1 if device.type == "cpu" else _ARRAYS_IN_A_BATCH
    for _, alike in itertools.groupby(arrays, key=np.shape):
        while batch := [float_tensor(array, device) for array in itertools.islice(alike, most)]:
            yield torch.stack(batch) if len(batch) > 1 else batch[0][None]


def large_empty(shape: Sequence[int], like: torch.Tensor) -> torch.Tensor:
    """Return an uninitialised tensor of ``shape``, with the type and device of ``like``.

    On the CPU, float32 memory comes from NumPy, which requests huge pages. Those are several times
    as fast to fill.
    """
    if like.device != CPU or like.dtype != torch.float32:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, np.float32))


def array_or_tensor(array: np.ndarray | torch.Tensor, device: torch.device) -> Any:
    """Return an array for the CPU, or a float32 tensor on any other ``device``.

    This is for code that has a faster route in NumPy.
    """
    return host_array(array) if device.type == "cpu" else float_tensor(array, device)


def host_array(array: Any) -> Any:
    """Convert a tensor to NumPy, with floats as float32. Return any other array as it is."""
    if not isinstance(array, torch.Tensor):
        return array
    array = array.detach().cpu()
    return (array.float() if array.is_floating_point() else array).numpy()


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether ``error`` means that a device ran out of memory."""
    has_message = isinstance(error, RuntimeError) and bool(
        _OUT_OF_MEMORY_MESSAGE.search(str(error))
    )
    return has_message or isinstance(error, torch.OutOfMemoryError | _DeviceFullError)


def on_cpu_if_full(work: Callable[[torch.device], Result], device: torch.device) -> Result:
    """Return ``work(device)``, or ``work(CPU)`` with a warning if the device runs out of memory.

    This is for work that cannot be cut into smaller pieces.
    """
    try:
        return work(device)
    except RuntimeError as error:
        if device.type == "cpu" or not is_out_of_memory(error):
            raise
    logger.warning("%s has too little free memory for one step, which runs on the CPU", device)
    return work(CPU)


def halving_on_oom(work: Callable[[int], Result], size: int, least: int = 1) -> Result:
    """Return ``work(size)``, retrying with half the size whenever the device runs out of memory.

    Raises `DeviceError` if that happens even at the size ``least``.
    """
    while True:
        try:
            return work(size)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            if size <= least:
                raise _DeviceFullError(
                    "the device ran out of memory on the smallest piece of work; "
                    "free some of it or set `device` to cpu"
                ) from None
        # Outside the handler, so that the traceback no longer holds the failed tensors.
        size = max(size // 2, least)
