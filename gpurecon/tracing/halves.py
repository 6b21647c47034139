"""`gpurecon.trace` in two calls, so that joining can be tried again without reading the image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from gpurecon.assembly.pipeline import score_joins, solve_trees
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.errors import InputError, SettingsError
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.options import FieldOptions
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume
from gpurecon.network.custom import CustomNetwork, Function
from gpurecon.runtime.cluster import dask_client
from gpurecon.runtime.devices import Device
from gpurecon.runtime.workers import Devices
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume
from gpurecon.tracing.blocks.source import TracedBlocks
from gpurecon.tracing.plan import TracePlan, choose_block_size
from gpurecon.tracing.settings import TraceSettings
from gpurecon.tracing.trees import GivenPoints, as_result, assembly_inputs
from gpurecon.tracing.voxels import plan_blocks, trace_in_blocks, trace_in_one_piece


@dataclass(frozen=True, repr=False)
class Neurites:
    """The centrelines, radii and soma marks of an image, from `find_neurites`.

    Give it to `join_neurites`, as often as you like. What it holds is not public.
    """

    _volume: Volume
    _plan: TracePlan
    _traced: BlockResult | TracedBlocks
    _devices: Devices

    def __repr__(self) -> str:
        return f"Neurites of {self._volume.name}"


def find_neurites(
    image: Any,
    *,
    input: str = "image",
    field: str | None = None,
    checkpoint: PathLike | None = None,
    network: CustomNetwork | Function | None = None,
    settings: TraceSettings | PathLike | None = None,
    channel: int | None = None,
    polarity: str = "auto",
    scale: float | Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    device: Device = "auto",
    block_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    work_dir: PathLike | None = None,
    progress: bool = False,
) -> Neurites:
    """Do the first half of `gpurecon.trace`: all that needs the image's voxels.

    Parameters
    ----------
    image, input, field, checkpoint, network, settings, channel, polarity, scale, voxel_size
        As for `gpurecon.trace`.
    device, block_size, workers, client, work_dir, progress
        Likewise.

    Returns
    -------
    `Neurites`, for `join_neurites`.
    """
    volume = open_volume(image, voxel_size)
    options = FieldOptions.checked(
        volume,
        input=input,
        field=field,
        checkpoint=checkpoint,
        network=network,
        channel=channel,
        polarity=polarity,
        scale=scale,
    )
    settings = load_settings(TraceSettings, settings)
    block_size = choose_block_size(volume, block_size, workers, client, work_dir)
    devices = Devices.choose(device, options.device_hint(volume), client)
    if block_size is None:
        whole = trace_in_one_piece(volume, options, settings, devices, progress)
        return Neurites(volume, *whole, devices)
    with dask_client(workers, client) as cluster:
        planned = plan_blocks(volume, options, settings, block_size, work_dir, devices)
        blocks = trace_in_blocks(planned, devices, cluster, progress)
    return Neurites(volume, planned.plan, blocks, devices)


def join_neurites(
    neurites: Neurites,
    *,
    somas: Any = None,
    seeds: Any = None,
    settings: TraceSettings | PathLike | None = None,
    units: Units | None = None,
    workers: int | None = None,
    client: Any = None,
    seed: int = 0,
    progress: bool = False,
) -> Forest:
    """Do the second half of `gpurecon.trace`: join the centrelines into trees.

    Parameters
    ----------
    neurites
        From `find_neurites`.
    settings
        In place of those given to `find_neurites`. Only the settings of joining may differ:
        ``costs``, ``gap_vox``, ``merge_vox``, ``flow_weight``, ``faint_share``, ``min_branch_vox``
        and ``min_tree_vox``.
    somas, seeds, units, workers, client, seed, progress
        As for `gpurecon.trace`. Workers are used only for very much cable.

    Returns
    -------
    The `Forest` that `gpurecon.trace` gives with the same options.
    """
    if not isinstance(neurites, Neurites):
        raise InputError(f"expected what find_neurites gives, not a {type(neurites).__name__}")
    volume, plan, devices = neurites._volume, neurites._plan, neurites._devices
    if settings is not None:
        plan = _with_joining_settings(plan, load_settings(TraceSettings, settings))
    units = volume.output_units(units)
    given = GivenPoints.read(somas, seeds, volume)

    with dask_client(workers, client) as cluster:
        centrelines, frame = assembly_inputs(
            neurites._traced, plan, volume, given, devices, cluster
        )
        scored = score_joins(centrelines, frame, plan.settings, cluster, progress)
    forest = solve_trees(scored, frame, plan.settings)
    return as_result(forest, plan, volume, units, devices, given, seed)


def _with_joining_settings(plan: TracePlan, settings: TraceSettings) -> TracePlan:
    """Put new settings into a plan, and refuse a change to any that has had its effect already."""
    of_joining = {setting.name for setting in fields(AssemblySettings)}
    before = plan.settings.as_dict()
    for name, value in settings.as_dict().items():
        if name not in of_joining and value != before[name]:
            raise SettingsError(
                f"the centrelines were found with {name} = {before[name]}, not {value}; "
                "give that setting to find_neurites"
            )
    return replace(plan, settings=settings)
