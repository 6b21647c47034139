"""The nucleus network's outputs, and their loss."""

from __future__ import annotations

import torch
from torch.nn import functional

from gpurecon.network.unet import Normalisation, Output

from ..settings import TrainSettings
from ..task import Maps, Task

_USUAL_FILLING = 0.08  # sparser patches count for more, and denser for less
_OFFSET_WEIGHT = 2.0  # makes its gradient about as large as the mask's


def nuclei_loss(outputs: Maps, targets: Maps, settings: TrainSettings) -> torch.Tensor:
    """Add the mask's cross-entropy to the error of the offsets, in each nucleus's own radii."""
    filling = targets["mask"].mean((1, 2, 3, 4), keepdim=True)
    weight = (1.2 * _USUAL_FILLING / (filling + 0.2 * _USUAL_FILLING)) ** 0.6
    weight = weight * targets.get("known", 1.0)
    mask = functional.binary_cross_entropy_with_logits(
        outputs["mask"].float(), targets["mask"], weight
    )
    errors = functional.smooth_l1_loss(
        outputs["offset"].float(), targets["offset"], beta=0.15, reduction="none"
    )
    return mask + _OFFSET_WEIGHT * (errors * targets["offset_weight"] * weight).mean()


NUCLEI = Task(
    {"mask": Output(is_fine=True, start=-2.5), "offset": Output(maps=3, is_fine=True)},
    nuclei_loss,
    Normalisation(signal_share=0.05),
    local_contrast=True,
    hints=2,
)
