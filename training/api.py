"""Training on the user's own blocks, in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.network.checkpoint import checkpoint_for, load_network
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.structures.trees import Units

from .calibration import centred, raise_crests
from .labelled import held_out, read_blocks
from .loop import TrainingData, TrainingResult, fit
from .neurites.task import FIELD
from .nuclei import labelled as nuclei
from .nuclei.task import NUCLEI
from .patches import Patch, turned
from .settings import TrainSettings
from .spines import labelled as spines
from .spines.task import SPINES

__all__ = ["train"]

_FINE_TUNING_STEPS = 600  # for nuclei and spines, whose networks start out near their goal
_VALIDATION_VOXELS = 16 * 64**3  # about the cost of three steps


def train(
    data_dir: PathLike,
    run_dir: PathLike,
    *,
    task: str = "neurites",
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
    """Train a network on a folder of labelled images.

    Parameters
    ----------
    data_dir, task
        For ``"neurites"``, pairs of ``NAME.tif`` and ``NAME.swc``. For ``"nuclei"``, pairs of
        ``NAME.tif`` and ``NAME.labels.tif``, with a ``NAME.known.tif`` if only a part is labelled.
        For ``"spines"``, the same, or a ``NAME.spines.csv`` with the z, y and x of each tip.
    run_dir
        Gets ``best.pt``, ``last.pt``, ``run.json`` and TensorBoard events.
    settings
        A `TrainSettings`, a preset's name, or a TOML file.
    start_from
        A checkpoint to fine-tune, or ``"shipped"``. Without one, a network for neurites starts from
        random weights, and the others from the shipped.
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
    chosen = default_settings(task)
    chosen = chosen if settings is None else load_settings(TrainSettings, settings)
    resolve_device(device)
    if start_from is not None or task != "neurites":
        start_from = checkpoint_for(task, None if start_from == "shipped" else start_from)
    rng = np.random.default_rng(seed)
    reading: dict[str, Any] = {"channel": channel, "voxel_size": voxel_size, "axes": axes}
    if task == "neurites":
        taught, data = FIELD, _traced_data(data_dir, chosen, rng, units=units, **reading)
    elif units is not None:
        raise SettingsError("`units` are those of tracings; a table of tips names its own")
    elif task == "nuclei":
        taught, data = NUCLEI, nuclei.training_data(data_dir, chosen, rng, **reading)
    else:
        teacher = load_network(start_from)
        teacher.place(resolve_device(device))
        taught, data = SPINES, spines.training_data(data_dir, chosen, rng, teacher, **reading)
    result = fit(
        taught,
        data,
        run_dir,
        chosen,
        start_from=start_from,
        resume=resume,
        device=device,
        seed=seed,
        progress=progress,
    )
    if task == "neurites" and result.leads and result.best.exists():
        raise_crests(result.best, data.validation, resolve_device(device))
    return result


def default_settings(task: str) -> TrainSettings:
    if task not in ("neurites", "nuclei", "spines"):
        raise SettingsError(f"`task` must be neurites, nuclei or spines, not {task!r}")
    return TrainSettings() if task == "neurites" else TrainSettings(steps=_FINE_TUNING_STEPS)


def _traced_data(
    folder: PathLike, settings: TrainSettings, rng: np.random.Generator, **reading: Any
) -> TrainingData:
    blocks = read_blocks(folder, **reading)
    blocks = [replace(block, forest=centred(block.forest, block.image)) for block in blocks]
    learning, validating = held_out(blocks, lambda b: len(b.cable), settings.validation_share, rng)

    def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        picked = [learning[row] for row in rng.integers(len(learning), size=count)]
        return [turned(block.patch(rng, side, settings.foreground_share), rng) for block in picked]

    count = int(np.clip(_VALIDATION_VOXELS // settings.patch_vox**3, 2, 16))
    validation = [
        validating[turn % len(validating)].patch(rng, settings.patch_vox, 1.0)
        for turn in range(max(count, len(validating)))
    ]
    return TrainingData(draw, validation, [block.name for block in blocks])
