"""The outputs of the nucleus networks, and their loss."""

from __future__ import annotations

import torch
from torch.nn import functional

from gpurecon.network.unet import Normalisation, Output

from ..settings import TrainSettings
from ..task import Maps, Task

_USUAL_FILLING = 0.08  # the share of a patch in nuclei: sparser patches weigh more, denser less
_OFFSET_WEIGHT = 2.0  # makes its gradient about as large as the mask's
_SIZE_WEIGHT = 0.3  # set by hand, so that the size takes little from the outlines
_INTERIOR_WEIGHT = 0.3  # likewise


def nuclei_loss(outputs: Maps, targets: Maps, settings: TrainSettings) -> torch.Tensor:
    """Add up the cross-entropy of the mask and the errors of the other outputs within nuclei.

    Offsets are measured in each nucleus's own radii. The size and the interior count only if the
    network has them and the targets teach them.
    """
    filling = targets["mask"].mean(tuple(range(1, targets["mask"].ndim)), keepdim=True)
    patch_weight = (1.2 * _USUAL_FILLING / (filling + 0.2 * _USUAL_FILLING)) ** 0.6
    weight = patch_weight * targets.get("known", 1.0)

    def cross_entropy(name: str, weight: torch.Tensor) -> torch.Tensor:
        logits = outputs[name].float()
        return functional.binary_cross_entropy_with_logits(logits, targets[name], weight)

    def distance(name: str, weight: torch.Tensor) -> torch.Tensor:
        values = outputs[name].float()
        errors = functional.smooth_l1_loss(values, targets[name], beta=0.15, reduction="none")
        return (errors * targets[f"{name}_weight"] * weight).mean()

    loss = cross_entropy("mask", weight) + _OFFSET_WEIGHT * distance("offset", weight)
    if "size" in outputs:
        loss = loss + _SIZE_WEIGHT * distance("size", patch_weight)
    if "interior" in outputs and "interior" in targets:
        within = weight * targets["interior_weight"]
        loss = loss + _INTERIOR_WEIGHT * cross_entropy("interior", within)
    return loss


def _task(dims: int, **more_outputs: Output) -> Task:
    """Describe a network that gives the mask of nuclei, their centres and their sizes."""
    outputs = {
        "mask": Output(is_fine=True, start=-2.5),
        "offset": Output(maps=dims, is_fine=True),
        "size": Output(maps=dims - 1),
        **more_outputs,
    }
    normalisation = Normalisation(signal_share=0.05)
    return Task(outputs, nuclei_loss, normalisation, dims, local_contrast=True, hints=dims)


# "interior" tells which voxels of an outline lie within the true surface.
NUCLEI = _task(3, interior=Output(is_fine=True, start=1.0))
PLANE_NUCLEI = _task(2)
