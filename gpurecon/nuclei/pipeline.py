"""From a stack to counted and typed nuclei, in one call."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.blocks.grid import LARGEST_WHOLE_VOXELS, checked_block_size
from gpurecon.blocks.work_folder import WorkFolder
from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume, source_of
from gpurecon.network.checkpoint import checkpoint_for
from gpurecon.nuclei.channels import Channels
from gpurecon.nuclei.counting import Frame, checked_frame, guarded_frame, in_frame
from gpurecon.nuclei.labels import instance_labels, open_labels
from gpurecon.nuclei.measuring import SIDES, measure_labels
from gpurecon.nuclei.result import Nuclei
from gpurecon.nuclei.run import (
    BLOCK_VOX,
    FOLDER_FORMAT,
    NucleiOptions,
    find_nuclei,
    nuclei_provenance,
)
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.runtime.cluster import dask_client
from gpurecon.runtime.devices import Device
from gpurecon.runtime.workers import Devices
from gpurecon.structures.trees import Units

__all__ = ["Nuclei", "count_nuclei"]

logger = logging.getLogger(__name__)

TYPES = ("neuron", "glia", "perivascular", "unknown")


def count_nuclei(
    image: Any,
    *,
    channel: int | None = None,
    nuclear: int | None = None,
    neuronal: int | None = None,
    vessel: int | None = None,
    labels: Any = None,
    frame: Frame | None = None,
    checkpoint: PathLike | None = None,
    polarity: str = "auto",
    settings: NucleiSettings | PathLike | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    block_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    work_dir: PathLike | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Nuclei:
    """Segment, measure, type and count the nuclei of a stack.

    Parameters
    ----------
    image
        A file, a `Volume`, or a (z, y, x) or (c, z, y, x) array or tensor.
    nuclear, neuronal, vessel
        The channels of the nuclear stain and of the markers. ``channel`` means ``nuclear``.
    labels
        A label image from another tool, in place of the segmentation.
    frame
        The counting frame: (start, stop) in voxels for each of z, y and x. By default it is all
        that was imaged, less guard zones that suit the size of the nuclei.
    checkpoint
        A network from ``train(..., task="nuclei")``, in place of the shipped one.
    settings
        A `NucleiSettings`, a preset's name, or a TOML file.
    block_size, workers, client, work_dir
        As for `trace`. With any of them, `Nuclei.save` writes the images as Zarr. The result reads
        its labels from ``work_dir``, so keep that until it is saved.
    polarity, voxel_size, units, device, seed, progress
        As for `trace`.

    Returns
    -------
    `Nuclei`.

    References
    ----------
    LaTorre et al. 2021, doi:10.1016/j.eswa.2021.115443.
    """
    volume, chosen = open_volume(image, voxel_size), load_settings(NucleiSettings, settings)
    volume.require_stack()
    units, roles = volume.output_units(units), _roles(channel, nuclear, neuronal, vessel)
    box = None if frame is None else checked_frame(frame, volume.shape)
    if (chosen.min_volume_um3 or chosen.min_depth_um) and not volume.full_voxel_size:
        raise SettingsError(f"{volume.name}: least sizes in µm need `voxel_size` Z Y X")
    uses_network, source = chosen.uses_network and labels is None, source_of(labels)
    if checkpoint and not uses_network:
        raise SettingsError("`checkpoint` does not go with `labels` or the threshold method")
    if labels is not None:
        labels = instance_labels(open_labels(labels, volume.shape, "labels"), source)
    in_blocks = any(option is not None for option in (block_size, workers, client, work_dir))
    side = checked_block_size(block_size, BLOCK_VOX)
    network = str(checkpoint_for("nuclei", checkpoint)) if uses_network else None
    devices = Devices.choose(device, volume.data, client)
    options = NucleiOptions(chosen, network, finds_nuclei=labels is None)
    channels = Channels.prepare(volume, roles, polarity)
    # Blocks go to disk if there may be many, so that memory does not grow with the stack.
    is_large = in_blocks or math.prod(volume.shape) > LARGEST_WHOLE_VOXELS
    folder = WorkFolder(work_dir, FOLDER_FORMAT) if is_large else None
    scale = channels.voxel_um if units == "um" else np.ones(3)

    with dask_client(workers, client) as connected:
        mosaic, plan = find_nuclei(channels, options, side, folder, devices, connected, progress)
        masks = {role: mosaic.marker(row) for row, role in enumerate(channels.raw) if row}
        images = {f"mean_{role}": image for role, image in channels.raw.items()}
        images |= {f"{role}_share": mask for role, mask in masks.items()}
        labels = mosaic.labels if labels is None else labels
        table = measure_labels(labels, images, scale, progress, connected)
    if options.finds_nuclei and table.empty:
        logger.warning("%s: nothing like a nucleus stands out from the noise", volume.name)
    imaged = mosaic.imaged(channels.preparation.padding is not None)
    sides = np.column_stack([table.pop(name) for name in SIDES])
    box = guarded_frame(sides, volume.shape, imaged) if box is None else box
    table.insert(6, "type", _types(table, chosen))
    table.insert(7, "counted", in_frame(table, box.tolist()))
    table[["z", "y", "x"]] += volume.offset(units)
    table["units"] = table.attrs["units"] = units
    search = plan.search
    diameter = 2 * search.radii[1] * search.scale[1] * scale[1:].mean()
    record = nuclei_provenance(
        channels,
        options,
        devices,
        diameter=float(diameter) if search.brightness else None,
        scale=search.scale.tolist(),
        labels=source,
        seed=seed,
        units=units,
        frame=box.tolist(),
        block_size=side if in_blocks else None,
    )
    return Nuclei(labels, masks.get("vessel"), table, box, units, scale, record, volume, imaged)


def _roles(
    channel: int | None, nuclear: int | None, neuronal: int | None, vessel: int | None
) -> dict[str, int | None]:
    if None not in (channel, nuclear) and channel != nuclear:
        raise SettingsError("`channel` is another name for `nuclear`; give one of them")
    nuclear = channel if nuclear is None else nuclear
    return {"nuclear": nuclear, "neuronal": neuronal, "vessel": vessel}


def _types(table: pd.DataFrame, settings: NucleiSettings) -> np.ndarray:
    """A neuron that lies against a vessel is still a neuron."""
    neuron, glia, perivascular, unknown = TYPES
    types = np.full(len(table), glia if "neuronal_share" in table else unknown, object)
    if "vessel_share" in table:
        types[table["vessel_share"] >= settings.vessel_share] = perivascular
    if "neuronal_share" in table:
        types[table["neuronal_share"] >= settings.neuronal_share] = neuron
    return types
