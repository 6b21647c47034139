"""Teaching a network to give the same answer for a mirrored and shifted image.

A patch's *twin* is the same patch, mirrored and moved by a few voxels. Both go through the network
in one batch, and `twin_loss` compares their outputs voxel by voxel. That needs no labels, so it
also holds where the truth is unknown.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch.nn import functional

from .patches import Patch, axes_to_mirror
from .task import Maps

_LARGEST_SHIFT_VOX = 7  # moves a patch to every position within the networks' finer strides
_LOST = -1  # the index of a voxel that the shift has moved out of the twin


def with_twins(
    patches: Sequence[Patch], carried: Iterable[str], rng: np.random.Generator
) -> list[Patch]:
    """Return the patches, followed by a twin of each.

    A twin gets the ``carried`` targets, which must have one value for each voxel. Each original
    gets the target ``twin_index``: the flat index that each of its voxels has in the twin.
    """
    originals, twins = [], []
    for patch in patches:
        source, is_filling = _source_voxels(patch.image.shape, rng)
        targets = {name: patch.targets[name].take(source) for name in carried}
        twins.append(replace(patch, image=patch.image.take(source), targets=targets))
        twin_index = np.full(source.size, _LOST, np.float32)  # exact up to 256³ voxels
        twin_index[source[~is_filling]] = np.flatnonzero(~is_filling)
        indexed = {**patch.targets, "twin_index": twin_index.reshape(source.shape)}
        originals.append(replace(patch, targets=indexed))
    return originals + twins


def twin_loss(logits: Maps, twin_index: torch.Tensor, names: Iterable[str]) -> torch.Tensor:
    """Return the mean squared difference between the probabilities of patches and their twins.

    The batch is in the order of `with_twins`, and ``twin_index`` is (patches, 1, z, y, x). The
    differences are summed over those outputs in ``names`` that the network has. A voxel that the
    twin has lost counts as equal.
    """
    count, _, *shape = twin_index.shape
    index = twin_index.flatten(1).long()
    is_shared = index != _LOST
    differences = []
    for name in names:
        if name in logits:
            # An output on the grid of supervoxels is repeated for each of their voxels.
            probability = functional.interpolate(logits[name].sigmoid(), shape).flatten(1)
            in_twin = probability[count:].gather(1, index.clamp(min=0))
            differences.append(((probability[:count] - in_twin).square() * is_shared).mean())
    return torch.stack(differences).sum()


def _source_voxels(shape: Sequence[int], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw a mirroring and a shift, and return two arrays of the twin's shape.

    The first holds each voxel's flat index in the patch. The second marks the strip that the shift
    leaves empty, which is filled by reflection.
    """
    padding = [(shift, 0) for shift in rng.integers(0, _LARGEST_SHIFT_VOX + 1, len(shape))]
    kept = tuple(slice(size) for size in shape)
    source = np.pad(np.arange(np.prod(shape)).reshape(shape), padding, "reflect")[kept]
    is_filling = np.pad(np.zeros(shape, bool), padding, constant_values=True)[kept]
    mirrored_axes = axes_to_mirror(rng, len(shape))
    return np.flip(source, mirrored_axes), np.flip(is_filling, mirrored_axes)
