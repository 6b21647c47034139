"""The first half of tracing: from a volume to its plan, centrelines and soma marks."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from gpurecon.blocks.run import ActiveRun, BlockRun, shipped_checkpoint_begun_with
from gpurecon.blocks.work_folder import WorkFolder
from gpurecon.errors import InputError
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.calibration import plan_field, read_channel, read_without_padding
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.options import FieldOptions
from gpurecon.fields.plan import FieldPlan
from gpurecon.io.atomic import PathLike
from gpurecon.io.points import Markers
from gpurecon.runtime.transfers import kept_on_device
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex, Occupancy, grid_shape
from gpurecon.structures.volume import LazyArray, Volume
from gpurecon.tracing.blocks.job import TraceBlock, block_margin
from gpurecon.tracing.blocks.source import TracedBlocks
from gpurecon.tracing.blocks.storage import (
    FOLDER_FORMAT,
    folder_choices,
    result_from_arrays,
    saved_field_plan,
)
from gpurecon.tracing.centrelines.pipeline import trace_maps
from gpurecon.tracing.plan import TracePlan, is_large
from gpurecon.tracing.settings import TraceSettings

logger = logging.getLogger(__name__)

_PREFETCHED_BLOCKS = 3  # beyond those that are being read; their chunks must fit into the cache
_SAMPLE_VOX = 128  # the side of the largest block that a plan samples
_SAMPLED_SEEDS = 8  # further ones would only delay the start


def trace_in_one_piece(
    volume: Volume, options: FieldOptions, settings: TraceSettings, devices: Devices, progress: bool
) -> tuple[TracePlan, BlockResult]:
    """Load the image, measure its plan, make its maps, and find the centrelines in those."""
    device = devices.here
    with naming_the_input(volume):
        channel, box = read_without_padding(volume, options)
        with kept_on_device(channel, device) as keep_instead:
            field_plan, pixels = plan_field(channel, volume, options, device, in_memory=True)
            del channel  # the working image takes its place in memory
            keep_instead(pixels)
            maps = FieldMaker(field_plan, device).for_tracing(pixels, progress)
            result = trace_maps(maps, pixels, field_plan, settings, device, progress)
    number = volume.channel_index(options.channel)
    return TracePlan(number, field_plan, settings, block_size=None, traced_box=box), result


@dataclass(frozen=True)
class PlannedRun:
    """A run over blocks with its plan, and the lazy working image that the plan gives."""

    run: BlockRun
    plan: TracePlan
    working_image: Any

    @contextmanager
    def started(self, devices: Devices, client: Any) -> Iterator[BlockTracer]:
        """Hold the work folder, and yield what traces any of the blocks."""
        volume = self.run.volume
        record = self.plan.record(volume, devices)
        with self.plan.field.for_workers(client) as field_plan:
            job = TraceBlock(replace(self.plan, field=field_plan), block_margin(volume, field_plan))
            with self.run.started(job, self.working_image, record) as active:
                yield BlockTracer(active, self.plan, devices, client)


@dataclass(frozen=True)
class BlockTracer:
    """Call it with some blocks' indices to get their results, in any order.

    They are taken from the work folder if it has them, and else traced and put there.
    """

    active: ActiveRun
    plan: TracePlan
    devices: Devices
    client: Any

    def __call__(
        self, indices: Sequence[BlockIndex], progress: bool = False
    ) -> Iterator[tuple[BlockIndex, BlockResult]]:
        # Workers fetch for themselves.
        to_fetch = [] if self.client else [i for i in indices if i not in self.active.saved]
        upcoming = iter(to_fetch)
        self._prefetch(islice(upcoming, _PREFETCHED_BLOCKS))
        for index, arrays in self.active.results(
            indices, self.devices, self.client, progress=progress
        ):
            if "checksum" not in arrays:  # so it was traced just now
                self._prefetch(islice(upcoming, 1))
            yield index, result_from_arrays(arrays)

    def _prefetch(self, indices: Iterable[BlockIndex]) -> None:
        """Begin to fetch the image's voxels for these blocks, if they are on a server."""
        volume = self.active.run.volume
        factors = self.plan.resampling(volume).factors
        for index in indices:
            spans = zip(self.active.grid.tile(index).outer, factors, strict=True)
            box = [slice(int(span.start * f), int(span.stop * f)) for span, f in spans]
            volume.prefetch(box, self.plan.channel)


def plan_blocks(
    volume: Volume,
    options: FieldOptions,
    settings: TraceSettings,
    block_size: int,
    work_dir: PathLike | None,
    devices: Devices,
    seeds: Markers | None = None,
    field_plan: FieldPlan | None = None,
) -> PlannedRun:
    """Take the field's plan as given or from ``work_dir``, or else measure it.

    A large volume with ``seeds`` is measured near those.
    """
    folder = None if work_dir is None else WorkFolder(work_dir, FOLDER_FORMAT)
    if options.is_default_network and (checkpoint := shipped_checkpoint_begun_with(folder)):
        options = replace(options, checkpoint=str(checkpoint))
    channel = read_channel(volume, options, in_memory=False)
    choices = folder_choices(volume, channel.dtype, options, settings)
    run = BlockRun.open(volume, block_size, folder, choices)

    field_plan = field_plan or saved_field_plan(run, options, devices.here)
    if field_plan is None:
        sampled = channel
        if seeds is not None and is_large(volume):
            logger.info("%s: measuring the image around the seeds", volume.name)
            sampled = _sampled_near(channel, seeds.points)
        with naming_the_input(volume):
            field_plan = plan_field(sampled, volume, options, devices.here, in_memory=False)[0]
    plan = TracePlan(volume.channel_index(options.channel), field_plan, settings, block_size)
    return PlannedRun(run, plan, field_plan.working_image(channel))


def trace_in_blocks(
    planned: PlannedRun, devices: Devices, client: Any, progress: bool
) -> TracedBlocks:
    """Find the centrelines of every block, or take them from the work folder."""
    with planned.started(devices, client) as trace_blocks:
        indices, saved = trace_blocks.active.grid.indices(), len(trace_blocks.active.saved)
        if saved:
            logger.info("resuming: %d of %d blocks are finished", saved, len(indices))
        # Most blocks of a brain are empty.
        results = {index: result for index, result in trace_blocks(indices, progress) if result}
    return TracedBlocks(dict(sorted(results.items())), planned.run.size)


def _sampled_near(channel: Any, points: np.ndarray) -> LazyArray:
    """Return the channel as if it were stored only near some points, so that samples fall there.

    Samples from all over a brain would hardly meet a neurite, and each would have to be fetched.
    """
    shape = tuple(channel.shape)
    nearest_corner = (points[:_SAMPLED_SEEDS] / _SAMPLE_VOX).round().astype(np.int64)
    cubes = (nearest_corner[:, None] - np.argwhere(np.ones((2, 2, 2)))).reshape(-1, 3)
    cubes = np.unique(cubes.clip(0, np.subtract(grid_shape(shape, _SAMPLE_VOX), 1)), axis=0)
    near = Occupancy((_SAMPLE_VOX,) * 3, cubes)
    return LazyArray(shape, channel.dtype, lambda box: np.asarray(channel[box]), lambda: near)


@contextmanager
def naming_the_input(volume: Volume) -> Iterator[None]:
    """Put the volume's name before the message of an `InputError` from a step that lacks it."""
    try:
        yield
    except InputError as error:
        prefix = f"{volume.name}: "
        raise InputError(prefix + str(error).removeprefix(prefix)) from None
