"""PointTree in one call: `trace`, `trace_field` and `predict`."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.flicker import steadied
from gpurecon.io.atomic import PathLike, check_outputs
from gpurecon.io.config import load_settings
from gpurecon.io.image_output import check_image_name, image_writer
from gpurecon.runtime.cluster import dask_client
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import AXON_TYPE, Forest, Units
from gpurecon.structures.volume import Volume, as_volume
from gpurecon.tracing.blocks.fusion import fuse_blocks
from gpurecon.tracing.blocks.grid import (
    BlockGrid,
    BlockJob,
    check_unchanged,
    restored_recipe,
    trace_blocks,
)
from gpurecon.tracing.blocks.work_folder import WorkFolder, file_stamp
from gpurecon.tracing.centrelines.pipeline import find_centrelines
from gpurecon.tracing.field.recipe import MARGIN_VOX, FieldMaker, FieldRecipe
from gpurecon.tracing.settings import TraceSettings

__all__ = ["predict", "predict_to_file", "trace", "trace_field"]

LARGEST_WHOLE_VOXELS = 640**3
BLOCK_VOX = 256
_SMALLEST_BLOCK_VOX = 32


def trace(
    image: Any,
    *,
    input: str = "image",
    field: str | None = None,
    checkpoint: PathLike | None = None,
    settings: TraceSettings | PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    block_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    work_dir: PathLike | None = None,
    progress: bool = False,
) -> Forest:
    """Trace the neurites in a volume, each neuron as its own tree.

    The method is PointTree (Cai et al. 2025, doi:10.7554/eLife.102840.3).

    Parameters
    ----------
    image
        A `Volume`, or a (z, y, x) or (c, z, y, x) array or tensor, with bright neurites.
    input
        What it holds: ``"image"``, a distance ``"field"``, or a ``"mask"``.
    field, checkpoint
        What makes an image's field: the ``"network"`` (by default the shipped one) or the
        ``"ridge"`` filter.
    settings
        A `TraceSettings`, a preset's name, or a TOML file.
    voxel_size, units
        (z, y, x) in µm, in place of the volume's own. The result is in µm if the size is known and
        in voxels if not, unless ``units`` says otherwise.
    block_size, workers, client, work_dir
        Any of them, or a volume of over 640³ voxels, makes it go block by block: on ``workers``
        local processes, on a Dask ``client`` (or a scheduler's address), or else in this process.
        Finished blocks are kept in ``work_dir``, and a second call resumes from them.

    Examples
    --------
    >>> image = np.zeros((24, 24, 64), np.uint8)
    >>> image[11:14, 11:14, :] = 200
    >>> len(trace(image, field="ridge").roots)
    1
    """
    volume = as_volume(image, voxel_size)
    run = _Run.prepare(
        volume, channel, device, FieldRecipe.choose(volume, input, field, checkpoint)
    )
    settings, size = load_settings(TraceSettings, settings), volume.full_voxel_size
    units = volume.output_units(units)
    if (
        any(option is not None for option in (block_size, workers, client, work_dir))
        or run.is_large
    ):
        block_size = _checked_block_size(block_size)
        with dask_client(workers, client) as connected:
            curves = run.trace_in_blocks(settings, block_size, connected, work_dir, progress)
    else:
        curves = run.trace_whole(settings, progress)
    forest = assemble_trees(curves, volume.shape, settings)
    record = run.provenance(settings, block_size=block_size)
    forest = replace(
        forest, types=np.full(len(forest), AXON_TYPE), voxel_size=size, provenance=record
    )
    return forest.in_units(units)


def trace_field(field: Any, **options: Any) -> Forest:
    """Trace a (z, y, x) distance field in [0, 1]. Takes the options of `trace`.

    Examples
    --------
    >>> from gpurecon import render_field
    >>> line = Forest([[8, 8, 0], [8, 8, 39]], [-1, 0])
    >>> len(trace_field(render_field(line, (16, 16, 40))).roots)
    1
    """
    return trace(field, input="field", **options)


def predict(
    image: Any,
    *,
    field: str | None = None,
    checkpoint: PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    device: Device = "auto",
    skip_empty: bool = True,
    progress: bool = False,
) -> np.ndarray:
    """The (z, y, x) float32 distance field of an image, in memory. The options are `trace`'s.

    With ``skip_empty``, tiles of plain noise are left at 0 without running the network.
    """
    volume = as_volume(image, voxel_size)
    run = _Run.prepare(
        volume, channel, device, FieldRecipe.choose(volume, "image", field, checkpoint)
    )
    pixels = run.load()
    return FieldMaker(run.recipe, run.device, skip_empty)(pixels, progress)


def predict_to_file(
    image: Any,
    path: PathLike,
    *,
    field: str | None = None,
    checkpoint: PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    device: Device = "auto",
    block_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> None:
    """Write the field of an image of any size as ``.tif`` or ``.zarr``, block by block."""
    volume = as_volume(image, voxel_size)
    check_image_name(path)
    check_outputs([path], [volume.source, checkpoint])
    run = _Run.prepare(
        volume, channel, device, FieldRecipe.choose(volume, "image", field, checkpoint)
    )
    grid = BlockGrid(run.image, _checked_block_size(block_size), volume.name, MARGIN_VOX)
    if run.is_large:
        run.calibrate()
    else:
        grid = replace(grid, image=run.load())
    cells, shape = grid.cells(), (1, *volume.shape)
    with (
        dask_client(workers, client) as connected,
        image_writer(
            path, shape, np.dtype("float32"), volume.voxel_size, run.provenance()
        ) as write,
        progress_bar(None, "blocks", progress, total=len(cells)) as bar,
    ):
        for cell, part in grid.map(run.job(TraceSettings()).field, cells, connected, bar):
            if part is not None:
                write((slice(0, 1), *grid.tile(cell).core), part[None])


def _checked_block_size(size: int | None) -> int:
    if size is not None and size < _SMALLEST_BLOCK_VOX:
        raise SettingsError(f"--block-size must be at least {_SMALLEST_BLOCK_VOX}, not {size}")
    return size or BLOCK_VOX


@dataclass
class _Run:
    """One channel of a volume on its way to a field."""

    volume: Volume
    channel: int
    image: Any
    recipe: FieldRecipe
    device: torch.device
    device_for_workers: str

    @classmethod
    def prepare(
        cls, volume: Volume, channel: int | None, device: Device, recipe: FieldRecipe
    ) -> _Run:
        image = volume.channel(channel)
        chosen = resolve_device(device, like=image)
        if isinstance(image, torch.Tensor):
            device = chosen
        return cls(volume, channel or 0, host_array(image), recipe, chosen, str(device))

    @property
    def is_large(self) -> bool:
        return math.prod(self.volume.shape) > LARGEST_WHOLE_VOXELS

    def steady(self) -> None:
        if self.recipe.method in ("network", "ridge"):
            self.image = steadied(self.image)

    def calibrate(self) -> None:
        self.recipe = self.recipe.calibrated(self.image, self.volume.name, self.device)

    def load(self) -> np.ndarray:
        self.image = np.asarray(self.image)
        self.steady()
        self.calibrate()
        return self.image

    def job(self, settings: TraceSettings) -> BlockJob:
        return BlockJob(self.recipe, settings, self.device_for_workers, uuid.uuid4().hex)

    def provenance(self, settings: TraceSettings | None = None, **details: Any) -> dict[str, Any]:
        field = self.recipe.record()
        source = self.volume.source
        return provenance(
            source, self.device, settings, channel=self.channel, field=field, **details
        )

    def trace_whole(self, settings: TraceSettings, progress: bool) -> Curves:
        pixels = self.load()
        try:
            field = FieldMaker(self.recipe, self.device)(pixels, progress)
            return find_centrelines(
                field,
                settings,
                image=pixels,
                signal=self.recipe.levels.bright,
                device=self.device,
                progress=progress,
            )
        except InputError as error:
            raise InputError(f"{self.volume.name}: {error}") from None

    def trace_in_blocks(
        self,
        settings: TraceSettings,
        size: int,
        client: Any,
        work_dir: PathLike | None,
        progress: bool,
    ) -> Curves:
        self.steady()
        grid, folder, done = BlockGrid(self.image, size, self.volume.name), None, {}
        if work_dir is None:
            self.calibrate()
        else:
            folder = WorkFolder(work_dir)
            done = self._resume(folder, grid, settings)
        job = self.job(settings)
        blocks = trace_blocks(grid, job, client=client, folder=folder, done=done, progress=progress)
        return fuse_blocks(blocks, size)

    def _resume(
        self, folder: WorkFolder, grid: BlockGrid, settings: TraceSettings
    ) -> dict[Any, Any]:
        """The blocks that are finished already, if the folder belongs to this very work."""
        field = self.recipe.record()
        identity = {
            "input shape": self.volume.shape,
            "input type": str(self.image.dtype),
            "channel": self.channel,
            "block size": grid.size,
            "field": field["method"],
            "checkpoint": field.get("checkpoint_sha256"),
            "voxel flatness": field["flatness"] if field["method"] in ("ridge", "mask") else None,
            **settings.as_dict(),
        }
        earlier, stamp = folder.earlier_run(identity), file_stamp(self.volume.source)
        done = dict(folder.finished()) if earlier else {}
        if earlier and done:
            # An unchanged file needs only a glance, to tell another scene or time from this one.
            trusted = stamp is not None and stamp == earlier["stamp"]
            busiest = sorted(done.items(), key=lambda item: -len(item[1].curves))
            check_unchanged(grid, busiest[:2] if trusted else busiest, folder)
            self.recipe = restored_recipe(self.recipe, earlier["field"])
        else:
            self.calibrate()
        folder.begin(identity, stamp=stamp, **self.provenance(settings))
        return done
