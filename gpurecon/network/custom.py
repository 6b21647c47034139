"""A user's own network: its options, and calling it without changing it."""

from __future__ import annotations

import copy
import hashlib
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import nn

from gpurecon.errors import SettingsError, first_line
from gpurecon.runtime.devices import is_out_of_memory

__all__ = ["CustomNetwork"]

Function = Callable[[torch.Tensor], Any]
NORMALISATIONS = ("asinh", "zscore", "percentiles", "none")
_LIMITS = {"margin": (0, 512), "multiple": (1, 256), "tile": (16, 4096)}  # beyond them, a mistake


@dataclass(frozen=True, eq=False)
class CustomNetwork:
    """Your own network with its options, for the ``network`` of `trace`, `predict` and `train`.

    A bare module or function does as well, and gets the defaults. Lengths are in working voxels.

    Attributes
    ----------
    function
        A torch module, or any callable. It gets a (1, 1, z, y, x) float tensor on the device, or
        (1, 1, y, x) of a plane, and returns the distance field or its logits in the same shape. A
        module is run in evaluation mode and on the device, and is left as it was.
    margin
        How far around a tile or a block the network must see. It is rounded up to ``multiple``.
        By default it is 32, and 64 in a plane.
    normalisation
        How grey values become the input. ``"asinh"`` is `gpurecon.training.normalise`.
        ``"zscore"`` gives a mean of 0 and a deviation of 1, and ``"percentiles"`` maps the 1st and
        99.8th percentile to 0 and 1. These are measured once, on samples of the whole image.
        ``"none"`` leaves the grey values, and a function is called on each tile's tensor of them.
    logits
        Whether a sigmoid is still to be applied. By default that is read from its output for one
        generated tile, where the logits of the background are negative.
    multiple
        Each side of its input is padded by mirroring to a multiple of this.
    tile
        The side of a tile without its margins, which bounds the memory. By default it is 128, and
        512 in a plane. It is halved when a GPU runs out of memory.

    Examples
    --------
    >>> layers = nn.Sequential(nn.Conv3d(1, 1, 5, padding=2), nn.Sigmoid())
    >>> CustomNetwork(layers, margin=2, multiple=1, normalisation="zscore").name
    'Sequential'
    """

    function: Function
    _: KW_ONLY
    margin: int | None = None
    normalisation: str | Function = "asinh"
    logits: bool | None = None
    multiple: int = 32
    tile: int | None = None

    def __post_init__(self) -> None:
        _check_callable(self.function)
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if value is None and name != "multiple":
                continue
            if not isinstance(value, Integral) or not low <= int(value) <= high:
                raise SettingsError(
                    f"`{name}` must be a whole number from {low} to {high}, not {value!r}"
                )
            object.__setattr__(self, name, int(value))
        is_named = isinstance(self.normalisation, str) and self.normalisation in NORMALISATIONS
        if not is_named and not callable(self.normalisation):
            raise SettingsError(
                f"`normalisation` must be a function or one of {', '.join(NORMALISATIONS)}, "
                f"not {self.normalisation!r}"
            )
        if self.logits is not None and not isinstance(self.logits, bool):
            raise SettingsError(f"`logits` must be True, False or None, not {self.logits!r}")

    @classmethod
    def of(cls, network: CustomNetwork | Function) -> CustomNetwork:
        """Return the user's ``network`` with its options, which are the defaults if it has none."""
        return network if isinstance(network, CustomNetwork) else cls(network)

    @property
    def name(self) -> str:
        """The name of the function, or of the module's class."""
        return callable_name(self.function)

    def record(self) -> dict[str, Any]:
        """Return what identifies it, as plain values. Only a module has weights to be hashed."""
        normalisation = self.normalisation
        is_module = isinstance(self.function, nn.Module)
        return {
            "name": self.name,
            "weights_sha256": _weights_digest(self.function) if is_module else None,
            "margin": self.margin,
            "multiple": self.multiple,
            "normalisation": callable_name(normalisation)
            if callable(normalisation)
            else normalisation,
        }


