"""Training the tracing network on a user's labelled images, mixed with generated ones."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import checkpoint_for, load_network, save_checkpoint
from gpurecon.network.custom import CustomNetwork
from gpurecon.plots.figure import Figure
from gpurecon.plots.learning import plot_before_and_after
from gpurecon.structures.boxes import box_origin

from ..data import TrainingData
from ..joins.corrections import taught_join_model
from ..own_module import OwnModule
from ..pairs import LABEL_ENDINGS, Labelled, Pair, read_pairs
from ..patches import Patch, turned
from ..planes import recipe as planes
from ..settings import TrainSettings
from ..splitting import held_out
from ..task import Network, Task
from . import recipe as stacks
from .blocks import LabelledBlock
from .task import FIELD

logger = logging.getLogger(__name__)

_VALIDATION_PATCHES = 4  # only for the loss and the report, since tracing chooses best.pt
_MAX_TRACED_BLOCKS = 12  # bounds the time of a validation
_IN_MEMORY_VOXELS = 1 << 26  # of all images together; further images are read patch by patch
_PLANE_SIDE_FACTOR = 4  # a square with this many times a cube's side has about as many supervoxels


def training_data(
    folder: Labelled,
    settings: TrainSettings,
    rng: np.random.Generator,
    start_from: PathLike | None,
    units: str | None,
    device: torch.device,
    module: OwnModule | None = None,
    **reading: Any,
) -> tuple[Task, TrainingData, Path | None]:
    """Read labelled stacks or planes, from a folder or from memory.

    If any of its tracings were corrected in gpurecon, this also trains the join model on them.

    ``start_from`` is a checkpoint, ``"shipped"``, or None for random weights. ``reading`` holds
    the ``channel`` and keywords of `read_volume`. With the user's own ``module``, ``start_from``
    holds weights for that, and the join model is not trained.

    Returns
    -------
    The task, the data, and the checkpoint to start from, or None. The task and the shipped
    checkpoint depend on whether the images are planes.
    """
    pairs = neurite_pairs(folder, **reading)
    is_plane = pairs[0].volume.is_plane
    shape = _patch_shape(settings.patch_vox, is_plane)
    if module is not None:
        module.try_on(shape[1:] if is_plane else shape, settings.batch)
    # Reading the labels takes a trained network. If training starts from none, it is the shipped.
    users_checkpoint = None if start_from == "shipped" or module else start_from
    checkpoint = checkpoint_for("planes" if is_plane else "neurites", users_checkpoint)
    blocks = read_blocks(pairs, checkpoint, units, settings.tracings, device)
    check_has_cable(blocks, folder)

    training, validation = held_out(blocks, lambda b: len(b.cable), settings.validation_share, rng)
    fold = settings.fold if start_from is None or module else load_network(checkpoint).fold
    join_model = None if module else taught_join_model(training, checkpoint, device)
    validation_patches = [
        validation[index % len(validation)].patch(rng, shape, foreground_share=1.0)
        for index in range(_VALIDATION_PATCHES)
    ]
    scorer = _TracingScorer(validation[:_MAX_TRACED_BLOCKS], module)
    data = TrainingData(
        source=_MixedSource(training, settings, fold, is_fine_tuning=start_from is not None),
        validation=validation_patches,
        names=[block.name for block in blocks],
        score=scorer.score,
        compare=scorer.compare,
        extras={"joins": join_model.content()} if join_model else {},
        notes=[f"{block.name}: {block.labels.note}" for block in blocks],
    )
    task = replace(FIELD, dims=2 if is_plane else 3)
    if start_from is None:
        return task, data, None
    return task, data, Path(start_from) if module else checkpoint


def neurite_pairs(folder: Labelled, **reading: Any) -> list[Pair]:
    """Return the labelled images, which must be all stacks or all planes."""
    pairs = list(read_pairs(folder, LABEL_ENDINGS["neurites"], **reading))
    is_plane = pairs[0].volume.is_plane
    if odd := [pair.volume.name for pair in pairs if pair.volume.is_plane != is_plane]:
        raise InputError(f"{odd[0]}: planes and stacks train different networks; keep one kind")
    return pairs


def read_blocks(
    pairs: Sequence[Pair], checkpoint: Path, units: str | None, tracings: str, device: torch.device
) -> list[LabelledBlock]:
    """Read each pair's labels, and load as many of the images as `_IN_MEMORY_VOXELS` allows."""
    blocks = []
    free_voxels = _IN_MEMORY_VOXELS
    for pair in pairs:
        block = LabelledBlock.read(pair, checkpoint, units, tracings, device)
        logger.info("%s: %s", pair.path, block.labels.note)
        if block.image.size <= free_voxels:
            free_voxels -= block.image.size
            block = replace(block, image=np.asarray(block.image))
        blocks.append(block)
    return blocks


