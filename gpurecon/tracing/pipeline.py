"""PointTree in one call: `trace`, `trace_field` and `predict`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.blocks.grid import BlockGrid, checked_block_size
from gpurecon.blocks.run import BlockRun
from gpurecon.fields.findings import Findings
from gpurecon.fields.maker import MARGIN_VOX, PLANE_MARGIN_VOX, PLANE_TILE_VOX, FieldMaker
from gpurecon.io.atomic import PathLike, check_outputs
from gpurecon.io.config import load_settings
from gpurecon.io.image_output import check_image_name, image_writer
from gpurecon.io.images import open_volume
from gpurecon.io.points import read_points
from gpurecon.runtime.cluster import dask_client
from gpurecon.runtime.devices import Device
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume
from gpurecon.tracing.blocks.assembly import assemble_blocks
from gpurecon.tracing.blocks.grid import PredictBlock
from gpurecon.tracing.run import FieldOptions, Run
from gpurecon.tracing.settings import TraceSettings

__all__ = ["predict", "predict_to_file", "trace", "trace_field"]

BLOCK_VOX = 256  # as large as the network's tile


def trace(
    image: Any,
    *,
    input: str = "image",
    field: str | None = None,
    checkpoint: PathLike | None = None,
    somas: Any = None,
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
    seed: int = 0,
    progress: bool = False,
) -> Forest:
    """Trace the neurons in a stack or a plane by PointTree, each as its own tree.

    Parameters
    ----------
    image
        A file, a `Volume`, or a (y, x), (z, y, x) or (c, z, y, x) array or tensor.
    input
        What it holds: ``"image"``, a distance ``"field"``, or a ``"mask"``.
    field, checkpoint
        What makes an image's field: the ``"network"`` (by default the shipped one) or the
        ``"ridge"`` filter.
    somas
        The somas, in place of those that it finds: a CSV file or a data frame of points, or rows of
        z, y, x in voxels.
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
    A `Forest`. A tree with a soma is rooted there, with SWC type 1, and its neurites have type 3
    unless one is plainly the axon. All other cable has type 2. ``provenance["field"]`` holds the
    scale and the polarity.

    References
    ----------
    Cai et al. 2025, eLife 13:RP102840, doi:10.7554/eLife.102840.3.

    Examples
    --------
    >>> image = np.zeros((24, 24, 64), np.uint8)
    >>> image[11:14, 11:14, :] = 200
    >>> len(trace(image, field="ridge").roots)
    1
    """
    volume = open_volume(image, voxel_size)
    options = FieldOptions(input, field, checkpoint, channel, polarity, scale)
    run = Run.prepare(volume, options, device, client)
    settings = load_settings(TraceSettings, settings)
    units = volume.output_units(units)
    points = None if somas is None else read_points(somas, volume, "somas").points
    if run.is_large or any(o is not None for o in (block_size, workers, client, work_dir)):
        block_size = checked_block_size(block_size, _usual_block(volume))
        with dask_client(workers, client) as connected:
            blocks = run.trace_in_blocks(settings, block_size, connected, work_dir, progress)
            frame = run.frame(Findings.for_somas(blocks.values()), points, connected)
            forest = assemble_blocks(blocks, block_size, frame, settings, connected, progress)
    else:
        findings = run.trace_whole(settings, progress)
        forest = assemble_trees(findings.curves, run.frame(findings, points), settings)
    grid, given = run.resampling, None if points is None else points.tolist()
    forest = replace(
        forest,
        points=grid.to_source(forest.points),
        radii=forest.radii * np.sqrt(grid.factors[1:].prod()),
        voxel_size=volume.full_voxel_size,
        origin=volume.origin,
        volume=volume,
        provenance=run.provenance(settings, block_size=block_size, somas=given, seed=seed),
    )
    return forest.in_units(units)


def _usual_block(volume: Volume) -> int:
    return PLANE_TILE_VOX if volume.is_plane else BLOCK_VOX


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


def predict(
    image: Any,
    *,
    field: str | None = None,
    checkpoint: PathLike | None = None,
    channel: int | None = None,
    polarity: str = "auto",
    scale: float | Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    device: Device = "auto",
    skip_empty: bool = True,
    progress: bool = False,
) -> np.ndarray:
    """The (z, y, x) float32 distance field of an image, in memory. The options are `trace`'s.

    It is made at the working scale, and interpolated to the image's grid. With ``skip_empty``,
    tiles of plain noise are left at 0 without running the network.

    Parameters
    ----------
    image, field, checkpoint, channel, polarity, scale, voxel_size, device, progress
        As for `trace`.
    skip_empty
        Whether to leave out tiles of plain noise.

    Returns
    -------
    An array of the image's shape, in 0 to 1.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    options = FieldOptions("image", field, checkpoint, channel, polarity, scale)
    run = Run.prepare(open_volume(image, voxel_size), options, device)
    pixels = run.load()
    maker = FieldMaker(run.recipe, run.devices.here, "tiles" if skip_empty else "nothing")
    maps = maker(pixels, progress)
    return np.asarray(run.resampling.back(maps.field))


def predict_to_file(
    image: Any,
    path: PathLike,
    *,
    field: str | None = None,
    checkpoint: PathLike | None = None,
    channel: int | None = None,
    polarity: str = "auto",
    scale: float | Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    device: Device = "auto",
    block_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> None:
    """Write the field of an image of any size as ``.tif`` or ``.zarr``, block by block.

    Parameters
    ----------
    path
        A name that ends in ``.tif`` or ``.zarr``.
    image, field, checkpoint, channel, polarity, scale, voxel_size, device
        As for `trace`.
    block_size, workers, client, progress
        Likewise.
    """
    volume = open_volume(image, voxel_size)
    check_image_name(path)
    check_outputs([path], [volume.source, checkpoint])
    options = FieldOptions("image", field, checkpoint, channel, polarity, scale)
    run = Run.prepare(volume, options, device, client)
    block_size = checked_block_size(block_size, _usual_block(volume))
    working = run.calibrate() if run.is_large else run.load()
    margin = PLANE_MARGIN_VOX if volume.is_plane else MARGIN_VOX
    grid, shape = BlockGrid(working, block_size, margin), (1, *volume.shape)
    blocks, job = BlockRun.open(volume, block_size, None, {}), PredictBlock(run.recipe, margin)
    with (
        dask_client(workers, client) as connected,
        image_writer(
            path, shape, np.dtype("float32"), volume.voxel_size, run.provenance(), volume.origin
        ) as write,
    ):
        for index, arrays in blocks.results(
            job, working, {}, run.devices, connected, progress=progress
        ):
            if (part := arrays.get("field")) is not None:
                tile = grid.tile(index)
                box, values = run.resampling.back.part(part, tile.outer, tile.core)
                write((slice(0, 1), *box), values[None])
