"""The tracing network's outputs, and their loss."""

from __future__ import annotations

import torch
from torch.nn import functional

from gpurecon.network.unet import FIELD_ONLY, Normalisation, Output

from ..settings import TrainSettings
from ..task import Maps, Task

_NEAR_NEURITE = 0.05  # field values above this lie within about four voxels of a centreline
# Chosen so that each output's gradient is a fraction of the field's, which matters most.
_WEIGHTS = {"mask": 0.5, "soma": 1.2, "fork": 1.0, "radius": 0.6, "direction": 0.3}


def field_loss(
    logits: torch.Tensor, target: torch.Tensor, kind: str, emphasis: torch.Tensor | float = 1.0
) -> torch.Tensor:
    """How far predicted fields are from their targets.

    Neurites fill so little of a block that the least plain L1 loss is often an all-zero field. So
    L1 weighs the voxels near neurites, together, as much as all the others. Cross-entropy has no
    such trap, and only counts them twice.
    """
    near = (target > _NEAR_NEURITE).float()
    if kind == "l1":
        error = (logits.sigmoid() - target).abs() * emphasis
        means = [(error * part).sum() / part.sum().clamp(min=1) for part in (near, 1 - near)]
        return torch.stack(means).mean()
    return functional.binary_cross_entropy_with_logits(logits, target, (1 + near) * emphasis)


def neurite_loss(outputs: Maps, targets: Maps, settings: TrainSettings) -> torch.Tensor:
    """The field's loss, and that of each other output for which there is a target."""
    found = {name: output.float() for name, output in outputs.items()}
    loss = field_loss(found["field"], targets["field"], settings.loss, targets.get("emphasis", 1.0))
    for name in (name for name in _WEIGHTS if name in targets and name in found):
        found[name] = found[name][: len(targets[name])]  # a user's labels teach the field alone
        if name in ("mask", "soma", "fork"):
            emphasis = targets.get(f"{name}_emphasis")
            errors = functional.binary_cross_entropy_with_logits(
                found[name], targets[name], emphasis
            )
        else:  # only a neurite has them
            errors = functional.smooth_l1_loss(
                found[name], targets[name], beta=0.3, reduction="none"
            )
            errors = errors.sum(1, keepdim=True) * targets["on_neurite"]
        loss = loss + _WEIGHTS[name] * errors.mean()
    return loss


# What a network learns from random weights.
FIELD = Task(FIELD_ONLY, neurite_loss)

WHOLE_NEURONS = Task(
    {
        **FIELD_ONLY,
        "soma": Output(start=-4.5),
        "radius": Output(),  # its logarithm, in voxels of the image plane
        "direction": Output(maps=6),  # zz, yy, xx, zy, zx, yx of the unit tangent
        "fork": Output(start=-5.5),
    },
    neurite_loss,
    Normalisation(signal_share=0.015),  # low, so that a soma makes no axon faint
    local_contrast=True,
)
