"""A task: what a network takes in, what it gives out, and the loss with which it is trained."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch

from gpurecon.network.unet import FieldNetwork, Normalisation, Output

from .own_module import OwnModule
from .settings import TrainSettings

Network = FieldNetwork | OwnModule  # what the loop can train
Maps = Mapping[str, torch.Tensor]  # outputs or targets by name, each (batch, maps, z, y, x)

# The slope of the leaky ReLUs below zero. Without one, a coarse level that does not help at first
# dies for good: Muon's steps do not shrink with the gradient, and drive its maps far below zero.
_LEAK = 0.1


@dataclass(frozen=True)
class Task:
    """One kind of network. A checkpoint brings its own architecture, and then only `loss` is used.

    Attributes
    ----------
    outputs
        The network's outputs by name. The first must be the logit of a probability for each
        voxel, because validation scores and draws it.
    loss
        ``loss(outputs, targets, settings)`` gives the scalar loss of a batch.
    normalisation
        How grey values become the network's input.
    dims
        3 for stacks, and 2 for planes.
    local_contrast
        Whether the network also takes the image's contrast against its surroundings.
    hints
        How many numbers the network takes beside the image; see `Patch.hints`.
    """

    outputs: Mapping[str, Output]
    loss: Callable[[Maps, Maps, TrainSettings], torch.Tensor]
    normalisation: Normalisation = Normalisation()  # noqa: RUF009 (frozen)
    dims: int = 3
    local_contrast: bool = False
    hints: int = 0

    def new_network(self, settings: TrainSettings) -> FieldNetwork:
        """Return a network for this task with random weights, of the size that settings give."""
        network = FieldNetwork(
            settings.channels,
            settings.fold,
            outputs=self.outputs,
            dims=self.dims,
            local_contrast=self.local_contrast,
            hints=self.hints,
            leak=_LEAK,
        )
        network.normalisation = self.normalisation
        return network
