"""Training on the user's own blocks, in one call."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.network.checkpoint import read_checkpoint, shipped_checkpoint
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.structures.trees import Units

from .calibration import centred, raise_crests
from .labelled import LabelledBlock, read_blocks
from .loop import TrainingData, TrainingResult, fit
from .neurites.task import FIELD
from .patches import Patch, turned
from .settings import TrainSettings

__all__ = ["train"]

logger = logging.getLogger(__name__)

_VALIDATION_VOXELS = 16 * 64**3  # about the cost of three steps


def train(
    data_dir: PathLike,
    run_dir: PathLike,
    *,
    settings: TrainSettings | PathLike | None = None,
    start_from: PathLike | None = None,
    resume: bool = False,
    units: Units | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    axes: str | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> TrainingResult:
    """Train the field network on a folder of ``NAME.tif`` and ``NAME.swc`` pairs.

    Parameters
    ----------
    run_dir
        Gets ``best.pt``, ``last.pt``, ``run.json`` and TensorBoard events.
    settings
        A `TrainSettings`, a preset's name, or a TOML file.
    start_from
        A checkpoint to fine-tune, or ``"shipped"``.
    resume
        Go on from ``last.pt``, if ``run_dir`` has one.
    units
        Those of the tracings. By default each file's own, or else those in which it fits its image.
    channel, voxel_size, axes
        How to read the images; see `read_volume`.

    Returns
    -------
    The paths of ``best.pt`` and ``last.pt``, the steps done, and the best validation F1.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    chosen = load_settings(TrainSettings, settings)
    resolve_device(device)
    if start_from is not None:
        start_from = shipped_checkpoint() if start_from == "shipped" else start_from
        read_checkpoint(start_from)
    blocks = read_blocks(data_dir, channel=channel, units=units, voxel_size=voxel_size, axes=axes)
    blocks = [replace(block, forest=centred(block.forest, block.image)) for block in blocks]
    rng = np.random.default_rng(seed)
    learning, held_out = _split(blocks, chosen.validation_share, rng)
    logger.info("validating on %s", ", ".join(block.name for block in held_out))

    def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        picked = [learning[row] for row in rng.integers(len(learning), size=count)]
        return [turned(block.patch(rng, side, chosen.foreground_share), rng) for block in picked]

    count = int(np.clip(_VALIDATION_VOXELS // chosen.patch_vox**3, 2, 16))
    validation = [
        held_out[turn % len(held_out)].patch(rng, chosen.patch_vox, 1.0)
        for turn in range(max(count, len(held_out)))
    ]
    data = TrainingData(draw, validation, [block.name for block in blocks])
    result = fit(
        FIELD,
        data,
        run_dir,
        chosen,
        start_from=start_from,
        resume=resume,
        device=device,
        seed=seed,
        progress=progress,
    )
    if result.leads and result.best.exists():
        raise_crests(result.best, validation, resolve_device(device))
    return result


def _split(
    blocks: list[LabelledBlock], share: float, rng: np.random.Generator
) -> tuple[list[LabelledBlock], list[LabelledBlock]]:
    """Blocks to learn from and blocks to validate on. Both have neurites, and share no voxel."""
    traced = [block for block in blocks if len(block.cable)]
    blank = [block for block in blocks if not len(block.cable)]
    if len(traced) == 1:
        first, second = traced[0].split(share)
        return [first, *blank], [second]
    order = [traced[index] for index in rng.permutation(len(traced))]
    count = int(np.clip(round(share * len(traced)), 1, len(traced) - 1))
    return order[count:] + blank, order[:count]
