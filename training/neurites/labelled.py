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
from gpurecon.network.unet import FieldNetwork
from gpurecon.plots.figure import Figure
from gpurecon.plots.learning import plot_before_and_after
from gpurecon.structures.boxes import box_origin

from ..data import TrainingData
from ..joins.corrections import taught_join_model
from ..pairs import read_pairs
from ..patches import Patch, turned
from ..planes import recipe as planes
from ..settings import TrainSettings
from ..splitting import held_out
from ..task import Task
from . import recipe as stacks
from .blocks import LabelledBlock
from .task import FIELD

logger = logging.getLogger(__name__)

_VALIDATION_PATCHES = 4  # for the loss and the report; tracing chooses the network
_TRACED_BLOCKS = 12  # bounds the time of a validation
_HELD_VOXELS = 1 << 26  # of all images together; the rest is read when it is needed
_PLANE_SIDES = 4  # a square of so many times a cube's side has about as many cells


def training_data(
    folder: PathLike,
    settings: TrainSettings,
    rng: np.random.Generator,
    start_from: PathLike | None,
    units: str | None,
    device: torch.device,
    **reading: Any,
) -> tuple[Task, TrainingData, Path | None]:
    """Also the task, and the checkpoint to start from; both depend on the images' dimensions."""
    pairs = list(read_pairs(folder, (".swc", ".labels.tif"), **reading))
    is_plane = pairs[0].volume.is_plane
    if odd := [pair.volume.name for pair in pairs if pair.volume.is_plane != is_plane]:
        raise InputError(f"{odd[0]}: planes and stacks train different networks; keep one kind")
    own = None if start_from == "shipped" else start_from
    start = checkpoint_for("planes" if is_plane else "neurites", own)
    blocks, room = [], _HELD_VOXELS
    for pair in pairs:
        block = LabelledBlock.read(pair, start, units, settings.tracings, device)
        logger.info("%s: %s", pair.path, block.labels.note)
        if block.image.size <= room:
            block, room = replace(block, image=np.asarray(block.image)), room - block.image.size
        blocks.append(block)
    if not any(len(block.cable) for block in blocks):
        raise InputError(f"{folder}: no labels lie within their image; check `units`")

    learning, validating = held_out(blocks, lambda b: len(b.cable), settings.validation_share, rng)
    fold = settings.fold if start_from is None else load_network(start).fold
    source, judge = _Mixture(learning, settings, fold), _Judge(validating[:_TRACED_BLOCKS])
    shape = _patch_shape(settings.patch_vox, is_plane)
    turns = range(_VALIDATION_PATCHES)
    joins = taught_join_model(learning, start, device)
    data = TrainingData(
        source,
        [validating[turn % len(validating)].patch(rng, shape, 1.0) for turn in turns],
        [block.name for block in blocks],
        judge.score,
        judge.compare,
        extras={"joins": joins.content()} if joins else {},
        notes=[f"{block.name}: {block.labels.note}" for block in blocks],
    )
    return replace(FIELD, dims=2 if is_plane else 3), data, None if start_from is None else start


def _patch_shape(side: int, is_plane: bool) -> np.ndarray:
    return np.array([1, _PLANE_SIDES * side, _PLANE_SIDES * side] if is_plane else [side] * 3)


@dataclass(frozen=True)
class _Mixture:
    blocks: Sequence[LabelledBlock]
    settings: TrainSettings
    fold: int

    def __call__(self, rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        shape = _patch_shape(side, self.blocks[0].image.shape[0] == 1)
        generated = int(count * self.settings.generated_share + rng.random())
        recipe = planes if shape[0] == 1 else stacks
        patches = [
            recipe.generated_patch(rng, shape[shape > 1].tolist(), self.fold)
            for _ in range(generated)
        ]
        for row in rng.integers(len(self.blocks), size=count - generated):
            patches.append(
                turned(self.blocks[row].patch(rng, shape, self.settings.foreground_share), rng)
            )
        return patches


@dataclass(frozen=True)
class _Judge:
    blocks: Sequence[LabelledBlock]

    def score(self, network: FieldNetwork, device: torch.device) -> float:
        with tempfile.TemporaryDirectory() as folder:
            save_checkpoint(network, path := Path(folder, "network.pt"))
            scores = [b.labels.score(b.traced(path, device), b.traced_box) for b in self.blocks]
        return float(np.mean(scores))

    def compare(self, start: PathLike | None, best: Path, device: torch.device) -> Figure:
        block, tracings = self.blocks[0], {}
        box, origin = block.traced_box, box_origin(block.traced_box)
        for name, path in (("before", start), ("after", best)):
            if path is not None:
                forest = block.traced(path, device)
                title = f"{name}: F1 {block.labels.score(forest, box):.3f}"
                tracings[title] = replace(forest, points=forest.points - origin)
        return plot_before_and_after(np.asarray(block.image[box]), block.cable - origin, tracings)
