"""The tracing network's outputs, and their loss."""

from __future__ import annotations

import torch
from torch.nn import functional

from gpurecon.errors import InputError, SettingsError
from gpurecon.network.unet import FIELD_ONLY, Normalisation, Output

from ..settings import TrainSettings
from ..task import Maps, Task
from ..twins import twin_loss

_NEAR_NEURITE = 0.05  # field values above this lie within about four voxels of a centreline
# Chosen so that each output's gradient is a fraction of the field's, which matters most.
_LOSS_WEIGHTS = {"mask": 0.5, "soma": 1.2, "fork": 1.0, "radius": 0.6, "direction": 0.3}
_PROBABILITY_OUTPUTS = ("mask", "soma", "fork")  # the others are regressed
_HELD_EQUAL = ("field", "mask", "soma", "fork")  # between a patch and its mirrored twin
_TWIN_WEIGHT = 3.0  # a squared difference then costs about as much as it would in cross-entropy
_SMOOTH_L1_BETA = 0.3  # the error at which a regression's loss turns from quadratic to linear


def field_loss(
    logits: torch.Tensor,
    target: torch.Tensor,
    kind: str = "cross_entropy",
    *,
    weight: torch.Tensor | float = 1.0,
) -> torch.Tensor:
    """Return the loss with which `gpurecon.train` teaches the distance field.

    Neurites fill so little of a patch that an all-zero field often has the least plain L1 loss. So
    here the voxels near neurites weigh as much, together, as all the others. Cross-entropy does not
    collapse in that way, and only counts them twice.

    Parameters
    ----------
    logits, target
        The network's output before any sigmoid, and the true field in the same shape.
    kind
        ``"cross_entropy"`` or ``"l1"``.
    weight
        Each voxel's weight, which is 0 where the target is unknown.

    Returns
    -------
    A scalar tensor.
    """
    if not isinstance(kind, str) or kind not in ("cross_entropy", "l1"):
        raise SettingsError("`kind` must be cross_entropy or l1; give weights as `weight`")
    if not (isinstance(logits, torch.Tensor) and isinstance(target, torch.Tensor)):
        raise InputError("the logits and the target must be torch tensors")
    if logits.shape != target.shape:
        raise InputError(
            f"the logits have shape {tuple(logits.shape)}, but the target {tuple(target.shape)}"
        )
    near = (target > _NEAR_NEURITE).float()
    if kind == "l1":
        error = (logits.sigmoid() - target).abs() * weight
        means = [(error * mask).sum() / mask.sum().clamp(min=1) for mask in (near, 1 - near)]
        return torch.stack(means).mean()
    return functional.binary_cross_entropy_with_logits(logits, target, (1 + near) * weight)


def neurite_loss(outputs: Maps, targets: Maps, settings: TrainSettings) -> torch.Tensor:
    """Return the field's loss, plus the weighted loss of each other output that has a target.

    ``targets`` also holds weights for each place: ``emphasis`` for the field, ``NAME_emphasis`` for
    a probability, and ``on_neurite`` for the radius and direction, which only neurites have.
    With ``twin_index``, the outputs are also held equal to those of mirrored twins; see `twins`.
    """
    logits = {name: output.float() for name, output in outputs.items()}
    emphasis = targets.get("emphasis", 1.0)
    loss = field_loss(logits["field"], targets["field"], settings.loss, weight=emphasis)
    for name, weight in _LOSS_WEIGHTS.items():
        if name not in targets or name not in logits:
            continue
        target = targets[name]
        # Only generated patches have these targets, and they come first in the batch.
        predicted = logits[name][: len(target)]
        if name in _PROBABILITY_OUTPUTS:
            errors = functional.binary_cross_entropy_with_logits(
                predicted, target, targets.get(f"{name}_emphasis")
            )
        else:
            errors = functional.smooth_l1_loss(
                predicted, target, beta=_SMOOTH_L1_BETA, reduction="none"
            )
            errors = errors.sum(1, keepdim=True) * targets["on_neurite"]
        loss = loss + weight * errors.mean()
    if "twin_index" in targets:
        loss = loss + _TWIN_WEIGHT * twin_loss(logits, targets["twin_index"], _HELD_EQUAL)
    return loss


# The task of `gpurecon.train`. A new network gets only the field as its output. A checkpoint that
# is fine-tuned keeps its own outputs, and the same loss covers them.
FIELD = Task(FIELD_ONLY, neurite_loss)

# The task of the shipped network. The field has a value for each voxel, and the other outputs for
# each supervoxel.
WHOLE_NEURONS = Task(
    {
        **FIELD_ONLY,
        "soma": Output(start=-4.5),
        "radius": Output(),  # its logarithm, in voxels of the image plane
        "direction": Output(maps=6),  # the products zz, yy, xx, zy, zx, yx of the unit tangent
        "fork": Output(start=-5.5),
    },
    neurite_loss,
    Normalisation(signal_share=0.015),  # low, so that axons stay visible beside a bright soma
    local_contrast=True,
)