def callable_name(function: object) -> str:
    """Return a function's own name, or else that of its class."""
    return str(getattr(function, "__name__", type(function).__name__))


def first_weights(function: object) -> torch.Tensor | None:
    """Return a module's first tensor of floats, which shows its device and type, if it has one."""
    if not isinstance(function, nn.Module):
        return None
    tensors = itertools.chain(function.parameters(), function.buffers())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), None)


def on_device(function: Function, device: torch.device) -> Function:
    """Return a copy of a module that is on another device, and any other callable as it is."""
    weights = first_weights(function)
    if weights is None or weights.device == torch.empty(0, device=device).device:  # with its index
        return function
    return copied(function).to(device)


def copied(module: Any) -> Any:
    """Return a deep copy of the user's module."""
    with errors_explained(f"{callable_name(module)} cannot be copied", "drop what prevents that"):
        return copy.deepcopy(module)


@contextmanager
def evaluating(function: object) -> Iterator[None]:
    """Put a module into evaluation mode, and afterwards each of its parts back into its own."""
    parts = list(function.modules()) if isinstance(function, nn.Module) else []
    in_training = [part for part in parts if part.training]
    for part in in_training:
        part.training = False
    try:
        yield
    finally:
        for part in in_training:
            part.training = True


def checked_call(function: Function, images: torch.Tensor) -> torch.Tensor:
    """Call the user's network on a batch, and return its output as float32 on the same device.

    Of several outputs the first is taken. A failure, or another shape, raises `SettingsError`.
    """
    name, shape, weights = callable_name(function), tuple(images.shape), first_weights(function)
    with errors_explained(
        f"{name} failed on a tensor of shape {shape} on {images.device}",
        f"it must take {images.ndim - 2}D images of one channel on that `device`, and sides of "
        "any `multiple` that its CustomNetwork states",
    ):
        output = function(images if weights is None else images.to(weights.dtype))
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if isinstance(output, np.ndarray):
        output = torch.from_numpy(np.require(output, np.float32, ["C", "W"]))
    if not isinstance(output, torch.Tensor):
        raise SettingsError(
            f"`network`: {name} returned a {type(output).__name__}; wrap it so that it returns the "
            "field as a tensor"
        )
    if output.shape != shape:
        raise SettingsError(
            f"`network`: {name} returned shape {tuple(output.shape)} for {shape}; wrap it so that "
            "it returns one channel of its input's size"
        )
    return output.to(images.device, torch.float32)


@contextmanager
def errors_explained(fault: str, remedy: str) -> Iterator[None]:
    """Turn an error in the user's code into a `SettingsError`, which keeps it as its cause.

    A lack of device memory passes as it is, so that the caller can try a smaller tile.
    """
    try:
        yield
    except Exception as error:  # the user's code can fail in any way
        if is_out_of_memory(error):
            raise
        raise SettingsError(f"`network`: {fault} ({first_line(error)}); {remedy}") from error


def _check_callable(function: object) -> None:
    if isinstance(function, str | PathLike):
        raise SettingsError("`network` takes a module or a function; give a file as `checkpoint`")
    if isinstance(function, type):
        raise SettingsError(f"`network` is the class {function.__name__}; give an instance of it")
    if not callable(function):
        raise SettingsError(
            f"`network` must be a torch module or a function, not a {type(function).__name__}"
        )


def _weights_digest(module: Any) -> str:
    """Return the SHA-256 hash of a module's parameters and buffers, the same on any device."""
    digest = hashlib.sha256()
    for name, tensor in module.state_dict().items():
        if isinstance(tensor, torch.Tensor) and not nn.parameter.is_lazy(tensor):
            values = tensor.detach().cpu()
            values = values.dequantize() if values.is_quantized else values.to_dense()
            digest.update(name.encode())
            digest.update(values.contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
