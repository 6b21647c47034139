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

from .data import TrainingResult
from .loop import fit
from .neurites import labelled as neurites
from .nuclei import labelled as nuclei
from .nuclei.task import NUCLEI
from .pairs import has_tracings
from .resuming import SavedRun
from .settings import TrainSettings
from .spines import labelled as spines
from .spines.task import SPINES

__all__ = ["train"]

_FINE_TUNING_STEPS = 600  # a network that has been trained starts out near its goal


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
    seed: int | None = None,
    progress: bool = False,
) -> TrainingResult:
    """Train a network on a folder of labelled images.

    Parameters
    ----------
    data_dir, task
        For ``"neurites"``, stacks or planes ``NAME.tif``, each with a tracing ``NAME.swc`` or a
        mask ``NAME.labels.tif``. For ``"nuclei"``, stacks with a ``NAME.labels.tif``. For
        ``"spines"``, the same, or a ``NAME.spines.csv`` with the z, y and x of each tip. A
        ``NAME.known.tif`` marks where the labels hold, if only a part is labelled.
    run_dir
        Gets ``best.pt``, ``last.pt``, ``run.json`` and TensorBoard events.
    settings
        A `TrainSettings`, a preset's name, or a TOML file.
    start_from
        A checkpoint to fine-tune, or ``"shipped"``. Without one, a network for neurites starts from
        random weights, and the others from the shipped.
    resume
        Go on from ``last.pt``, if ``run_dir`` has one. The run keeps its settings, its seed and its
        ``start_from``, so they need not be given again. Its steps may be raised.
    units
        Those of the tracings. By default each file's own, or else those in which it fits its image.
    channel, voxel_size, axes
        How to read the images; see `read_volume`.
    seed
        The seed of all random draws. By default it is 0, or that of the run that is resumed.

    Returns
    -------
    The paths of ``best.pt`` and ``last.pt``, the steps done, and the best validation F1.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    saved = SavedRun.read(run_dir) if resume else None
    chosen = choose_settings(task, start_from is not None, data_dir, settings, saved)
    if start_from is None and saved:
        start_from = saved.start_from
    if seed is None:
        seed = saved.seed if saved else 0
    place = resolve_device(device)
    start_from = None if start_from is None and task == "neurites" else start_from or "shipped"
    if task != "neurites":
        start_from = checkpoint_for(task, None if start_from == "shipped" else start_from)
    rng = np.random.default_rng(seed)
    reading: dict[str, Any] = {"channel": channel, "voxel_size": voxel_size, "axes": axes}
    if task == "neurites":
        taught, data, start_from = neurites.training_data(
            data_dir, chosen, rng, start_from, units, place, **reading
        )
    elif units is not None:
        raise SettingsError("`units` are those of tracings; a table of tips names its own")
    elif task == "nuclei":
        taught, data = NUCLEI, nuclei.training_data(data_dir, chosen, rng, **reading)
    else:
        teacher = load_network(start_from)
        teacher.place(place)
        taught, data = SPINES, spines.training_data(data_dir, chosen, rng, teacher, **reading)
    return fit(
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


def choose_settings(
    task: str,
    is_fine_tuning: bool,
    data_dir: PathLike,
    config: TrainSettings | PathLike | None,
    saved: SavedRun | None,
) -> TrainSettings:
    """Return the settings of a run: a resumed run's own, else the user's, else the defaults."""
    if task not in ("neurites", "nuclei", "spines"):
        raise SettingsError(f"`task` must be neurites, nuclei or spines, not {task!r}")
    if saved is not None:
        return saved.settings(config)
    if config is not None:
        return load_settings(TrainSettings, config)
    return default_settings(task, is_fine_tuning, data_dir)


def default_settings(task: str, is_fine_tuning: bool, data_dir: PathLike) -> TrainSettings:
    if task == "neurites" and not is_fine_tuning:
        return TrainSettings()
    if task == "neurites":  # which must often unlearn what it took for a neurite
        settings = TrainSettings(steps=_FINE_TUNING_STEPS, fine_tune_rate=1e-3, average_steps=200)
        # Tracings lie off the centre and leave neurites out, so they teach more faults than masks.
        return replace(settings, generated_share=0.5) if has_tracings(data_dir) else settings
    return TrainSettings(steps=_FINE_TUNING_STEPS)
