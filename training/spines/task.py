"""The spine network's outputs, and their loss."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch.nn import functional

from gpurecon.network.unet import Normalisation, Output

from ..settings import TrainSettings
from ..task import Maps, Task
from ..twins import twin_loss

# Heads fill the least of a patch, and matter the most.
_LOSS_WEIGHTS = {"spine": 4.0, "head": 25.0, "shaft": 1.5, "axis": 3.0}
# Times an output's own weight, for a difference from a mirrored twin. A squared difference then
# costs about as much as it would in cross-entropy.
_TWIN_WEIGHT = 3.0


def spine_loss(outputs: Maps, targets: Maps, settings: TrainSettings) -> torch.Tensor:
    """Return the weighted sum of the outputs' cross-entropies.

    With the target ``twin_index``, each output is also held equal to that of a mirrored twin.
    """
    logits = {name: output.float() for name, output in outputs.items()}
    losses = []
    for name, weight in _LOSS_WEIGHTS.items():
        loss = functional.binary_cross_entropy_with_logits(logits[name], targets[name])
        if "twin_index" in targets:
            loss = loss + _TWIN_WEIGHT * twin_loss(logits, targets["twin_index"], [name])
        losses.append(weight * loss)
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
PLANE_SPINES = replace(SPINES, dims=2)
