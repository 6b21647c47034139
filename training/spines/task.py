"""The spine network's outputs, and their loss."""

from __future__ import annotations

import torch
from torch.nn import functional

from gpurecon.network.unet import Normalisation, Output

from ..settings import TrainSettings
from ..task import Maps, Task

# Heads fill the least of a patch, and matter the most.
_LOSS_WEIGHTS = {"spine": 4.0, "head": 25.0, "shaft": 1.5, "axis": 3.0}


def spine_loss(outputs: Maps, targets: Maps, settings: TrainSettings) -> torch.Tensor:
    """Return the weighted sum of the outputs' cross-entropies."""
    losses = [
        weight * functional.binary_cross_entropy_with_logits(outputs[name].float(), targets[name])
        for name, weight in _LOSS_WEIGHTS.items()
    ]
    return torch.stack(losses).sum()


SPINES = Task(
    {
        "spine": Output(is_fine=True, start=-5.0),  # the voxels of spines
        "head": Output(is_fine=True, start=-6.0),  # a peak at each head's centre
        "shaft": Output(is_fine=True, start=-4.0),  # the voxels of dendritic shafts
        "axis": Output(is_fine=True, start=-5.5),  # a ridge along each shaft's axis
    },
    spine_loss,
    Normalisation(signal_share=0.03),  # low, so that heads stay visible beside a bright shaft
    local_contrast=True,
)
