"""Reading an image of any format as a lazy (c, z, y, x) `Volume`."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from gpurecon.errors import InputError
from gpurecon.io.arrays import volume_of_array
from gpurecon.io.atomic import PathLike
from gpurecon.io.colour import ColourPicture
from gpurecon.io.formats.detection import IMAGE_SUFFIXES as IMAGE_SUFFIXES
from gpurecon.io.formats.detection import locate
from gpurecon.io.formats.opened import OpenedImage
from gpurecon.io.formats.stored import Stored, reader_errors
from gpurecon.io.formats.stores.locations import RemoteFolder
from gpurecon.io.formats.stores.urls import without_secrets
from gpurecon.io.formats.tiff.interleaving import apparent_channels
from gpurecon.io.voxel_sizes import credible_size
from gpurecon.structures.parts import Region
from gpurecon.structures.trees import VoxelSize
from gpurecon.structures.volume import Volume, checked_voxel_size

__all__ = ["read_volume"]

logger = logging.getLogger(__name__)


def read_volume(
    path: PathLike,
    *,
    axes: str | None = None,
    scene: int | None = None,
    time: int | None = None,
    voxel_size: Sequence[float] | None = None,
    region: Region | None = None,
    level: int | None = None,
) -> Volume:
    """Open an image file, a store or a folder of slices. Voxels are read when indexed.

    Parameters
    ----------
    path
        A Zarr, N5 or precomputed store may also be an ``http(s)://``, ``s3://`` or ``gs://`` URL.
    axes
        The file's axes in its own order, such as ``"ZCYX"``, if its metadata is wrong or missing.
        ``"ZC2YX"`` means that two channels take turns from page to page.
    scene, time
        Which to take, from 0. By default the first, with a note if there are more.
    voxel_size
        (z, y, x) or (y, x) in µm, in place of the file's. It is that of the finest level.
    region, level
        A part of the image; see `Volume.region` and `Volume.level`.

    Returns
    -------
    A `Volume`.
    """
    place = locate(path)
    name = str(place if isinstance(place, RemoteFolder) else path)
    file = OpenedImage(place, name, axes, scene or 0, time or 0)
    stored, data = file.stored, file.data
    times = file.count("T")
    scenes = stored.scenes * file.count("M")
    if not 0 <= file.time < times:
        raise InputError(f"{name}: has no time {time}; choose `time` from 0 to {times - 1}")
    for what, chosen, count in (("scene", scene, scenes), ("time", time, times)):
        if chosen is None and count > 1:
            logger.warning("%s: has %d %ss; taking the first (see `%s`)", name, count, what, what)
    if file.has_unlabelled_pages:
        _warn_of_interleaving(stored, name)
    size = credible_size(stored.spacing, name) if voxel_size is None else voxel_size
    is_rgb = file.count("S") == data.shape[0] == 3
    volume = (ColourPicture if is_rgb else Volume)(
        data,
        voxel_size=checked_voxel_size(size),
        source=name,
        channel_names=stored.channel_names,
        times=times,
        scenes=scenes,
        origin=_position(stored.origin),
        stage_corner=_position(stored.stage_corner),
        file=file,
    ).level(level or 0)
    return volume if region is None else volume.region(region)


def _position(by_axis: Mapping[str, float]) -> VoxelSize | None:
    """Return (z, y, x) from values by axis letter, or None if all are zero or missing."""
    z, y, x = (float(by_axis.get(axis, 0)) for axis in "ZYX")
    return (z, y, x) if z or y or x else None


def _warn_of_interleaving(stored: Stored, name: str) -> None:
    """Warn if the pages of a stack look like channels that alternate."""
    with suppress(InputError), reader_errors(name):  # damage is reported when it is read
        if (count := apparent_channels(stored)) > 1:
            logger.warning(
                '%s: its pages look like %d channels that take turns; if so, use `axes="ZC%dYX"`',
                name,
                count,
                count,
            )


def open_volume(image: Any, voxel_size: Sequence[float] | None = None) -> Volume:
    """Return a path, `Volume`, array or tensor as a `Volume`. ``voxel_size`` overrides its own."""
    if isinstance(image, str | os.PathLike):
        return read_volume(image, voxel_size=voxel_size)
    return volume_of_array(image, voxel_size)


def source_of(given: Any) -> str | None:
    """Return the path that an input came from, or its URL without secrets, if it has either."""
    if isinstance(given, str | os.PathLike):
        return without_secrets(given)
    return getattr(given, "source", None)
