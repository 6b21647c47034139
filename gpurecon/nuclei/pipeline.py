"""From an image to counted and typed nuclei, in one call."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.blocks.grid import checked_block_size
from gpurecon.blocks.run import shipped_checkpoint_begun_with
from gpurecon.blocks.stored import is_large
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
from gpurecon.nuclei.mosaic import Mosaic
from gpurecon.nuclei.result import Nuclei
from gpurecon.nuclei.run import (
    BLOCK_VOX,
    FOLDER_FORMAT,
    PLANE_BLOCK_VOX,
    NucleiOptions,
    find_nuclei,
    nuclei_provenance,
)
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.nuclei.table import marker_combinations, paper_types, with_true_sizes
from gpurecon.runtime.cluster import dask_client
from gpurecon.runtime.devices import Device
from gpurecon.runtime.limits import check_anisotropy, check_diameter
from gpurecon.runtime.progress import progress_stage
from gpurecon.runtime.workers import Devices
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume

__all__ = ["Nuclei", "count_nuclei"]

logger = logging.getLogger(__name__)


def count_nuclei(
    image: Any,
    *,
    channel: int | None = None,
    nuclear: int | None = None,
    neuronal: int | None = None,
    vessel: int | None = None,
    markers: Mapping[str, int] | None = None,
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
    """Segment, measure, type and count the nuclei of a stack or of a single plane.

    Parameters
    ----------
    image
        A file, a `Volume`, or a (y, x), (z, y, x) or (c, z, y, x) array or tensor.
    nuclear, neuronal, vessel
        The channels of the nuclear stain and of the markers. ``channel`` means ``nuclear``.
    markers
        The channel of each further marker by its name, such as ``{"SOX2": 1, "TBR1": 2}``. Each
        nucleus gets the ``combination`` of those that it is positive and negative for.
    labels
        A label image from another tool, in place of the segmentation.
    frame
        The counting frame: (start, stop) in voxels for each of z, y and x, or y and x in a plane.
        By default it is all that was imaged, less guard zones that suit the size of the nuclei.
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
    volume = open_volume(image, voxel_size)
    chosen = load_settings(NucleiSettings, settings)
    volume.require_plane_or_stack()
    units = volume.output_units(units)
    roles = _roles(channel, nuclear, neuronal, vessel)
    box = None if frame is None else checked_frame(frame, volume.shape)
    _check_least_sizes(chosen, volume)
    check_anisotropy(volume.name, volume.full_voxel_size)
    pixel_um = volume.full_voxel_size[2] if volume.full_voxel_size else None
    check_diameter(volume.name, chosen.diameter, pixel_um, volume.shape)
    uses_network = chosen.uses_network and labels is None
    if volume.is_plane and labels is None and not uses_network:
        raise SettingsError(f"{volume.name}: is a single plane; the threshold method needs a stack")
    if checkpoint and not uses_network:
        raise SettingsError("`checkpoint` does not go with `labels` or the threshold method")
    labels_source = source_of(labels)
    if labels is not None:
        labels = instance_labels(open_labels(labels, volume.shape, "labels"), labels_source)
    in_blocks = any(option is not None for option in (block_size, workers, client, work_dir))
    side = checked_block_size(block_size, PLANE_BLOCK_VOX if volume.is_plane else BLOCK_VOX)
    devices = Devices.choose(device, volume.data, client)
    with progress_stage("sampling", progress and is_large(volume)):
        channels = Channels.prepare(volume, roles, markers or {}, polarity)
    # Blocks go to disk if there may be many, so that memory does not grow with the stack.
    folder = WorkFolder(work_dir, FOLDER_FORMAT) if in_blocks or is_large(volume) else None
    network = _network_path(checkpoint, volume, folder) if uses_network else None
    options = NucleiOptions(chosen, network, labels)
    scale = channels.voxel_um if units == "um" else np.ones(3)
    if volume.is_plane:
        scale[0] = scale[2]  # a section's thickness enters no measure

    with dask_client(workers, client) as connected:
        mosaic, plan = find_nuclei(channels, options, side, folder, devices, connected, progress)
        masks = {name: mosaic.marker(row) for row, name in enumerate(channels.raw) if row}
        images = {f"mean_{name}": image for name, image in channels.raw.items()}
        images |= {f"{name}_share": mask for name, mask in masks.items()}
        labels = mosaic.labels if labels is None else labels
        table = measure_labels(labels, images, scale, progress, connected)

    imaged = _imaged_mask(channels, mosaic)
    sides = np.column_stack([table.pop(name) for name in SIDES])
    box = guarded_frame(sides, volume.shape, imaged) if box is None else box
    table = _completed_table(table, mosaic, channels, options, box)
    table[["z", "y", "x"]] += volume.offset(units)
    table["units"] = table.attrs["units"] = units
    search = plan.search
    diameter = 2 * search.radii[1] * search.scale[1] * scale[1:].mean()
    record = nuclei_provenance(
        channels,
        options,
        devices,
        diameter=float(diameter) if len(table) else None,
        scale=search.scale.tolist(),
        labels=labels_source,
        seed=seed,
        units=units,
        frame=box.tolist(),
        block_size=side if in_blocks else None,
    )
    marks_unresolved = search.tissue_level is not None and chosen.unresolved == "exclude"
    unresolved = mosaic.unresolved() if marks_unresolved else None
    vessels = masks.get("vessel")
    nuclei = Nuclei(labels, vessels, table, box, units, scale, record, volume, imaged, unresolved)
    if options.finds_nuclei and search.looks_like_noise:
        logger.warning(
            "%s: cannot be told from smoothed noise, so the count of %d is not to be trusted; if "
            "it does show nuclei, give their `diameter`",
            volume.name,
            len(table),
        )
    elif options.finds_nuclei and table.empty:
        logger.warning("%s: nothing like a nucleus stands out from the noise", volume.name)
    if unresolved is not None:
        logger.warning("%s: %s", volume.name, nuclei.describe_unresolved())
    return nuclei


