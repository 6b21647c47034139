"""Settings of a training run."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.errors import SettingsError
from gpurecon.runtime.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class TrainSettings(Settings):
    """How to train; the ``[train]`` table of a config file. The defaults are the compact preset.

    Attributes
    ----------
    channels, fold
        The architecture: maps at each level, and voxels a side that enter as channels.
        Fine-tuning keeps the checkpoint's own.
    patch_vox, batch
        Side of the cubes that the network sees, and how many a step on each device. Of
        planes it sees squares with four times that side.
    steps
        Optimiser steps in all.
    optimiser
        ``"muon"`` (for the 3 × 3 × 3 weights, with Adam for the rest) or ``"adam"``.
    learning_rate, fine_tune_rate
        From random weights, and from a checkpoint.
    decay_share
        The last share of the steps, over which the rate falls to zero.
    loss
        ``"cross_entropy"`` or ``"l1"``, against the distance field.
    foreground_share
        Share of the patches that are centred near a traced neurite.
    generated_share
        Share of the patches that are generated, so that what the labels lack is not forgotten.
    tracings
        Whether the SWC files are ``"complete"``, or ``"partial"`` and leave some neurites
        untraced. With ``"auto"`` each image tells.
    workers
        Processes that draw patches. With 0 there are none on a CPU, and up to eight for a GPU.
    validation_share
        Share of the blocks held out, at least one. A lone block gives a slab of itself.
    validate_every
        Steps between validations and checkpoints.
    average_steps
        If above 0, what is validated and kept is the running mean of the weights over about so
        many steps.
    keep_every
        If above 0, the network of every so many steps is kept, as ``step_N.pt``.
    """

    section = "train"

    channels: tuple[int, ...] = setting((24, 48, 96), 1, 1024)
    fold: int = setting(2, 1, 4)
    patch_vox: int = setting(64, 16, 512)
    batch: int = setting(2, 1, 256)
    steps: int = setting(2000, 1)
    optimiser: str = setting("muon", choices=("muon", "adam"))
    learning_rate: float = setting(1.5e-3, 1e-8, 1)
    fine_tune_rate: float = setting(3e-4, 1e-8, 1)
    decay_share: float = setting(0.5, 0, 1)
    loss: str = setting("cross_entropy", choices=("cross_entropy", "l1"))
    foreground_share: float = setting(0.7, 0, 1)
    generated_share: float = setting(0.33, 0, 0.9)
    tracings: str = setting("auto", choices=("auto", "complete", "partial"))
    workers: int = setting(0, 0, 256)
    validation_share: float = setting(0.2, 0.01, 0.9)
    validate_every: int = setting(100, 1)
    average_steps: int = setting(0, 0)
    keep_every: int = setting(0, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 3 <= len(self.channels) <= 6:
            raise SettingsError(f"channels must list 3 to 6 levels, not {len(self.channels)}")
