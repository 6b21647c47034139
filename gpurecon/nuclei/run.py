"""From the channels of a stack to the nuclei of all its blocks, from the start or resumed."""

from __future__ import annotations

import math
import uuid
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpurecon.blocks.run import BlockRun
from gpurecon.blocks.stored import is_large
from gpurecon.blocks.work_folder import FolderFormat, WorkFolder
from gpurecon.network.checkpoint import checkpoint_digest, checkpoint_record
from gpurecon.nuclei.blocks import STRIDE_VOX, FindNuclei, placed_network
from gpurecon.nuclei.channels import Channels
from gpurecon.nuclei.mosaic import Mosaic
from gpurecon.nuclei.padding import ImagedPart
from gpurecon.nuclei.plan import NucleiPlan, make_plan, working_grid, working_image
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.runtime.progress import progress_stage
from gpurecon.runtime.provenance import provenance
from gpurecon.runtime.workers import Devices
from gpurecon.structures.volume import LazyArray

BLOCK_VOX = 160  # with its margins, the network takes about 1 GB for one
PLANE_BLOCK_VOX = 1024  # takes less
FOLDER_FORMAT = FolderFormat(
    "gpurecon nuclei work folder", 1, ("origins", "sides", "centres", "bits", "masks")
)
# A resumed run may change these.
_SETTINGS_USED_AFTER_BLOCKS = ("neuronal_share", "vessel_share", "marker_share", "unresolved")


@dataclass(frozen=True)
class NucleiOptions:
    """The user's choices.

    ``checkpoint`` is None if no network is used. ``labels`` are the user's own, or None.
    """

    settings: NucleiSettings
    checkpoint: str | None
    labels: Any

    @property
    def finds_nuclei(self) -> bool:
        """Whether the blocks give nuclei, and not only the markers' masks."""
        return self.labels is None


def find_nuclei(
    channels: Channels,
    options: NucleiOptions,
    block_size: int,
    folder: WorkFolder | None,
    devices: Devices,
    client: Any,
    progress: bool,
) -> tuple[Mosaic, NucleiPlan]:
    """Make or restore the plan, and run every block. Without a ``folder`` they stay in memory."""
    part = ImagedPart.of(channels) if folder is None else None  # a folder's blocks span the image
    if part is not None:
        channels = part.cut_from(channels)
    side = STRIDE_VOX * math.ceil(block_size / STRIDE_VOX)
    run = BlockRun.open(channels.volume, side, folder, _choices(channels, options))
    run_name = uuid.uuid4().hex

    plan = run.saved_plan(partial(NucleiPlan.from_record, settings=options.settings))
    if plan is None:
        checkpoint = options.checkpoint
        network = placed_network(checkpoint, devices.here, run_name) if checkpoint else None
        with progress_stage("sizing the nuclei", progress and is_large(channels.volume)):
            plan, working = make_plan(
                channels, network, options.labels, options.settings, devices.here
            )
    else:
        working = working_image(channels, plan.search)
    if client is not None and not isinstance(channels.prepared[0], LazyArray):
        working = np.asarray(working)  # or each task would take the whole image along

    job = FindNuclei(plan.search, plan.markers, options.finds_nuclei, options.checkpoint, run_name)
    record = {**plan.record(), **nuclei_provenance(channels, options, devices)}
    results = run.results(job, working, record, devices, client, label="nuclei", progress=progress)
    blocks: Any
    with closing(results):  # which frees the folder at once, also after an interruption
        if folder is None:
            blocks = dict(results)
            indices = sorted(blocks)
        else:  # going through the results saves each block; the mosaic reads them from the folder
            blocks = folder
            indices = sorted(index for index, _ in results)
    grid = working_grid(channels, plan.search)
    mosaic = Mosaic.of(blocks, indices, grid, side, job.margin + 1)
    return replace(mosaic, part=part), plan


def nuclei_provenance(
    channels: Channels, options: NucleiOptions, devices: Devices, **details: Any
) -> dict[str, Any]:
    """Return the version, input, channels, network and settings of a run, with ``details``."""
    details = {**channels.roles, "polarity": channels.preparation.polarity, **details}
    details |= channels.volume.part_record()
    if channels.named_markers:
        details["marker_channels"] = dict(channels.named_markers)
    if options.checkpoint:
        details |= checkpoint_record(options.checkpoint)
    return provenance(channels.volume.source, devices, options.settings, **details)


def _choices(channels: Channels, options: NucleiOptions) -> dict[str, Any]:
    """Return what must stay the same for a work folder to be resumed."""
    settings, volume = options.settings.as_dict(), channels.volume
    return {
        "checkpoint": options.checkpoint and checkpoint_digest(options.checkpoint),
        "segmenting": options.finds_nuclei,
        "polarity": channels.preparation.polarity,
        **{
            role: volume.channel_index(channels.roles[role])
            for role in channels.raw
            if role in channels.roles
        },
        "marker channels": dict(channels.named_markers),
        "channels": list(channels.raw),
        **{name: settings[name] for name in settings if name not in _SETTINGS_USED_AFTER_BLOCKS},
    }
