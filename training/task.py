"""What a trained task tells the training loop."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch

from gpurecon.network.unet import FieldNetwork, Normalisation, Output

from .settings import TrainSettings

Maps = Mapping[str, torch.Tensor]  # each (batch, maps, z, y, x)
# Without it, a coarse level that does not help at first is shut off for good: Muon's steps do not
# shrink with the gradient, and drive all of that level's maps far below zero.
_LEAK = 0.1


@dataclass(frozen=True)
class Task:
    """A network's outputs and inputs, and the ``loss`` of its outputs against a batch's targets.

    The first output is a probability for each voxel. Validation scores and draws that one.
    """

    outputs: Mapping[str, Output]
    loss: Callable[[Maps, Maps, TrainSettings], torch.Tensor]
    normalisation: Normalisation = Normalisation()  # noqa: RUF009 (frozen)
    dims: int = 3
    local_contrast: bool = False
    hints: int = 0

    def new_network(self, settings: TrainSettings) -> FieldNetwork:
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
