"""The second half of tracing, around the assembly: what goes into it, and what the user gets."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model.join_model import join_model_for
from gpurecon.assembly.regions.sources import Centrelines, CentrelineSource
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.frames import in_image_voxels, make_frame
from gpurecon.io.points import read_points
from gpurecon.runtime.devices import CPU
from gpurecon.runtime.workers import Devices
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume
from gpurecon.tracing.blocks.source import TracedBlocks
from gpurecon.tracing.plan import TracePlan

logger = logging.getLogger(__name__)

_WHAT_TO_CHECK = {
    "network": "check `channel`, `polarity` and `scale`",
    "ridge": "check `channel`, `polarity` and `scale`",
    "mask": "a mask must be 0 outside the neurites",
    "field": "a distance field must be near 1 on the centrelines",
}


def read_somas(somas: Any, volume: Volume) -> np.ndarray | None:
    """Return the user's somas as (k, 3) points in the image's voxels, or None if there are none."""
    return None if somas is None else read_points(somas, volume, "somas").points


def assembly_inputs(
    traced: BlockResult | TracedBlocks,
    plan: TracePlan,
    volume: Volume,
    somas: np.ndarray | None,
    devices: Devices,
    client: Any,
) -> tuple[CentrelineSource, Frame]:
    """Return the centrelines, and their frame with the somas and the join model."""
    resampling = plan.field.resampling(volume)
    given_somas = None if somas is None else resampling.to_working(somas)
    model = None
    if plan.settings.costs == "learned":
        device = devices.here if client is None else CPU  # the model is sent to the workers
        model = join_model_for(plan.field.checkpoint, device, volume.is_plane)
    if isinstance(traced, BlockResult):
        frame = make_frame(traced, plan.field, resampling.shape, model, given_somas)
        return Centrelines(traced.curves, traced.trails), frame
    frame = make_frame(traced.results.values(), plan.field, resampling.shape, model, given_somas)
    return traced, frame


def as_result(
    forest: Forest,
    plan: TracePlan,
    volume: Volume,
    units: Units,
    devices: Devices,
    somas: np.ndarray | None,
    seed: int,
) -> Forest:
    """Convert the trees from working voxels to ``units``, and attach the image and the record.

    A tracing without cable gets a warning.
    """
    if not forest.cable_length:
        logger.warning(
            "%s: no neurite was found; %s", volume.name, _WHAT_TO_CHECK[plan.field.method]
        )
    record = plan.record(
        volume, devices, somas=None if somas is None else somas.tolist(), seed=seed
    )
    forest = replace(
        in_image_voxels(forest, plan.field.resampling(volume)),
        voxel_size=volume.full_voxel_size,
        origin=volume.origin,
        volume=volume,
        provenance=record,
    )
    return forest.in_units(units)