def check_has_cable(blocks: Sequence[LabelledBlock], folder: Labelled) -> None:
    """Refuse a folder or pairs in which no labelled cable lies within its image."""
    if not any(len(block.cable) for block in blocks):
        raise InputError(f"{folder}: no labels lie within their image; check `units`")


def _patch_shape(side: int, is_plane: bool) -> np.ndarray:
    """Return the (z, y, x) shape of a patch for a `TrainSettings.patch_vox`."""
    plane_side = _PLANE_SIDE_FACTOR * side
    return np.array([1, plane_side, plane_side] if is_plane else [side] * 3)


@dataclass(frozen=True)
class _MixedSource:
    """A `PatchSource` of generated patches, followed by patches of the user's ``blocks``.

    In fine-tuning, the generated stacks include the hard cases, such as streaks of glowing tissue,
    so that the network keeps rejecting them. A network that starts from random weights is spared
    those, because they make it slow to learn faint neurites.

    ``fold`` is the side of the network's supervoxels, on which some targets are given.
    """

    blocks: Sequence[LabelledBlock]
    settings: TrainSettings
    fold: int
    is_fine_tuning: bool

    def __call__(self, rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        is_plane = self.blocks[0].image.shape[0] == 1
        shape = _patch_shape(side, is_plane)
        # Rounding up or down at random gives the right share on average, even in a small batch.
        generated_count = int(count * self.settings.generated_share + rng.random())
        generate_stack = stacks.generated_patch if self.is_fine_tuning else stacks.plain_patch
        generate = planes.generated_patch if is_plane else generate_stack
        image_shape = (shape[1:] if is_plane else shape).tolist()
        patches = [generate(rng, image_shape, self.fold) for _ in range(generated_count)]
        for index in rng.integers(len(self.blocks), size=count - generated_count):
            patch = self.blocks[index].patch(rng, shape, self.settings.foreground_share)
            patches.append(turned(patch, rng))
        return patches


@dataclass(frozen=True)
class _TracingScorer:
    """Scores a network by tracing the validation ``blocks`` with it.

    ``module`` is the user's own, into which the checkpoints of its run are loaded.
    """

    blocks: Sequence[LabelledBlock]
    module: OwnModule | None = None

    def score(self, network: Network, device: torch.device) -> float:
        """Return the mean F1 of the blocks' tracings against their labels."""
        if isinstance(network, OwnModule):
            return self._mean_f1(network.for_tracing(), device)
        with tempfile.TemporaryDirectory() as folder:
            checkpoint = Path(folder, "network.pt")  # the tracer takes its network from a file
            save_checkpoint(network, checkpoint)
            return self._mean_f1(checkpoint, device)

    def _mean_f1(self, network: Path | CustomNetwork, device: torch.device) -> float:
        scores = [
            block.labels.score(block.traced(network, device), block.traced_box)
            for block in self.blocks
        ]
        return float(np.mean(scores))

    def compare(self, start: PathLike | None, best: Path, device: torch.device) -> Figure:
        """Draw the first block with its labels, as ``start`` and as ``best`` trace it."""
        block = self.blocks[0]
        box = block.traced_box
        origin = box_origin(box)
        tracings = {}
        for name, checkpoint in (("before", start), ("after", best)):
            if checkpoint is not None:
                network = self.module.copy(checkpoint).for_tracing() if self.module else checkpoint
                forest = block.traced(network, device)
                title = f"{name}: F1 {block.labels.score(forest, box):.3f}"
                tracings[title] = replace(forest, points=forest.points - origin)
        return plot_before_and_after(np.asarray(block.image[box]), block.cable - origin, tracings)
