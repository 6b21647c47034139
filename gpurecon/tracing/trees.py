"""The second half of tracing, around the assembly: what goes into it, and what the user gets."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model.join_model import join_model_for
from gpurecon.assembly.regions.sources import Centrelines, CentrelineSource
from gpurecon.errors import InputError
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.frames import in_image_voxels, make_frame
from gpurecon.graphs.traversal import child_counts
from gpurecon.io.points import Markers, read_points
from gpurecon.io.tracings.standardise import with_stems_of_two_nodes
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


@dataclass(frozen=True)
class GivenPoints:
    """The user's ``somas`` and ``seeds``, each None if there are none."""

    somas: Markers | None = None
    seeds: Markers | None = None

    @classmethod
    def read(cls, somas: Any, seeds: Any, volume: Volume) -> GivenPoints:
        """Read `gpurecon.trace`'s keywords, as points in the image's voxels."""
        given = cls(
            None if somas is None else read_points(somas, volume, "somas"),
            None if seeds is None else read_points(seeds, volume, "seeds"),
        )
        if given.seeds is not None and not len(given.seeds.points):
            raise InputError("`seeds` holds no point; give one for each neuron that you want")
        return given

    def in_working_voxels(self, plan: TracePlan, volume: Volume) -> GivenPoints:
        to_working = plan.resampling(volume).to_working

        def converted(markers: Markers | None) -> Markers | None:
            return markers and replace(markers, points=to_working(markers.points - plan.corner))

        return GivenPoints(converted(self.somas), converted(self.seeds))

    def record(self) -> dict[str, Any]:
        """Return the points and their neurons as plain values, for the provenance."""
        record: dict[str, Any] = {"somas": None}
        for name, markers in (("soma", self.somas), ("seed", self.seeds)):
            if markers is not None:
                record[f"{name}s"] = markers.points.tolist()
                record[f"{name}_neurons"] = markers.neuron.tolist()
        return record


def assembly_inputs(
    traced: BlockResult | TracedBlocks,
    plan: TracePlan,
    volume: Volume,
    given: GivenPoints,
    devices: Devices,
    client: Any,
) -> tuple[CentrelineSource, Frame]:
    """Return the centrelines, and their frame with the somas and the join model."""
    resampling = plan.resampling(volume)
    given = given.in_working_voxels(plan, volume)
    model = None
    if plan.settings.costs == "learned":
        device = devices.here if client is None else CPU  # the model is sent to the workers
        model = join_model_for(plan.field.checkpoint, device, volume.is_plane)
    results = traced if isinstance(traced, BlockResult) else traced.results.values()
    frame = make_frame(results, plan.field, resampling.shape, model, given.somas, given.seeds)
    if isinstance(traced, BlockResult):
        return Centrelines(traced.curves, traced.trails), frame
    return traced, frame


def as_result(
    forest: Forest,
    plan: TracePlan,
    volume: Volume,
    units: Units,
    devices: Devices,
    given: GivenPoints,
    seed: int,
    following: dict[str, Any] | None = None,
) -> Forest:
    """Convert the trees from working voxels to ``units``, and attach the image and the record.

    ``following`` is the record of a search from seeds. A tracing without cable gets a warning, and
    so does a seed without any.
    """
    if not forest.cable_length:
        logger.warning(
            "%s: no neurite was found; %s", volume.name, _WHAT_TO_CHECK[plan.field.method]
        )
    elif given.seeds is not None and forest.neuron is not None:
        for number in forest.neuron[(forest.parent < 0) & (child_counts(forest.parent) == 0)]:
            logger.warning("%s: no neurite was found at the seed of neuron %s", volume.name, number)
    record = plan.record(volume, devices, **given.record(), seed=seed)
    if following is not None:
        record["following"] = following
    forest = in_image_voxels(with_stems_of_two_nodes(forest), plan.resampling(volume))
    forest = replace(
        forest,
        points=forest.points + plan.corner,
        voxel_size=volume.full_voxel_size,
        origin=volume.origin,
        volume=volume,
        provenance=record,
    )
    return forest.in_units(units)
