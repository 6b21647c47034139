"""Making up for tracings that lie a voxel or two off their neurites' middles.

Targets from such tracings teach a low, blurred field, in which the tracer then finds debris only.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, special

from gpurecon.network.checkpoint import load_network, read_checkpoint, save_checkpoint
from gpurecon.network.inference import network_field
from gpurecon.structures.forest import Forest

from .patches import Patch

_WINDOW = np.argwhere(np.ones((5, 5, 5))) - 2
_ROUNDS = 3  # of the mean shift
_FURTHEST_VOX = 2.0  # more could reach another neurite
_USUAL_CREST = 0.82  # what the tracer's thresholds are made for
_MOST_RAISE = 1.5  # fitted: in logits


def centred(forest: Forest, image: np.ndarray) -> Forest:
    """With each node moved across its neurite towards the light, by at most two voxels."""
    points, last = forest.points, np.subtract(image.shape, 1)
    along = points - points[np.where(forest.parent < 0, np.arange(len(points)), forest.parent)]
    along /= np.linalg.norm(along, axis=1, keepdims=True).clip(1e-9)
    smooth = ndimage.gaussian_filter(np.nan_to_num(image.astype(np.float32)), 0.8)
    for _ in range(_ROUNDS):
        voxels = points.round().astype(np.int32)[:, None] + _WINDOW.astype(np.int32)
        light = smooth[tuple(np.moveaxis(voxels.clip(0, last), 2, 0))]
        weights = (light - np.median(light, axis=1, keepdims=True)).clip(0) ** 2
        pull = (weights[..., None] * (voxels - points[:, None])).sum(1)
        shift = points - forest.points + pull / weights.sum(1, keepdims=True).clip(1e-30)
        shift -= along * (shift * along).sum(1, keepdims=True)
        size = np.linalg.norm(shift, axis=1, keepdims=True)
        points = forest.points + shift * _FURTHEST_VOX / size.clip(_FURTHEST_VOX)
    return replace(forest, points=points)


def raise_crests(path: Path, validation: Sequence[Patch], device: torch.device) -> None:
    """Raise a checkpoint's output until its field is as high as usual on the traced neurites."""
    network, crests = load_network(path), []
    network.place(device)
    for patch in validation:
        field = network_field(network, patch.levels, patch.image, device).cpu().numpy()
        crests.append(ndimage.maximum_filter(field, 3)[patch.targets["field"] > 0.9])
    if len(heights := np.concatenate(crests)):
        lacking = special.logit(_USUAL_CREST) - special.logit(np.median(heights))
        network.bias.data[: network.fold**3] += float(np.clip(lacking, 0, _MOST_RAISE))
        save_checkpoint(network, path, provenance=read_checkpoint(path)["provenance"])