def _roles(
    channel: int | None, nuclear: int | None, neuronal: int | None, vessel: int | None
) -> dict[str, int | None]:
    """Return the channel's number for each role, or None where the user gave none."""
    if None not in (channel, nuclear) and channel != nuclear:
        raise SettingsError("`channel` is another name for `nuclear`; give one of them")
    nuclear = channel if nuclear is None else nuclear
    return {"nuclear": nuclear, "neuronal": neuronal, "vessel": vessel}


def _check_least_sizes(settings: NucleiSettings, volume: Volume) -> None:
    if not (settings.min_volume_um3 or settings.min_depth_um):
        return
    if volume.is_plane:
        raise SettingsError(
            f"{volume.name}: is a single plane, so `min_volume_um3` and `min_depth_um` do not "
            "apply; use `min_volume_share`"
        )
    if not volume.full_voxel_size:
        raise SettingsError(f"{volume.name}: least sizes in µm need `voxel_size` Z Y X")


def _network_path(checkpoint: PathLike | None, volume: Volume, folder: WorkFolder | None) -> str:
    """Choose the user's network, or the one that a resumed run began with, or the default."""
    task = "nuclei_planes" if volume.is_plane else "nuclei"
    begun_with = None if volume.is_plane else shipped_checkpoint_begun_with(folder)
    return str(checkpoint_for(task, checkpoint or begun_with))


def _imaged_mask(channels: Channels, mosaic: Mosaic) -> Any:
    """Return a mask that is false where voxels are missing, or None if none are.

    For an image in memory it is exact. The blocks know it only to a working voxel.
    """
    nuclear = channels.prepared[0]
    if not isinstance(nuclear, np.ndarray):
        return mosaic.imaged(channels.preparation.padding is not None)
    if nuclear.dtype.kind != "f":  # missing voxels are NaN
        return None
    is_imaged = np.isfinite(nuclear)
    return None if is_imaged.all() else is_imaged


def _completed_table(
    table: pd.DataFrame,
    mosaic: Mosaic,
    channels: Channels,
    options: NucleiOptions,
    frame: np.ndarray,
) -> pd.DataFrame:
    """Add to the measured table each nucleus's true size, its type, and whether it is counted."""
    interior_shares = mosaic.interior_shares if options.finds_nuclei else None
    table = with_true_sizes(table, interior_shares, channels.volume.is_plane)
    table.insert(6, "type", paper_types(table, options.settings))
    table.insert(7, "counted", in_frame(table, frame.tolist()))
    if names := list(channels.named_markers):
        table["combination"] = marker_combinations(table, names, options.settings.marker_share)
        if not {"neuronal", "vessel"} & channels.raw.keys():
            table["type"] = table["combination"]
    return table
