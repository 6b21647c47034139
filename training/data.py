"""The data that a training run takes, and the result that it returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpurecon.io.atomic import PathLike
from gpurecon.plots.figure import Figure

from .patches import Patch, PatchSource


@dataclass(frozen=True)
class TrainingData:
    """All that the training loop needs of a data set.

    Attributes
    ----------
    source
        Draws the training patches of a step.
    validation
        Fixed patches, for the validation loss and the picture in the report.
    names
        The names of the images. They are recorded, and a resumed run must have the same.
    score
        ``score(network, device)`` runs the whole method, such as tracing, on the validation images
        and returns its F1. That F1 chooses ``best.pt``, and the starting network is a candidate
        too. Without a ``score``, the F1 of voxels in the ``validation`` patches chooses.
    compare
        ``compare(start, best, device)`` draws the results of two checkpoints on a validation
        image. ``start`` is None if training began with random weights.
    extras
        Further content for each trained checkpoint, such as a fine-tuned join model.
    notes
        Lines for the report, which say what was assumed about the labels.
    uses_device
        Whether ``source`` runs a network. If so, its workers are threads and not processes.
    """

    source: PatchSource
    validation: Sequence[Patch]
    names: list[str]
    score: Callable[[Any, torch.device], float] | None = None
    compare: Callable[[PathLike | None, Path, torch.device], Figure] | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    uses_device: bool = False

    @classmethod
    def generated(
        cls,
        generate: Callable[[np.random.Generator, Any], Patch],
        shapes: Sequence[Any],
        seeds: range,
    ) -> TrainingData:
        """Return data in which every patch is a new image from ``generate(rng, shape)``.

        Each batch has one of the ``shapes``, drawn at random. There is one validation patch for
        each of the ``seeds``, in the first shape.
        """

        def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
            shape = shapes[int(rng.integers(len(shapes)))]
            return [generate(rng, shape) for _ in range(count)]

        validation = [generate(np.random.default_rng(seed), shapes[0]) for seed in seeds]
        return cls(draw, validation, ["generated images"])


@dataclass(frozen=True)
class TrainingResult:
    """The outcome of a training run.

    Attributes
    ----------
    best, last
        The checkpoint with the best validation F1, and the latest one, from which a run resumes.
    steps
        How many optimiser steps are done, with those before any resumption.
    best_f1
        The F1 of ``best`` at tracing the validation images, or at finding their nuclei or spines.
        For a recipe, it is the F1 of the voxels of its validation patches.
    leads
        Whether this is torchrun's first process. The others do not validate, and lack the F1.
    start_f1
        The F1 of the starting network, if that was a checkpoint.
    picture
        A picture of a validation image as it is traced before and after training, if any.
    """

    best: Path
    last: Path
    steps: int
    best_f1: float
    leads: bool = True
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
