"""Following the user's seeds through a volume that is traced in blocks."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from gpurecon.errors import SettingsError
from gpurecon.runtime.workers import Devices
from gpurecon.structures.forest import Forest
from gpurecon.tracing.follow.search import Search
from gpurecon.tracing.follow.stops import LIMIT
from gpurecon.tracing.trees import GivenPoints
from gpurecon.tracing.voxels import PlannedRun

logger = logging.getLogger(__name__)

# By default a neuron may have the blocks of so long a straight line. At 1 µm a voxel that is 1 m,
# over twice the longest axon of a mouse.
_LONGEST_NEURON_VOX = 1_000_000


def check_max_blocks(max_blocks: int | None, is_following: bool) -> None:
    """Refuse a limit that is none, or that would have no effect."""
    if max_blocks is not None and not is_following:
        raise SettingsError("`max_blocks` limits the search from `seeds`; give those too")
    if max_blocks is not None and max_blocks < 1:
        raise SettingsError(f"`max_blocks` must be at least 1, not {max_blocks}")


def follow_seeds(
    planned: PlannedRun,
    given: GivenPoints,
    max_blocks: int | None,
    devices: Devices,
    client: Any,
    progress: bool,
) -> tuple[Forest, dict[str, Any]]:
    """Return the seeds' neurons in working voxels, and the search's record for the provenance."""
    volume, plan = planned.run.volume, planned.plan
    max_blocks = max_blocks or max(_LONGEST_NEURON_VOX // planned.run.size, 1)
    with planned.started(devices, client) as trace_blocks:
        if saved := len(trace_blocks.active.saved):
            logger.info("resuming: %d blocks are finished", saved)
        search = Search(volume, plan, given, trace_blocks, max_blocks, devices, client)
        return run_search(search, progress)


def run_search(search: Search, progress: bool) -> tuple[Forest, dict[str, Any]]:
    """Run a search, warn of each neuron that met its limit, and return the trees and the record."""
    forest, stops = search.run(progress)
    limited = np.unique(stops.neuron[stops.reason == LIMIT], return_counts=True)
    for number, count in zip(*limited, strict=True):
        logger.warning(
            "%s: neuron %s has reached its limit of %s blocks, and is still open at %s places; "
            "look for a wrong join, or raise `max_blocks`",
            search.volume.name,
            number,
            search.max_blocks,
            count,
        )
    return forest, {
        "blocks": len(search.visited),
        "max_blocks": search.max_blocks,
        "stops": stops.record(search.plan.resampling(search.volume)),
    }
