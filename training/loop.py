"""The training loop, whatever its patches come from."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from gpurecon.errors import DeviceError, InputError, SettingsError
from gpurecon.io.atomic import PathLike, write_json
from gpurecon.network.checkpoint import checkpoint_record, load_network, save_checkpoint
from gpurecon.network.precision import mixed_precision, training_dtype
from gpurecon.network.unet import FieldNetwork
from gpurecon.plots.learning import plot_learning
from gpurecon.plots.overlay import save_figure
from gpurecon.plots.report import write_report
from gpurecon.runtime.devices import Device, float_tensor, is_out_of_memory
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.provenance import provenance

from .batches import batches
from .data import TrainingData, TrainingResult
from .optimisers import Optimiser
from .patches import Patch
from .ranks import Rank, join_ranks
from .resuming import SavedRun
from .settings import TrainSettings
from .task import Task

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
) -> TrainingResult:
    """Train, and keep ``best.pt``, ``last.pt`` and TensorBoard events in ``run_dir``.

    A step's patches depend only on the seed, the step and the rank, so a resumed run ends with the
    same weights as an undisturbed one.
    """
    with join_ranks(device) as rank:
        run = _Run(task, data, Path(run_dir), settings, rank, seed)
        if run.last.exists() and not resume:
            raise InputError(
                f"{run_dir}: holds an earlier run; add `resume=True`, or choose another folder"
            )
        run.prepare(start_from)
        try:
            run.train(progress and rank.leads)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            raise DeviceError(
                f"{rank.device} ran out of memory; lower batch or patch_vox in [train]"
            ) from None
    return run.result


class _Run:
    def __init__(
        self,
        task: Task,
        data: TrainingData,
        folder: Path,
        settings: TrainSettings,
        rank: Rank,
        seed: int,
    ) -> None:
        self.task, self.data, self.folder, self.settings = task, data, folder, settings
        self.rank, self.seed = rank, seed
        self.best, self.last = folder / "best.pt", folder / "last.pt"
        self.record = provenance(data.names, rank.device, settings, seed=seed)
        self.dtype = training_dtype(rank.device)
        self.step, self.best_f1 = 0, -1.0
        self.history: list[list[float]] = []
        self.scaler = torch.GradScaler("cuda", enabled=self.dtype == torch.float16)
        self.picture: Path | None = None

    @property
    def result(self) -> TrainingResult:
        start = next((f1 for step, *_, f1 in self.history if step == 0), None)
        return TrainingResult(
            self.best, self.last, self.step, self.best_f1, self.rank.leads, start, self.picture
        )

    def prepare(self, start_from: PathLike | None) -> None:
        """Make the network and its optimiser: new, from a checkpoint, or as last saved."""
        settings, state, self.start = self.settings, None, start_from
        rate = settings.learning_rate if start_from is None else settings.fine_tune_rate
        if start_from is not None:
            self.record |= checkpoint_record(start_from)
        if saved := SavedRun.read(self.folder):
            saved.check_same(self.record)
            state = saved.state
            start_from, rate = self.last, state["rate"]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            self.network = (
                self.task.new_network(settings)
                if start_from is None
                else load_network(start_from, with_monai=True)
            )
        if settings.patch_vox % self.network.stride:
            raise SettingsError(f"patch_vox must be a multiple of {self.network.stride}")
        self.network.place(self.rank.device)
        self.optimiser = Optimiser(self.network, settings, rate)
        self.kept = copy.deepcopy(self.network) if settings.average_steps else self.network
        if state is not None:
            if "average" in state:
                self.kept.load_state_dict(state["average"])
            self.optimiser.restore(state["optimiser"])
            self.step, self.best_f1 = state["step"], state["best_f1"]
            self.history = state["history"]
            if state.get("scaler"):
                self.scaler.load_state_dict(state["scaler"])
            if self.data.score and not state.get("is_scored") and self.best.exists():
                self.best_f1 = self._score(load_network(self.best))  # which voxels once chose
        self.rank.wait_for_all()  # no rank may write before all have looked at the folder

    def train(self, progress: bool) -> None:
        settings, device = self.settings, self.rank.device
        shared = self.rank.share(self.network)
        if self.rank.leads:
            write_json(self.folder / "run.json", self.record)
            if self.data.score and self.start and not self.history:
                self._checkpoint(math.nan)
        losses = []
        drawn = batches(self.data, settings, self.seed, self.rank, self.step)
        for patches in progress_bar(
            drawn, "training", progress, total=settings.steps, done=self.step
        ):
            images, hints, targets = self._tensors(patches)
            with mixed_precision(device, self.dtype):
                outputs = shared(images, all_outputs=True, hints=hints)
            loss = self.task.loss(outputs, targets, settings)
            self.optimiser.step(loss, self.step, self.scaler)
            losses.append(loss.detach())
            self.step += 1
            self._average()
            if self.step % settings.validate_every == 0 or self.step == settings.steps:
                if self.rank.leads:
                    self._checkpoint(torch.stack(losses).mean().item())
                losses.clear()
        if self.best_f1 == 0:
            logger.warning("the network finds nothing in the validation blocks; train longer")
        if self.rank.leads and self.data.compare:
            figure = self.data.compare(self.start, self.best, device)
            self.picture = self.folder / "validation.png"
            save_figure(figure, self.picture)
            self._report(self._validate()[2], {"A validation block": figure})

    def _score(self, network: FieldNetwork) -> float:
        assert self.data.score is not None
        network.place(self.rank.device)
        return self.data.score(network, self.rank.device)

    @torch.no_grad()
    def _average(self) -> None:
        if self.kept is not self.network:
            span = min(self.settings.average_steps, 1 + self.step / 4)  # short while it is young
            for mean, now in zip(self.kept.parameters(), self.network.parameters(), strict=True):
                mean.lerp_(now, 1 / span)

    def _tensors(
        self, patches: Sequence[Patch]
    ) -> tuple[torch.Tensor, torch.Tensor | None, dict[str, torch.Tensor]]:
        device, normalise = self.rank.device, self.network.normalisation
        images = [normalise(float_tensor(patch.image, device), patch.levels) for patch in patches]
        grid, targets = patches[0].image.ndim, {}
        for name in patches[0].targets:
            taught = [patch.targets[name] for patch in patches if name in patch.targets]
            stacked = float_tensor(np.stack(taught), device)
            targets[name] = stacked.reshape(len(taught), -1, *stacked.shape[-grid:])
        told = [patch.hints for patch in patches if patch.hints is not None]
        hints = float_tensor(np.stack(told), device) if told else None
        return torch.stack(images)[:, None], hints, targets

    @torch.no_grad()
    def _validate(self) -> tuple[float, float, torch.Tensor]:
        """Loss, F1, and a picture: projections of image, target and prediction, one row each."""
        losses, counts, views = [], [], []
        for patch in self.data.validation:
            image, hints, targets = self._tensors([patch])
            with mixed_precision(self.rank.device, self.dtype):
                outputs = self.kept(image, all_outputs=True, hints=hints)
            losses.append(self.task.loss(outputs, targets, self.settings))
            first = next(iter(outputs))
            logits, target = outputs[first].float(), targets[first]
            found, true = logits > 0, target > 0.5
            counts.append(torch.stack([2 * (found & true).sum(), found.sum() + true.sum()]))
            panels = (image / image.max().clamp(min=1e-6), target, logits.sigmoid())
            views.append(torch.cat([panel.flatten(0, -3).amax(0) for panel in panels]))
        hits, total = torch.stack(counts).sum(0).tolist()
        alike = [view for view in views if len(view) == len(views[0])]
        picture = torch.cat(alike[:8], 1).clamp(0, 1).cpu()
        return torch.stack(losses).mean().item(), hits / max(total, 1), picture

    def _checkpoint(self, training_loss: float) -> None:
        loss, f1, picture = self._validate()
        if not math.isfinite(loss):
            raise SettingsError(f"training diverged by step {self.step}; lower learning_rate")
        if self.step:
            self.network.extras = self.kept.extras = self.network.extras | self.data.extras
        if self.data.score:
            f1 = self._score(self.kept)
        with SummaryWriter(str(self.folder), filename_suffix=f".{self.step}") as events:
            events.add_scalar("loss/training", training_loss, self.step)
            events.add_scalar("loss/validation", loss, self.step)
            events.add_scalar("f1/validation", f1, self.step)
            events.add_image("projections", picture, self.step, dataformats="HW")
        logger.info(
            "step %d: loss %.4f, validation loss %.4f, F1 %.3f", self.step, training_loss, loss, f1
        )
        self.history.append([self.step, training_loss, loss, f1])
        record = {**self.record, "step": self.step, "validation_f1": f1}
        if f1 > self.best_f1:
            self.best_f1 = f1
            save_checkpoint(self.kept, self.best, provenance=record)
        if self.settings.keep_every and self.step % self.settings.keep_every == 0:
            save_checkpoint(self.kept, self.folder / f"step_{self.step}.pt", provenance=record)
        state = {
            "step": self.step,
            "best_f1": self.best_f1,
            "history": self.history,
            "rate": self.optimiser.rate,
            "optimiser": self.optimiser.state(),
            "scaler": self.scaler.state_dict(),
            "is_scored": bool(self.data.score),
        }
        if self.kept is not self.network:
            state["average"] = self.kept.state_dict()
        save_checkpoint(self.network, self.last, provenance=record, training=state)
        self._report(picture, {})

    def _report(self, projections: torch.Tensor, ending: dict[str, Any]) -> None:
        sections: dict[str, Any] = {"Labels": self.data.notes} if self.data.notes else {}
        sections["Progress"] = plot_learning(self.history, projections.numpy())
        sections |= {"Outcome": f"best.pt: {self.result.verdict}.", **ending}
        write_report(self.folder, "Training", sections, self.record)
