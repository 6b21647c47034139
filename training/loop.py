"""The training loop, which every task shares."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from gpurecon.errors import DeviceError, InputError, SettingsError
from gpurecon.io.atomic import PathLike, claimed_folder, write_json
from gpurecon.network.checkpoint import (
    checkpoint_record,
    load_network,
    read_checkpoint,
    save_checkpoint,
)
from gpurecon.network.precision import mixed_precision, training_dtype
from gpurecon.plots.learning import plot_learning
from gpurecon.plots.overlay import save_figure
from gpurecon.plots.report import write_report
from gpurecon.runtime.devices import Device, is_out_of_memory
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.provenance import provenance

from .batches import Batch, draw_batches
from .data import TrainingData, TrainingResult
from .optimisers import Optimiser
from .own_module import OwnModule
from .ranks import Rank, join_ranks
from .resuming import SavedRun
from .settings import TrainSettings
from .task import Network, Task
from .validation import PatchValidation, validate_on_patches

logger = logging.getLogger(__name__)


def fit(
    task: Task,
    data: TrainingData,
    run_dir: PathLike,
    settings: TrainSettings,
    *,
    start_from: PathLike | None = None,
    resume: bool = False,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
    details: Mapping[str, Any] | None = None,
    module: OwnModule | None = None,
) -> TrainingResult:
    """Train a network, and keep ``best.pt``, ``last.pt`` and a report in ``run_dir``.

    The network starts from the checkpoint ``start_from``, or else from random weights. With
    ``resume``, it goes on from ``last.pt`` if there is one. A step's patches depend only on the
    seed, the step and the rank, so on a CPU a resumed run ends with the same weights as an
    undisturbed one. ``details`` go into the provenance; see `SavedRun.check_same`. A copy of the
    user's ``module`` is trained in place of the task's network, if there is one.
    """
    with join_ranks(device) as rank, _claimed(Path(run_dir), rank):
        if Path(run_dir, "last.pt").exists() and not resume:
            raise InputError(
                f"{run_dir}: holds an earlier run; add `resume=True`, or choose another folder"
            )
        trainer = _Trainer(
            task, data, Path(run_dir), settings, start_from, rank, seed, details or {}, module
        )
        rank.wait_for_all()  # no rank may write before all have read the folder
        try:
            trainer.train(progress and rank.is_first)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            raise DeviceError(
                f"{rank.device} ran out of memory; lower batch or patch_vox in [train]"
            ) from None
    return trainer.result


def _claimed(folder: Path, rank: Rank) -> AbstractContextManager[object]:
    """Keep other runs out of the folder. The first rank holds it for all."""
    return claimed_folder(folder, ".training.lock") if rank.is_first else nullcontext()


class _HistoryRow(NamedTuple):
    """The outcome of one validation. ``last.pt`` stores each as a plain list."""

    step: int
    training_loss: float
    validation_loss: float
    f1: float


class _Trainer:
    """The state of one run on one rank.

    The optimiser changes ``network``, and ``last.pt`` stores it. ``averaged`` holds the running
    mean of its weights; that one is validated, and ``best.pt`` stores it. If
    `TrainSettings.average_steps` is 0, the two are the same object.
    """

    def __init__(
        self,
        task: Task,
        data: TrainingData,
        folder: Path,
        settings: TrainSettings,
        start_from: PathLike | None,
        rank: Rank,
        seed: int,
        details: Mapping[str, Any],
        module: OwnModule | None,
    ) -> None:
        self.task = task
        self.data = data
        self.folder = folder
        self.settings = settings
        self.start_from = start_from
        self.rank = rank
        self.seed = seed
        self.best_path = folder / "best.pt"
        self.last_path = folder / "last.pt"
        start_record = {} if start_from is None else checkpoint_record(start_from)
        self.provenance = provenance(data.names, rank.device, settings, seed=seed, **details)
        self.provenance |= start_record

        saved = SavedRun.read(folder)
        if saved is not None:
            saved.check_same(self.provenance)
            checkpoint, rate = self.last_path, saved.state["rate"]
        elif start_from is not None:
            checkpoint, rate = Path(start_from), settings.fine_tune_rate
        else:
            checkpoint, rate = None, settings.learning_rate
        self.network = self._initial_network(checkpoint, module)
        self.optimiser = Optimiser(self.network, settings, rate)
        self.averaged = copy.deepcopy(self.network) if settings.average_steps else self.network
        self.dtype = training_dtype(rank.device)
        self.scaler = torch.GradScaler("cuda", enabled=self.dtype == torch.float16)

        self.step = 0
        self.best_f1 = -1.0  # below any F1, so that the first validation writes best.pt
        self.history: list[_HistoryRow] = []
        self.comparison_path: Path | None = None
        if saved is not None:
            self._restore(saved.state)

    @property
    def result(self) -> TrainingResult:
        start_f1 = next((row.f1 for row in self.history if row.step == 0), None)
        return TrainingResult(
            best=self.best_path,
            last=self.last_path,
            steps=self.step,
            best_f1=self.best_f1,
            leads=self.rank.is_first,
            start_f1=start_f1,
            picture=self.comparison_path,
        )

    def train(self, progress: bool) -> None:
        """Take the remaining steps. The first rank validates and saves at intervals."""
        settings, device = self.settings, self.rank.device
        parallel_network = self.rank.data_parallel(self.network)
        if self.rank.is_first:
            write_json(self.folder / "run.json", self.provenance)
            if self.data.score and self.start_from and not self.history:
                # The starting network is a candidate for best.pt too.
                self._validate_and_save(training_loss=math.nan)

        recent_losses = []
        batches = draw_batches(self.data, settings, self.seed, self.rank, self.step)
        for patches in progress_bar(
            batches, "training", progress, total=settings.steps, done=self.step
        ):
            batch = Batch.of(patches, self.network.normalisation, device)
            step_seed = (self.seed, self.step, self.rank.index)
            with _seeded(step_seed, device), mixed_precision(device, self.dtype):
                outputs = parallel_network(batch.images, all_outputs=True, hints=batch.hints)
            loss = self.task.loss(outputs, batch.targets, settings)
            self.optimiser.step(loss, self.step, self.scaler)
            recent_losses.append(loss.detach())
            self.step += 1
            self._update_average()
            if self.step % settings.validate_every == 0 or self.step == settings.steps:
                if self.rank.is_first:
                    self._validate_and_save(torch.stack(recent_losses).mean().item())
                recent_losses.clear()

        if self.best_f1 == 0:
            logger.warning("the network finds nothing in the validation blocks; train longer")
        if self.rank.is_first and self.data.compare:
            figure = self.data.compare(self.start_from, self.best_path, device)
            self.comparison_path = self.folder / "validation.png"
            save_figure(figure, self.comparison_path)
            self._write_report(self._validate_on_patches(), {"A validation block": figure})

    def _initial_network(self, checkpoint: Path | None, module: OwnModule | None) -> Network:
        """Return the checkpoint's network, or else a new one, on this rank's device."""
        with torch.random.fork_rng(devices=[]):  # leaves the caller's random numbers as they were
            torch.default_generator.manual_seed(self.seed)
            network: Network
            if module is not None:
                network = module.copy(checkpoint).train()
            elif checkpoint is None:
                network = self.task.new_network(self.settings)
            else:
                network = load_network(checkpoint, with_monai=True)  # the layers that train
        if self.settings.patch_vox % network.stride:
            raise SettingsError(f"patch_vox must be a multiple of {network.stride}")
        network.place(self.rank.device)
        return network

    @torch.no_grad()
    def _update_average(self) -> None:
        """Move the exponential running mean of the weights towards the current ones."""
        if self.averaged is self.network:
            return
        # The span grows with the step, so that the initial weights soon drop out of the mean.
        span = min(self.settings.average_steps, 1 + self.step / 4)
        pairs = zip(self.averaged.parameters(), self.network.parameters(), strict=True)
        for mean, current in pairs:
            mean.lerp_(current, 1 / span)
        # Buffers, such as the statistics of a batch normalisation, are running means already.
        for buffer, latest in zip(self.averaged.buffers(), self.network.buffers(), strict=True):
            buffer.copy_(latest)

    def _validate_on_patches(self) -> PatchValidation:
        return validate_on_patches(
            self.averaged, self.data.validation, self.task, self.settings, self.rank.device
        )

    def _score(self, network: Network) -> float:
        """Return the F1 of the whole method with this network; see `TrainingData.score`."""
        assert self.data.score is not None
        network.place(self.rank.device)
        return self.data.score(network, self.rank.device)

    def _validate_and_save(self, training_loss: float) -> None:
        """Validate the averaged network, then write the events, the checkpoints and the report."""
        validation = self._validate_on_patches()
        if not math.isfinite(validation.loss):
            raise SettingsError(
                f"training diverged by step {self.step}; lower learning_rate, or fine_tune_rate "
                "for a run that starts from a checkpoint"
            )
        if self.step > 0:  # at step 0, the starting network is scored as it came
            self.network.extras = self.averaged.extras = self.network.extras | self.data.extras
        f1 = self._score(self.averaged) if self.data.score else validation.voxel_f1
        row = _HistoryRow(self.step, training_loss, validation.loss, f1)
        self.history.append(row)
        self._log(row, validation.projections)
        self._save_checkpoints(f1)
        self._write_report(validation, {})

    def _log(self, row: _HistoryRow, projections: torch.Tensor) -> None:
        """Write one validation to TensorBoard and to the log."""
        with SummaryWriter(str(self.folder), filename_suffix=f".{row.step}") as events:
            events.add_scalar("loss/training", row.training_loss, row.step)
            events.add_scalar("loss/validation", row.validation_loss, row.step)
            events.add_scalar("f1/validation", row.f1, row.step)
            events.add_image("projections", projections, row.step, dataformats="HW")
        if row.step == 0:  # nothing has been trained yet, so there is no training loss
            logger.info("step 0: validation loss %.4f, F1 %.3f", row.validation_loss, row.f1)
        else:
            logger.info("step %d: loss %.4f, validation loss %.4f, F1 %.3f", *row)

    def _save_checkpoints(self, f1: float) -> None:
        """Write ``best.pt`` if ``f1`` is the best yet, ``step_N.pt`` if due, and ``last.pt``."""
        record = {**self.provenance, "step": self.step, "validation_f1": f1}
        if f1 > self.best_f1:
            self.best_f1 = f1
            _save(self.averaged, self.best_path, provenance=record)
        if self.settings.keep_every and self.step % self.settings.keep_every == 0:
            _save(self.averaged, self.folder / f"step_{self.step}.pt", provenance=record)
        _save(self.network, self.last_path, provenance=record, training=self._state())

    def _state(self) -> dict[str, Any]:
        """Return what `_restore` needs beside the network's weights."""
        state = {
            "step": self.step,
            "best_f1": self.best_f1,
            "history": [list(row) for row in self.history],
            "rate": self.optimiser.peak_rate,
            "optimiser": self.optimiser.state(),
            "scaler": self.scaler.state_dict(),
            "is_scored": bool(self.data.score),
        }
        if self.averaged is not self.network:
            state["average"] = self.averaged.state_dict()
        return state

    def _restore(self, state: dict[str, Any]) -> None:
        """Go on from a `_state`. Format 1 has no "scaler", "is_scored" or "average"."""
        self.step = state["step"]
        self.best_f1 = state["best_f1"]
        self.history = [_HistoryRow(*row) for row in state["history"]]
        self.optimiser.restore(state["optimiser"])
        if "average" in state:
            self.averaged.load_state_dict(state["average"])
        if state.get("scaler"):
            self.scaler.load_state_dict(state["scaler"])
        if self.rank.is_first and not _is_sound(self.best_path):
            logger.warning("%s: is lost or damaged; it is chosen anew from here on", self.best_path)
            self.best_f1 = self.history[-1].f1  # that of the weights in last.pt
            record = {**self.provenance, "step": self.step, "validation_f1": self.best_f1}
            _save(self.averaged, self.best_path, provenance=record)
        if self.data.score and not state.get("is_scored") and self.rank.is_first:
            # The saved F1 is one of voxels, which cannot be compared with the scores to come.
            self.best_f1 = self._score(load_network(self.best_path))

    def _write_report(self, validation: PatchValidation, last_sections: dict[str, Any]) -> None:
        """Write ``report.html`` and ``run.json``."""
        sections: dict[str, Any] = {"Labels": self.data.notes} if self.data.notes else {}
        sections["Progress"] = plot_learning(self.history, validation.projections.numpy())
        sections["Outcome"] = f"best.pt: {self.result.verdict}."
        write_report(self.folder, "Training", sections | last_sections, self.provenance)


@contextmanager
def _seeded(numbers: tuple[int, ...], device: torch.device) -> Iterator[None]:
    """Seed what a network draws, as for dropout, and leave the caller's random numbers alone."""
    seed = int(np.random.SeedSequence(numbers).generate_state(1)[0])
    is_cuda = device.type == "cuda"
    with torch.random.fork_rng([device] if is_cuda else [], device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if is_cuda:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def _save(network: Network, path: Path, **extras: Any) -> None:
    if isinstance(network, OwnModule):
        network.save(path, **extras)
    else:
        save_checkpoint(network, path, **extras)


def _is_sound(checkpoint: Path) -> bool:
    try:
        read_checkpoint(checkpoint)
    except InputError:
        return False
    return True
