"""Tracing onward from a point, beside what a tracing already has."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.features.nodes import TOUCH_VOX
from gpurecon.errors import InputError
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.options import IMAGE_METHODS, FieldOptions
from gpurecon.fields.plan import FieldPlan
from gpurecon.io.images import open_volume
from gpurecon.io.points import read_points
from gpurecon.network.custom import CustomNetwork, Function
from gpurecon.runtime.devices import Device
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume
from gpurecon.tracing.follow.from_seeds import check_max_blocks, run_search
from gpurecon.tracing.follow.search import Search
from gpurecon.tracing.plan import default_block_size
from gpurecon.tracing.settings import TraceSettings
from gpurecon.tracing.trees import GivenPoints, as_result
from gpurecon.tracing.voxels import plan_blocks

logger = logging.getLogger(__name__)


def trace_onward(
    forest: Forest,
    image: Any,
    point: Sequence[float],
    *,
    max_blocks: int = 200,
    network: CustomNetwork | Function | None = None,
    device: Device = "auto",
    progress: bool = False,
) -> Forest:
    """Follow the neurite at a point, as far as ``forest`` does not have it already.

    Only the blocks that the neurite enters are read. If `gpurecon.trace` made ``forest``, its
    channel, network, scale, grey levels and settings are used again.

    Parameters
    ----------
    forest
        A `Forest`, which is left as it is. Its cable is not traced again, so the new tree can
        cross it but does not run along it.
    image
        The file, `Volume` or array that it belongs to.
    point
        As z, y, x in the forest's units: a tip of the forest, or on a neurite that it lacks.
    max_blocks
        The most blocks to visit.
    network
        Your own network. A tracing does not hold the one that made it, so give that again.
    device, progress
        As for `gpurecon.trace`.

    Returns
    -------
    A `Forest` of one tree in the same units, rooted at ``point``. It has only that node if no
    further neurite is there. ``provenance["following"]["stops"]`` says where it may go on.
    """
    check_max_blocks(max_blocks, is_following=True)
    volume = open_volume(image, forest.voxel_size)
    units = volume.output_units(forest.units or "voxel")
    origin = forest.origin or volume.origin
    start = Forest(np.array([point]), np.array([-1]))
    known, start = (
        replace(trees, units=units, origin=origin).in_units("voxel", volume.full_voxel_size)
        for trees in (forest, start)
    )
    seeds = replace(read_points(start.points, volume, "point"), somas=np.zeros(0, np.int64))
    given = GivenPoints(seeds=seeds)

    options, settings, field_plan = _choices_of(forest, volume, network)
    devices = Devices.choose(device, options.device_hint(volume))
    size = default_block_size(volume, is_seeded=True)
    planned = plan_blocks(volume, options, settings, size, None, devices, seeds, field_plan)
    working = planned.plan.resampling(volume).to_working(known.points)
    known_cable = KDTree(replace(known, points=working).sample_cable(1)[0])

    with planned.started(devices, None) as trace_blocks:

        def trace_new_cable(indices: Sequence[BlockIndex]) -> Iterator[tuple[BlockIndex, Any]]:
            return ((index, _without(known_cable, found)) for index, found in trace_blocks(indices))

        search = Search(volume, planned.plan, given, trace_new_cable, max_blocks, devices)
        tree, record = run_search(search, progress)
    volume = replace(volume, origin=origin)
    return as_result(tree, planned.plan, volume, units, devices, given, 0, record)


def _choices_of(
    forest: Forest, volume: Volume, network: CustomNetwork | Function | None
) -> tuple[FieldOptions, TraceSettings, FieldPlan | None]:
    """Return what a tracing of ours was made with, or else the defaults and no plan.

    With the user's ``network``, or if padding was cut off, the plan is measured anew, at the
    tracing's scale and polarity.
    """
    record = forest.provenance
    if "field" not in record:
        options = FieldOptions.checked(volume, network=network, channel=record.get("channel"))
        return options, TraceSettings(), None
    try:
        settings = TraceSettings.from_mapping(record["settings"])
        if network is not None:
            kept = {key: record["field"][key] for key in {"scale", "polarity"} & {*record["field"]}}
            channel = record.get("channel")
            options = FieldOptions.checked(volume, network=network, channel=channel, **kept)
            return options, settings, None
        if "network" in record["field"]:
            logger.warning("the tracing is by your own `network`; the shipped one goes on with it")
        method, checkpoint = record["field"]["method"], record["field"].get("checkpoint")
        options = FieldOptions.checked(
            volume,
            input="image" if method in IMAGE_METHODS else method,
            field=method if method in IMAGE_METHODS else None,
            checkpoint=None if checkpoint == "shipped" else checkpoint,
            channel=record.get("channel"),
        )
        if "traced_box" in record:  # its plan holds only for the part within the padding
            field = record["field"]
            return (
                replace(options, scale=field["scale"], polarity=field["polarity"]),
                settings,
                None,
            )
        return options, settings, FieldPlan.from_record(record["field"], options, volume)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError("the tracing's header is damaged; trace the image again") from error


def _without(known_cable: KDTree, result: BlockResult) -> BlockResult:
    """Turn the centrelines along known cable into trails, which only help to bridge crossings."""
    curves = result.curves
    is_known = np.isfinite(known_cable.query(curves.points, distance_upper_bound=TOUCH_VOX)[0])
    trails = Curves.join([result.trails, curves.keep(is_known)])
    return replace(result, curves=curves.keep(~is_known).without_single_nodes(), trails=trails)
