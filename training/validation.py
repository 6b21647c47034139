"""Validating a network on fixed patches: its loss, its F1 of voxels, and a picture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from gpurecon.network.custom import evaluating
from gpurecon.network.precision import mixed_precision, training_dtype

from .batches import Batch
from .patches import Patch
from .settings import TrainSettings
from .task import Network, Task

_MAX_SHOWN_PATCHES = 8  # side by side in the report


@dataclass(frozen=True)
class PatchValidation:
    """How well a network does on the validation patches.

    Attributes
    ----------
    loss
        The task's loss, averaged over the patches.
    voxel_f1
        The F1 of the voxels in which the first output, or its target, is above 0.5. It chooses
        ``best.pt`` only if there is no `TrainingData.score`.
    projections
        A picture in 0 to 1, with a column for each of the first few patches. Its three rows are
        the maximum projections of the image, the target and the prediction.
    """

    loss: float
    voxel_f1: float
    projections: torch.Tensor


@torch.no_grad()
def validate_on_patches(
    network: Network,
    patches: Sequence[Patch],
    task: Task,
    settings: TrainSettings,
    device: torch.device,
) -> PatchValidation:
    """Run the network on one patch at a time, since their shapes may differ."""
    losses, voxel_counts, columns = [], [], []
    for patch in patches:
        batch = Batch.of([patch], network.normalisation, device)
        with evaluating(network), mixed_precision(device, training_dtype(device)):
            outputs = network(batch.images, all_outputs=True, hints=batch.hints)
        losses.append(task.loss(outputs, batch.targets, settings))

        first_output = next(iter(outputs))
        logits = outputs[first_output].float()
        target = batch.targets[first_output]
        is_predicted = logits > 0
        is_true = target > 0.5
        masks = (is_predicted & is_true, is_predicted, is_true)
        voxel_counts.append(torch.stack([mask.sum() for mask in masks]))

        image = batch.images / batch.images.max().clamp(min=1e-6)
        columns.append(torch.cat([_project(maps) for maps in (image, target, logits.sigmoid())]))

    correct, predicted, true = torch.stack(voxel_counts).sum(0).tolist()
    equally_tall = [column for column in columns if len(column) == len(columns[0])]
    return PatchValidation(
        loss=torch.stack(losses).mean().item(),
        voxel_f1=2 * correct / max(predicted + true, 1),
        projections=torch.cat(equally_tall[:_MAX_SHOWN_PATCHES], 1).clamp(0, 1).cpu(),
    )


def _project(maps: torch.Tensor) -> torch.Tensor:
    """Return the (y, x) maximum over all other axes."""
    return maps.flatten(0, -3).amax(0)
