"""Choosing the floating-point type for a device, and running the network in it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


def inference_dtype(device: torch.device) -> torch.dtype:
    """Return float16 for a GPU with tensor cores, and float32 for any other device.

    It is never bfloat16, whose rounding is coarse enough to change how a dense image is traced.
    """
    has_tensor_cores = device.type == "cuda" and torch.cuda.get_device_capability(device) >= (7, 0)
    return torch.float16 if has_tensor_cores else torch.float32


def training_dtype(device: torch.device) -> torch.dtype:
    """Return the type in which training runs fastest on ``device``: bfloat16 if it is native."""
    if device.type == "cuda":
        is_native = torch.cuda.get_device_capability(device) >= (8, 0)
        return torch.bfloat16 if is_native else torch.float16
    # Without the instructions for it, bfloat16 is emulated and slower than float32.
    has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.bfloat16 if device.type == "cpu" and has_bfloat16() else torch.float32


@contextmanager
def mixed_precision(device: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """Run the enclosed code under `torch.autocast` to ``dtype``. For float32, change nothing."""
    with ExitStack() as modes:
        if dtype != torch.float32:
            modes.enter_context(torch.autocast(device.type, dtype))
            if device.type == "cpu":
                modes.enter_context(_TwoPlanesInFloat32())
        yield


class _TwoPlanesInFloat32(TorchFunctionMode):
    """Runs a 3D convolution in float32 if its input is exactly two voxels deep.

    This avoids a fault in oneDNN, torch's CPU backend: for such an input, the bfloat16 gradient of
    the kernel contains stray values from memory.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.conv3d and args[0].shape[-3] == 2:
            with torch.autocast("cpu", enabled=False):
                return func(args[0].float(), *args[1:], **kwargs or {})
        return func(*args, **kwargs or {})
