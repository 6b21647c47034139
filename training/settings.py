"""Settings of a training run."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.errors import SettingsError
from gpurecon.runtime.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class TrainSettings(Settings):
    """How to train; the ``[train]`` table of a config file.

    The defaults are those of the preset file ``compact.toml``. Each is declared below with its
    lowest and highest allowed value.

    Attributes
    ----------
    channels, fold
        The architecture: the feature maps at each level of the UNet, and the side of the
        supervoxels whose voxels enter it as channels. Fine-tuning keeps the checkpoint's own.
    patch_vox, batch
        The side of a cubic training patch, and the number of patches in a step on each device.
        Patches of planes are squares with four times that side.
    steps
        The number of optimiser steps in the whole run.
    optimiser
        ``"muon"`` (for the 3 × 3 × 3 weights, with Adam for the rest) or ``"adam"``.
    learning_rate, fine_tune_rate
        The peak learning rate when starting from random weights, and from a checkpoint.
    decay_share
        The last share of the steps, over which the rate falls to zero.
    loss
        ``"cross_entropy"`` or ``"l1"``, against the distance field.
    foreground_share
        The share of the patches that are centred near a traced neurite.
    generated_share
        The share of the patches of neurites that are generated images. They keep the network from
        forgetting what the user's labels lack.
    tracings
        Whether the SWC files are ``"complete"``, or ``"partial"`` and leave some neurites
        untraced. With ``"auto"`` this is judged from each image.
    workers
        How many processes draw patches. With 0 there are none on a CPU, and up to eight for a GPU.
    validation_share
        The share of the images that is held out for validation, and at least one. If only one
        image has labels, a slab of it is held out.
    validate_every
        The number of steps between validations. Each also writes the checkpoints.
    average_steps
        If above 0, the running mean of the weights over about so many steps is validated and
        saved as ``best.pt``, in place of the latest weights.
    keep_every
        If above 0, the network is also saved as ``step_N.pt`` at each validation whose step is a
        multiple of this.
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
