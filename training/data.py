"""What a training run takes, and what it gives."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpurecon.io.atomic import PathLike
from gpurecon.network.unet import FieldNetwork
from gpurecon.plots.figure import Figure

from .patches import Patch, PatchSource


@dataclass(frozen=True)
class TrainingData:
    """Patches to learn from, fixed ones to be judged on, and the names of their origins.

    ``score`` gives the F1 that a network reaches at its real job. If there is one, it chooses
    ``best.pt``, and the network that training starts from is a candidate too. ``compare`` draws
    what that network, if any, and the best one make of a validation block. ``extras`` are saved
    with each trained network, and ``notes`` say what was assumed of the labels. A source that
    ``uses_device`` cannot run in another process.
    """

    source: PatchSource
    validation: Sequence[Patch]
    names: list[str]
    score: Callable[[FieldNetwork, torch.device], float] | None = None
    compare: Callable[[PathLike | None, Path, torch.device], Figure] | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    uses_device: bool = False

    @classmethod
    def generated(
        cls,
        make: Callable[[np.random.Generator, Any], Patch],
        shapes: Sequence[Any],
        seeds: range,
        validated: Sequence[int] = (0,),
    ) -> TrainingData:
        """A batch has one of the ``shapes``; those at ``validated`` take turns for ``seeds``."""

        def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
            shape = shapes[int(rng.integers(len(shapes)))]
            return [make(rng, shape) for _ in range(count)]

        turns = zip(seeds, itertools.cycle(validated))
        validation = [make(np.random.default_rng(seed), shapes[row]) for seed, row in turns]
        return cls(draw, validation, ["generated images"])


@dataclass(frozen=True)
class TrainingResult:
    """The checkpoints of a run, and the best validation F1.

    It is that of the tracing, the nuclei or the spines of the validation blocks, and ``start_f1``
    is the starting network's. ``picture`` shows both tracings of one such block.
    """

    best: Path
    last: Path
    steps: int
    best_f1: float
    leads: bool = True  # under torchrun, only the first rank validates and knows the F1
    start_f1: float | None = None
    picture: Path | None = None

    @property
    def verdict(self) -> str:
        """The outcome in a sentence."""
        outcome = f"validation F1 {self.best_f1:.3f}"
        if self.start_f1 is None:
            return outcome
        if self.best_f1 > self.start_f1:
            return f"{outcome}, from {self.start_f1:.3f} at the start"
        return f"{outcome}; training did not help, so this is the network that it started from"
