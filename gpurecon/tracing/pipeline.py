"""PointTree in one call: `trace`, and `trace_field` for a distance field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gpurecon.assembly.pipeline import score_joins, solve_trees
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
from gpurecon.tracing.blocks.source import TracedBlocks
from gpurecon.tracing.follow.from_seeds import check_max_blocks, follow_seeds
from gpurecon.tracing.plan import choose_block_size
from gpurecon.tracing.settings import TraceSettings
from gpurecon.tracing.trees import GivenPoints, as_result, assembly_inputs
from gpurecon.tracing.voxels import plan_blocks, trace_in_blocks, trace_in_one_piece

__all__ = ["trace", "trace_field"]


def trace(
    image: Any,
    *,
    input: str = "image",
    field: str | None = None,
    checkpoint: PathLike | None = None,
    network: CustomNetwork | Function | None = None,
    somas: Any = None,
    seeds: Any = None,
    settings: TraceSettings | PathLike | None = None,
    channel: int | None = None,
    polarity: str = "auto",
    scale: float | Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    block_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    work_dir: PathLike | None = None,
    max_blocks: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Forest:
    """Trace the neurons in a stack or a plane by PointTree, each as its own tree.

    Parameters
    ----------
    image
        A file, a `Volume`, or a (y, x), (z, y, x) or (c, z, y, x) array or tensor, which may be a
        batch of one. An xarray or a MetaTensor brings its voxel size and origin.
    input
        What it holds: ``"image"``, a distance ``"field"``, or a ``"mask"``.
    field, checkpoint
        What makes an image's field: the ``"network"`` (by default the shipped one) or the
        ``"ridge"`` filter.
    network
        Your own network in their place: a torch module or any callable from a (1, 1, z, y, x)
        tensor to a field of that shape. `CustomNetwork` sets its margin and normalisation.
    somas
        The somas, in place of those that it finds: a CSV file or a data frame of points, or rows of
        z, y, x in voxels. Of points with the same ``neuron``, in a column of that name or a fourth
        one, the first is the soma and the others lie on its neurites.
    seeds
        Points in the same forms, each a soma or the place on a neurite where a neuron is to start.
        Only those neurons are returned, in the order of their numbers. Seeds with the same
        ``neuron`` share a tree. In blocks, only the blocks that the neurons enter are read.
    max_blocks
        With ``seeds``, the most blocks to visit for one neuron. By default, as many as lie along a
        million voxels. ``provenance["following"]["stops"]`` says where the search stopped and why.
    polarity
        ``"bright"`` neurites on a dark ground, ``"dark"`` ones on a bright ground, or ``"auto"``.
    scale
        How many of the image's voxels make one working voxel: one factor for the plane, or
        (z, y, x). By default it is estimated from the thin neurites. 1 keeps the image's grid.
    settings
        A `TraceSettings`, a preset's name, or a TOML file.
    voxel_size, units
        (z, y, x) in µm, in place of the volume's own. The result is in µm if the size is known and
        in voxels if not, unless ``units`` says otherwise.
    block_size, workers, client, work_dir
        Any of them, or a volume of over 640³ voxels, makes it go block by block: on ``workers``
        local processes, on a Dask ``client`` (or a scheduler's address), or else in this process.
        Finished blocks are kept in ``work_dir``, and a second call resumes from them.
    channel, device, seed, progress
        As for every method: the channel of several, ``"auto"`` or a torch device, the seed of any
        random draws (tracing makes none), and whether to show a progress bar.

    Returns
    -------
    A `Forest`. A tree with a soma is rooted there, with SWC type 1. All other cable is axon (2),
    basal (3) or apical dendrite (4), as the type model judges. ``provenance["field"]`` holds the
    scale and the polarity. `Forest.tree_table` says how sure each tree is.

    References
    ----------
    Cai et al. 2025, eLife 13:RP102840, doi:10.7554/eLife.102840.3.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.zeros((24, 24, 64), np.uint8)
    >>> image[11:14, 11:14, :] = 200
    >>> len(trace(image, field="ridge").roots)
    1
    """
    # Check all that the user gave, before any work.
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
    devices = Devices.choose(device, options.device_hint(volume), client)
    settings = load_settings(TraceSettings, settings)
    units = volume.output_units(units)
    given = GivenPoints.read(somas, seeds, volume)
    is_seeded = given.seeds is not None
    check_max_blocks(max_blocks, is_seeded)
    block_size = choose_block_size(
        volume, block_size, workers, client, work_dir, max_blocks, is_seeded=is_seeded
    )

    with dask_client(workers, client) as cluster:  # None, unless the user asked for one
        # Measure the plan, and find the centrelines and the marks of somas.
        traced: BlockResult | TracedBlocks
        if block_size is None:
            plan, traced = trace_in_one_piece(volume, options, settings, devices, progress)
        else:
            run = plan_blocks(volume, options, settings, block_size, work_dir, devices, given.seeds)
            plan = run.plan
            if is_seeded:  # which blocks are needed depends on the joins, so the stages alternate
                forest, search = follow_seeds(run, given, max_blocks, devices, cluster, progress)
                return as_result(forest, plan, volume, units, devices, given, seed, search)
            traced = trace_in_blocks(run, devices, cluster, progress)
        # Make the somas, and score every way in which the centrelines may join.
        centrelines, frame = assembly_inputs(traced, plan, volume, given, devices, cluster)
        scored = score_joins(centrelines, frame, settings, cluster, progress)
    del traced, centrelines  # those of a whole brain take gigabytes

    # Choose the roots and the joins.
    forest = solve_trees(scored, frame, settings)
    del scored
    return as_result(forest, plan, volume, units, devices, given, seed)


def trace_field(field: Any, **options: Any) -> Forest:
    """Trace a (z, y, x) distance field in [0, 1]. Takes the options of `trace`.

    Parameters
    ----------
    field
        An array, a `Volume` or a file.
    **options
        As for `trace`.

    Returns
    -------
    A `Forest`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.

    Examples
    --------
    >>> from gpurecon import render_field
    >>> line = Forest([[8, 8, 0], [8, 8, 39]], [-1, 0])
    >>> len(trace_field(render_field(line, (16, 16, 40))).roots)
    1
    """
    return trace(field, input="field", **options)
