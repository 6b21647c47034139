"""The distance field alone, without tracing it: `predict` and `predict_to_file`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from gpurecon.blocks.grid import BlockGrid, checked_block_size
from gpurecon.blocks.run import BlockRun
from gpurecon.blocks.tasks import Arrays
from gpurecon.errors import DeviceError
from gpurecon.fields.calibration import plan_field, read_channel
from gpurecon.fields.maker import MARGIN_VOX, PLANE_MARGIN_VOX, FieldMaker
from gpurecon.fields.options import FieldOptions
from gpurecon.fields.plan import FieldPlan
from gpurecon.imaging.scale import Resampling
from gpurecon.imaging.tiling import is_constant
from gpurecon.io.atomic import PathLike, check_outputs
from gpurecon.io.image_output import check_image_name, image_writer
from gpurecon.io.images import open_volume
from gpurecon.network.custom import CustomNetwork, Function
from gpurecon.runtime.cluster import dask_client
from gpurecon.runtime.devices import Device, float_tensor, host_array, is_out_of_memory
from gpurecon.runtime.provenance import provenance
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import Tile
from gpurecon.structures.volume import Volume
from gpurecon.tracing.plan import default_block_size, is_large
from gpurecon.tracing.voxels import naming_the_input

__all__ = ["predict", "predict_to_file"]


def predict(
    image: Any,
    *,
    field: str | None = None,
    checkpoint: PathLike | None = None,
    network: CustomNetwork | Function | None = None,
    channel: int | None = None,
    polarity: str = "auto",
    scale: float | Sequence[float] | None = None,
    voxel_size: Sequence[float] | None = None,
    device: Device = "auto",
    skip_empty: bool = True,
    as_tensor: bool = False,
    progress: bool = False,
) -> Any:
    """Return the (z, y, x) float32 distance field of an image. The options are `trace`'s.

    It is made at the working scale, and interpolated to the image's grid. With ``skip_empty``,
    tiles of plain noise are left at 0 without running the network.

    Parameters
    ----------
    image, field, checkpoint, network, channel, polarity, scale, voxel_size, device, progress
        As for `trace`.
    skip_empty
        Whether to leave out tiles of plain noise. Your own ``network`` skips only blank parts.
    as_tensor
        Whether to leave the field on the device, as a torch tensor.

    Returns
    -------
    A NumPy array, or a tensor, of the image's (z, y, x) shape, in 0 to 1.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    volume = open_volume(image, voxel_size)
    options = FieldOptions.checked(
        volume,
        field=field,
        checkpoint=checkpoint,
        network=network,
        channel=channel,
        polarity=polarity,
        scale=scale,
    )
    devices = Devices.choose(device, options.device_hint(volume))
    plan, pixels = _measure_plan(volume, options, devices, in_memory=True)
    maker = FieldMaker(plan, devices.here, "tiles" if skip_empty else "nothing")
    to_image = plan.resampling(volume).back
    if not as_tensor:
        return np.asarray(to_image(maker(pixels, progress).field))
    try:
        return _resampled_on_device(maker.field_tensor(pixels, progress), to_image)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise DeviceError(
            f"{volume.name}: its field does not fit on {devices.here}; leave out `as_tensor`"
        ) from None


def predict_to_file(
    image: Any,
    path: PathLike,
    *,
    field: str | None = None,
    checkpoint: PathLike | None = None,
    network: CustomNetwork | Function | None = None,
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
    image, field, checkpoint, network, channel, polarity, scale, voxel_size, device
        As for `trace`.
    block_size, workers, client, progress
        Likewise.
    """
    volume = open_volume(image, voxel_size)
    check_image_name(path)
    options = FieldOptions.checked(
        volume,
        field=field,
        checkpoint=checkpoint,
        network=network,
        channel=channel,
        polarity=polarity,
        scale=scale,
    )
    check_outputs([path], [volume.source, checkpoint])
    devices = Devices.choose(device, options.device_hint(volume), client)
    block_size = checked_block_size(block_size, default_block_size(volume))
    plan, working = _measure_plan(volume, options, devices, in_memory=not is_large(volume))

    margin = max(PLANE_MARGIN_VOX if volume.is_plane else MARGIN_VOX, plan.custom_margin)
    grid = BlockGrid(working, block_size, margin)
    run = BlockRun.open(volume, block_size, folder=None, choices={})
    to_image = plan.resampling(volume).back
    record = provenance(
        volume.source, devices, channel=volume.channel_index(channel), field=plan.record()
    )
    record |= volume.part_record()
    shape, dtype = (1, *volume.shape), np.dtype("float32")
    with (
        dask_client(workers, client) as cluster,
        plan.for_workers(cluster) as task_plan,
        image_writer(path, shape, dtype, volume.voxel_size, record, volume.origin) as write,
    ):
        job = _PredictBlock(task_plan, margin)
        for index, arrays in run.results(job, working, record, devices, cluster, progress=progress):
            if "field" in arrays:
                tile = grid.tile(index)
                box, values = to_image.part(arrays["field"], tile.outer, tile.core)
                write((slice(0, 1), *box), values[None])


def _resampled_on_device(field: torch.Tensor, to_image: Resampling) -> torch.Tensor:
    """Bring a field to the image's grid, as ``to_image`` does with an array."""
    if to_image.source == to_image.shape:
        return field
    if (to_image.factors > 1).any():  # only if the user enlarged the image; torch cannot average so
        return float_tensor(np.asarray(to_image(host_array(field))), field.device)
    return functional.interpolate(field[None, None], to_image.shape, mode="trilinear")[0, 0]


def _measure_plan(
    volume: Volume, options: FieldOptions, devices: Devices, *, in_memory: bool
) -> tuple[FieldPlan, Any]:
    """Return the plan and the working image."""
    with naming_the_input(volume):
        channel = read_channel(volume, options, in_memory=in_memory)
        return plan_field(channel, volume, options, devices.here, in_memory=in_memory)


@dataclass(frozen=True)
class _PredictBlock:
    """A `BlockJob` that gives the ``field`` of a block and its margin, unless that is constant."""

    plan: FieldPlan
    margin: int

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Arrays:
        if is_constant(pixels):
            return {}
        return {"field": FieldMaker(self.plan, device, "tiles")(pixels).field}
