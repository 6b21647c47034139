"""`train`: choose the settings, read a user's labelled images for a task, and call `fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import nn

from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.network.checkpoint import checkpoint_for, load_network
from gpurecon.network.custom import CustomNetwork
from gpurecon.runtime.devices import Device
from gpurecon.runtime.limits import MOST_BATCH_VOXELS
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import checked_voxel_size

from .data import TrainingResult
from .given_pairs import folder_or_pairs
from .loop import fit
from .neurites import labelled as neurites
from .nuclei import labelled as nuclei
from .nuclei.task import NUCLEI, PLANE_NUCLEI
from .own_module import OwnModule
from .pairs import Labelled, data_digests, has_tracings
from .ranks import own_device
from .resuming import SavedRun
from .settings import TrainSettings
from .spines import labelled as spines
from .spines.task import SPINES

__all__ = ["train"]

_FINE_TUNING_STEPS = 600  # a trained network needs fewer than a new one


def train(
    data_dir: Any,
    run_dir: PathLike,
    *,
    network: CustomNetwork | nn.Module | None = None,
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
    """Train a network on labelled images, in a folder or in memory.

    Parameters
    ----------
    data_dir, task
        For ``"neurites"``, stacks or planes ``NAME.tif``, each with a tracing ``NAME.swc`` or a
        mask ``NAME.labels.tif``. For ``"nuclei"``, the same with a ``NAME.labels.tif``. For
        ``"spines"``, stacks with that or a ``NAME.spines.csv`` with the z, y and x of each tip. A
        ``NAME.known.tif`` marks where the labels hold, if only a part is labelled.

        In place of the folder, a list or a torch ``Dataset`` of pairs ``(image, labels)``, or of
        ``(image, labels, known)``, or of dictionaries with such keys. Each is read once. Images are
        as for `trace`. Labels are a `Forest`, an array of the image's shape, or such a file.
    network
        Your own torch module for neurites, from (batch, 1, z, y, x) images to the logits of their
        field, or a `CustomNetwork` of it. A copy is trained, and at the end the module gets the
        weights of ``best.pt``. Give it again to resume.
    run_dir
        The folder for ``best.pt``, ``last.pt``, ``run.json`` and TensorBoard events.
    settings
        A `TrainSettings`, a preset's name, or a TOML file. It takes the place of the defaults for
        fine-tuning: what it does not name has the default of `TrainSettings`.
    start_from
        A checkpoint to fine-tune, or ``"shipped"``. Without one, a network for neurites starts from
        random weights, and the others from the shipped networks.
    resume
        Go on from ``last.pt``, if ``run_dir`` has one. The run keeps its settings, its seed, its
        ``start_from`` and its way of reading the data, so they need not be given again. Its steps
        may be raised. Labels or images that have changed are refused.
    units
        The units of the tracings. By default they are those that each file states, or else those
        in which it fits its image.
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
    module = None if network is None else OwnModule.checked(network, task, start_from)
    saved = SavedRun.read(run_dir) if resume else None
    if saved is not None:
        saved.check_network(module.name if module else None)
    _check_task(task)
    options = _reading_options(units, channel, voxel_size, axes)
    options = saved.reading(options) if saved else options
    data_dir = folder_or_pairs(data_dir, task, options["voxel_size"], options["axes"])
    settings = choose_settings(task, start_from is not None, data_dir, settings, saved)
    if start_from is None and saved:
        start_from = saved.start_from
    if seed is None:
        seed = saved.seed if saved else 0
    _check_sizes(settings, seed)
    torch_device = own_device(device)
    rng = np.random.default_rng(seed)  # draws the validation images and their patches
    reading = dict(options)
    units = reading.pop("units")

    if task == "neurites":
        # Only the images show whether the network is the one for stacks or the one for planes.
        network_task, data, checkpoint = neurites.training_data(
            data_dir, settings, rng, start_from, units, torch_device, module, **reading
        )
    else:
        given = None if start_from == "shipped" else start_from
        if units is not None:
            raise SettingsError("`units` are those of tracings; a table of tips names its own")
        if task == "nuclei":
            data = nuclei.training_data(data_dir, settings, rng, **reading)
            of_planes = data.validation[0].image.ndim == 2
            network_task = PLANE_NUCLEI if of_planes else NUCLEI
            checkpoint = checkpoint_for("nuclei_planes" if of_planes else task, given)
        else:
            network_task = SPINES
            checkpoint = checkpoint_for(task, given)
            teacher = load_network(checkpoint)  # supplies the targets that the labels leave open
            teacher.place(torch_device)
            data = spines.training_data(data_dir, settings, rng, teacher, **reading)
    details = {"reading": options, "data": data_digests(data_dir, task, reading["axes"])}
    result = fit(
        network_task,
        data,
        run_dir,
        settings,
        start_from=checkpoint,
        resume=resume,
        device=device,
        seed=seed,
        progress=progress,
        details=details | {"network": module.name} if module else details,
        module=module,
    )
    if module is not None and result.leads:
        load_network(result.best, into=module.module)
    return result


def _check_task(task: str) -> None:
    if task not in ("neurites", "nuclei", "spines"):
        raise SettingsError(f"`task` must be neurites, nuclei or spines, not {task!r}")


def _reading_options(
    units: Units | None, channel: int | None, voxel_size: Sequence[float] | None, axes: str | None
) -> dict[str, Any]:
    """Return how the data are to be read, as plain values that a checkpoint can hold."""
    size = checked_voxel_size(voxel_size)
    return {
        "units": units,
        "channel": None if channel is None else int(channel),
        "voxel_size": size and list(size),
        "axes": axes,
    }


def _check_sizes(settings: TrainSettings, seed: int) -> None:
    """Refuse a batch that no device holds, and a seed that torch does not take."""
    if settings.batch * settings.patch_vox**3 > MOST_BATCH_VOXELS:
        raise SettingsError(
            f"{settings.batch} patches of {settings.patch_vox}³ are over {MOST_BATCH_VOXELS:,} "
            "voxels; lower batch or patch_vox in [train]"
        )
    if not 0 <= seed < 2**64:
        raise SettingsError("`seed` must be from 0 to 2⁶⁴ − 1")


def choose_settings(
    task: str,
    is_fine_tuning: bool,
    data_dir: Labelled,
    config: TrainSettings | PathLike | None,
    saved: SavedRun | None,
) -> TrainSettings:
    """Return the settings of a run: a resumed run's own, else the user's, else the defaults."""
    _check_task(task)
    if saved is not None:
        return saved.settings(config)
    if config is not None:
        return load_settings(TrainSettings, config)
    return default_settings(task, is_fine_tuning, data_dir)


def default_settings(task: str, is_fine_tuning: bool, data_dir: Labelled) -> TrainSettings:
    """Return the settings of a new run for which the user gives none."""
    if task != "neurites":  # these always start from a trained network
        return TrainSettings(steps=_FINE_TUNING_STEPS)
    if not is_fine_tuning:
        return TrainSettings()
    # The rate is high, because the network must often learn to ignore what it has traced so far.
    settings = TrainSettings(steps=_FINE_TUNING_STEPS, fine_tune_rate=1e-3, average_steps=200)
    if has_tracings(data_dir):
        # Tracings lie off the centre and leave neurites out, so they hold more errors than masks.
        return replace(settings, generated_share=0.5)
    return settings
