"""Splitting a user's labelled blocks into a training set and a validation set."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

logger = logging.getLogger(__name__)

_MIN_SLAB_VOX = 2


class _Splittable(Protocol):
    """A labelled image of any task."""

    @property
    def name(self) -> str: ...

    def split(self, share: float) -> tuple[Self, Self]:
        """Cut it into two slabs, of which the second has ``share`` of the labels."""


Block = TypeVar("Block", bound=_Splittable)


def slab_cut(positions: np.ndarray, length: int, share: float) -> int:
    """Return where to cut an axis, so that ``share`` of the labels' ``positions`` lie beyond."""
    cut = np.quantile(positions, 1 - share) if len(positions) else np.inf
    return int(np.clip(cut, _MIN_SLAB_VOX, length - _MIN_SLAB_VOX))


def held_out(
    blocks: list[Block],
    count_labels: Callable[[Block], int],
    share: float,
    rng: np.random.Generator,
) -> tuple[list[Block], list[Block]]:
    """Return the training blocks and the validation blocks, which share no voxel.

    About ``share`` of the blocks that have labels are held out for validation, and each set gets at
    least one. If only one block has labels, it is cut in two. Blocks without labels are used for
    training, as examples of background.
    """
    labelled = [block for block in blocks if count_labels(block)]
    blank = [block for block in blocks if not count_labels(block)]
    if len(labelled) == 1:
        training_slab, validation_slab = labelled[0].split(share)
        training, validation = [training_slab], [validation_slab]
    else:
        shuffled = [labelled[index] for index in rng.permutation(len(labelled))]
        count = int(np.clip(round(share * len(labelled)), 1, len(labelled) - 1))
        training, validation = shuffled[count:], shuffled[:count]
    logger.info("validating on %s", ", ".join(block.name for block in validation))
    return training + blank, validation
