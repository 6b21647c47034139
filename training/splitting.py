"""Parting labelled blocks into those to learn from and those to validate on."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

logger = logging.getLogger(__name__)


class _Splittable(Protocol):
    @property
    def name(self) -> str: ...

    def split(self, share: float) -> tuple[Self, Self]: ...


Block = TypeVar("Block", bound=_Splittable)


def slab_cut(places: np.ndarray, size: int, share: float) -> int:
    """Where to cut an axis so that ``share`` of the ``places`` on it lie beyond."""
    cut = np.quantile(places, 1 - share) if len(places) else np.inf
    return int(np.clip(cut, 2, size - 2))


def held_out(
    blocks: list[Block], amount: Callable[[Block], int], share: float, rng: np.random.Generator
) -> tuple[list[Block], list[Block]]:
    """Blocks to learn from and blocks to validate on. Both have labels, and share no voxel."""
    marked = [block for block in blocks if amount(block)]
    blank = [block for block in blocks if not amount(block)]
    if len(marked) == 1:
        order, count = list(marked[0].split(share)[::-1]), 1
    else:
        order = [marked[index] for index in rng.permutation(len(marked))]
        count = int(np.clip(round(share * len(marked)), 1, len(marked) - 1))
    logger.info("validating on %s", ", ".join(block.name for block in order[:count]))
    return order[count:] + blank, order[:count]
