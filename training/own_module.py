"""A user's own torch module, with what the training loop expects of a network."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import (
    MODULE_FORMAT,
    MODULE_FORMAT_VERSION,
    load_network,
    write_tensors,
)
from gpurecon.network.custom import CustomNetwork, checked_call, copied, first_weights
from gpurecon.network.unet import FieldNetwork, Normalisation
from gpurecon.runtime.devices import CPU

_LEAST_PROBABILITY = 1e-6  # keeps the logit of a field finite in float32


class OwnModule(nn.Module):
    """Wraps the user's ``module``, so that it is called as a `FieldNetwork` with one output is.

    Attributes
    ----------
    options
        The user's `CustomNetwork`, for tracing the validation images.
    gives_logits
        False if the module ends in a sigmoid. `try_on` finds that out, unless the options say it.
    """

    stride = 1  # `try_on` shows whether the module takes a patch

    def __init__(self, options: CustomNetwork) -> None:
        super().__init__()
        self.module: Any = options.function
        self.options = options
        self.name = options.name
        self.gives_logits = options.logits is not False
        self.normalisation = Normalisation()
        if isinstance(options.function, FieldNetwork):
            self.normalisation = options.function.normalisation
        self.extras: dict[str, Any] = {}

    @classmethod
    def checked(cls, network: Any, task: str, start_from: PathLike | None) -> OwnModule:
        """Wrap `gpurecon.train`'s ``network``, and refuse what cannot be trained."""
        if task != "neurites" or start_from == "shipped":
            raise SettingsError(
                "`network` is trained for neurites, from its own weights; leave out `task` and "
                '`start_from="shipped"`'
            )
        if isinstance(network, str) or hasattr(network, "__fspath__"):
            raise SettingsError("`network` takes a torch module; give a file as `start_from`")
        options = CustomNetwork.of(network)
        module = options.function
        if not isinstance(module, nn.Module) or not any(
            w.requires_grad for w in module.parameters()
        ):
            raise SettingsError(
                f"`network`: {options.name} has no weights to train; give a torch module with some"
            )
        if options.normalisation != "asinh":
            raise SettingsError(
                "train normalises by asinh; for another `normalisation`, use a loop of your own"
            )
        if start_from is not None:
            load_network(start_from, into=copied(module))  # refuses other weights before any work
        return cls(options)

    def try_on(self, shape: Iterable[int], batch: int) -> None:
        """Run a copy on one batch of patches, to refuse a wrong shape and to notice a sigmoid."""
        trial = copied(self.module).float().train()
        weights = first_weights(trial)
        device = CPU if weights is None else weights.device
        with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.enable_grad():
            output = checked_call(trial, torch.zeros(batch, 1, *map(int, shape), device=device))
        if output.grad_fn is None:
            raise SettingsError(f"`network`: {self.name} passes no gradient to its weights")
        if self.options.logits is None:
            self.gives_logits = not output.grad_fn.name().startswith("Sigmoid")

    def copy(self, checkpoint: PathLike | None) -> OwnModule:
        """Return an independent copy in float32, with the weights of a ``checkpoint`` if given."""
        own: OwnModule = copied(self).float()
        if checkpoint is not None:
            load_network(checkpoint, into=own.module)
        return own

    def for_tracing(self) -> CustomNetwork:
        """Return the module as `gpurecon.trace` takes it."""
        return replace(self.options, function=self.module, logits=self.gives_logits)

    def place(self, device: torch.device) -> None:
        self.to(device)

    def save(self, path: PathLike, **extras: Any) -> None:
        """Write the module's weights, with ``extras`` as further keys."""
        content = {"module": self.name, "weights": self.module.state_dict(), **extras}
        write_tensors(path, MODULE_FORMAT, MODULE_FORMAT_VERSION, **content)

    def forward(self, images: torch.Tensor, **_: Any) -> dict[str, torch.Tensor]:
        """Return the logits of the field under its name. The loop's keywords do not apply."""
        output = checked_call(self.module, images)
        return {"field": output if self.gives_logits else output.logit(_LEAST_PROBABILITY)}
