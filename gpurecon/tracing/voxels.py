"""The first half of tracing: from a volume to its plan, centrelines and soma marks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from gpurecon.blocks.run import BlockRun, shipped_checkpoint_begun_with
from gpurecon.blocks.work_folder import WorkFolder
from gpurecon.errors import InputError
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.calibration import plan_field, read_channel
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.options import FieldOptions
from gpurecon.io.atomic import PathLike
from gpurecon.runtime.workers import Devices
from gpurecon.structures.volume import Volume
from gpurecon.tracing.blocks.job import TraceBlock, block_margin
from gpurecon.tracing.blocks.source import TracedBlocks
from gpurecon.tracing.blocks.storage import (
    FOLDER_FORMAT,
    folder_choices,
    result_from_arrays,
    saved_field_plan,
)
from gpurecon.tracing.centrelines.pipeline import trace_maps
from gpurecon.tracing.plan import TracePlan
from gpurecon.tracing.settings import TraceSettings


def trace_in_one_piece(
    volume: Volume, options: FieldOptions, settings: TraceSettings, devices: Devices, progress: bool
) -> tuple[TracePlan, BlockResult]:
    """Load the image, measure its plan, make its maps, and find the centrelines in those."""
    device = devices.here
    with naming_the_input(volume):
        channel = read_channel(volume, options, in_memory=True)
        field_plan, pixels = plan_field(channel, volume, options, device, in_memory=True)
        del channel  # the working image takes its place in memory
        maps = FieldMaker(field_plan, device)(pixels, progress)
        result = trace_maps(maps, pixels, field_plan, settings, device, progress)
    return TracePlan(options.channel or 0, field_plan, settings, block_size=None), result


def trace_in_blocks(
    volume: Volume,
    options: FieldOptions,
    settings: TraceSettings,
    block_size: int,
    work_dir: PathLike | None,
    devices: Devices,
    client: Any,
    progress: bool,
) -> tuple[TracePlan, TracedBlocks]:
    """Do the same block by block, with the plan and the finished blocks of ``work_dir`` if any."""
    folder = None if work_dir is None else WorkFolder(work_dir, FOLDER_FORMAT)
    if options.is_default_network and (checkpoint := shipped_checkpoint_begun_with(folder)):
        options = replace(options, checkpoint=str(checkpoint))
    channel = read_channel(volume, options, in_memory=False)
    choices = folder_choices(volume, channel.dtype, options, settings)
    run = BlockRun.open(volume, block_size, folder, choices)

    field_plan = saved_field_plan(run, options)
    if field_plan is None:
        with naming_the_input(volume):
            field_plan, working = plan_field(
                channel, volume, options, devices.here, in_memory=False
            )
    else:
        working = field_plan.working_image(channel)
    plan = TracePlan(options.channel or 0, field_plan, settings, block_size)

    job = TraceBlock(plan, block_margin(volume))
    record = plan.record(volume, devices)
    results = {}
    for index, arrays in run.results(job, working, record, devices, client, progress=progress):
        if result := result_from_arrays(arrays):  # most blocks of a brain are empty
            results[index] = result
    return plan, TracedBlocks(dict(sorted(results.items())), block_size)


@contextmanager
def naming_the_input(volume: Volume) -> Iterator[None]:
    """Put the volume's name before the message of an `InputError` from a step that lacks it."""
    try:
        yield
    except InputError as error:
        prefix = f"{volume.name}: "
        raise InputError(prefix + str(error).removeprefix(prefix)) from None
