"""One channel of a volume on its way to centrelines, whole or block by block."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model import join_model_for
from gpurecon.blocks.grid import LARGEST_WHOLE_VOXELS
from gpurecon.blocks.run import BlockRun, shipped_checkpoint_begun_with
from gpurecon.blocks.work_folder import WorkFolder
from gpurecon.errors import InputError, SettingsError
from gpurecon.fields.findings import Findings
from gpurecon.fields.maker import PLANE_MARGIN_VOX, FieldMaker
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.imaging.flicker import plane_gain_corrected
from gpurecon.imaging.polarity import check_polarity
from gpurecon.imaging.scale import Resampling, checked_scale
from gpurecon.io.atomic import PathLike
from gpurecon.runtime.devices import Device, host_array, on_cpu_if_full
from gpurecon.runtime.provenance import provenance
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex
from gpurecon.structures.volume import Volume
from gpurecon.tracing.blocks.grid import BlockJob
from gpurecon.tracing.blocks.work_folder import FOLDER_FORMAT, from_arrays
from gpurecon.tracing.centrelines.pipeline import find_neurites
from gpurecon.tracing.settings import TraceSettings


@dataclass(frozen=True)
class FieldOptions:
    """The user's choices, as `gpurecon.trace` describes them."""

    input: str
    field: str | None
    checkpoint: PathLike | None
    channel: int | None
    polarity: str
    scale: float | Sequence[float] | None

    def __post_init__(self) -> None:
        checked_scale(self.scale)
        check_polarity(self.polarity)
        if self.input != "image" and self.polarity == "dark":
            raise SettingsError(f'`polarity="dark"` does not apply to `input="{self.input}"`')


@dataclass
class Run:
    volume: Volume
    options: FieldOptions
    image: Any
    recipe: FieldRecipe
    devices: Devices
    _is_steady: bool = False

    @classmethod
    def prepare(
        cls, volume: Volume, options: FieldOptions, device: Device, client: Any = None
    ) -> Run:
        recipe = FieldRecipe.choose(volume, options.input, options.field, options.checkpoint)
        image = volume.channel(options.channel)
        return cls(
            volume, options, host_array(image), recipe, Devices.choose(device, image, client)
        )

    @property
    def is_large(self) -> bool:
        return math.prod(self.volume.shape) > LARGEST_WHOLE_VOXELS

    @property
    def resampling(self) -> Resampling:
        return Resampling.by(self.recipe.scale, self.volume.shape)

    def calibrate(self, in_memory: bool = False) -> Any:
        """Complete the recipe from the image, and return the working image."""
        image, options = self._steadied(), self.options

        def calibrate_on(device: torch.device) -> tuple[FieldRecipe, Any]:
            recipe, working = self.recipe.scaled(
                image, self.volume, options.polarity, options.scale, device, in_memory
            )
            working = np.asarray(working) if in_memory else working
            return recipe.calibrated(working, device), working

        with self._naming_the_input():
            self.recipe, working = on_cpu_if_full(calibrate_on, self.devices.here)
        return working

    def load(self) -> np.ndarray:
        self.image = np.asarray(self.image)
        return np.asarray(self.calibrate(in_memory=True))

    def provenance(self, settings: TraceSettings | None = None, **details: Any) -> dict[str, Any]:
        details = {"channel": self.options.channel or 0, "field": self.recipe.record(), **details}
        return provenance(self.volume.source, self.devices, settings, **details)

    def frame(self, findings: Findings, points: np.ndarray | None, client: Any = None) -> Frame:
        """``points`` are the user's somas, in the image's voxels."""
        grid = self.resampling
        points = None if points is None else grid.to_working(points)
        device = self.devices.here if client is None else torch.device("cpu")  # which travels
        model = join_model_for(self.recipe.checkpoint, device, self.volume.is_plane)
        return replace(findings.frame(self.recipe, grid.shape, points), model=model)

    def trace_whole(self, settings: TraceSettings, progress: bool) -> Findings:
        pixels = self.load()
        with self._naming_the_input():
            return find_neurites(
                pixels, FieldMaker(self.recipe, self.devices.here), settings, progress
            )

    def trace_in_blocks(
        self,
        settings: TraceSettings,
        size: int,
        client: Any,
        work_dir: PathLike | None,
        progress: bool,
    ) -> dict[BlockIndex, Findings]:
        folder = None if work_dir is None else WorkFolder(work_dir, FOLDER_FORMAT)
        begun_with = shipped_checkpoint_begun_with(folder)
        if begun_with and self.recipe.checkpoint and not self.options.checkpoint:
            self.recipe = replace(self.recipe, checkpoint=str(begun_with))
        run = BlockRun.open(self.volume, size, folder, self._identity(settings))
        if saved := run.saved_plan(lambda record: self.recipe.restored(record["field"])):
            self.recipe, working = saved, saved.working_image(self._steadied())
        else:
            working = self.calibrate()
        job = BlockJob(self.recipe, settings, PLANE_MARGIN_VOX if self.volume.is_plane else 16)
        record = self.provenance(settings)
        results = run.results(job, working, record, self.devices, client, progress=progress)
        return {index: found for index, arrays in results if (found := from_arrays(arrays))}

    def _identity(self, settings: TraceSettings) -> dict[str, Any]:
        method, is_filtered = self.recipe.method, self.recipe.method in ("ridge", "mask")
        return {
            "input type": str(self._steadied().dtype),
            "channel": self.options.channel or 0,
            "field": method,
            "checkpoint": self.recipe.record().get("checkpoint_sha256"),
            "voxel flatness": self.volume.flatness if is_filtered else None,
            "scale": checked_scale(self.options.scale),
            "polarity": self.options.polarity,
            **settings.as_dict(),
        }

    def _steadied(self) -> Any:
        if not self._is_steady and self.recipe.method in ("network", "ridge"):
            self.image, self._is_steady = plane_gain_corrected(self.image), True
        return self.image

    @contextmanager
    def _naming_the_input(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            name = self.volume.name
            raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
