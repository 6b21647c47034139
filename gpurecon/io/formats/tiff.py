"""TIFF in all its forms, through tifffile."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, by_frames, check_scene, mapped, micrometres
from gpurecon.structures.boxes import Box, box_shape

_BEST_COMPRESSION = 100_000  # no real image shrinks more
_SMALL_PAGE = 1 << 20
_CENTIMETRE = 3
_DAMAGE = (
    "invalid page offset",
    "corrupted",
    "failed to read",
    "are missing",
    "invalid value offset",
)


def open_image(path: Path, scene: int) -> Stored:
    with _refusing_damage(path):
        file = tifffile.TiffFile(path)
        scenes = file.series[:1] if file.is_lsm else file.series  # LSM's second is a thumbnail
        if not scenes:
            raise InputError(f"{path}: holds no image; it may be cut off, so copy it again")
        if _saved_plane_by_plane(file):
            file = tifffile.TiffFile(path, is_shaped=False)
            scenes = file.series
        check_scene(path, scene, len(scenes))
        series = scenes[scene]
        spacing, names = _calibration(file, scene)
        axes = series.axes.replace("P", "M").replace("R", "M")
        if series.dataoffset is not None and not series.is_multifile:
            read = mapped(
                path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder)
            )
        else:
            _check_whole(path, series)
            read = _page_reader(series)
    file.close()  # pages open it again when they are read
    return Stored(axes, series.shape, series.dtype, read, spacing, len(scenes), names)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """tifffile logs that a file is cut off, and goes on with the planes that it found."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if any(sign in complaint for complaint in complaints for sign in _DAMAGE):
        raise InputError(f"{path}: planes are missing; it is cut off or damaged, so copy it again")


def _saved_plane_by_plane(file: tifffile.TiffFile) -> bool:
    """Appending planes one at a time makes each a series of its own."""
    kinds = {(series.kind, series.axes, series.shape) for series in file.series}
    return len(file.series) > 1 and len(kinds) == 1 and kinds.pop()[:2] == ("shaped", "YX")


def _check_whole(path: Path, series: Any) -> None:
    last = series[len(series) - 1]
    if last is None:
        raise InputError(f"{path}: planes are missing; put all files of the set in one folder")
    size = last.parent.filehandle.size
    end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
    page = series.keyframe
    claimed = math.prod(page.shape) * page.bitspersample / 8
    most = size * (1 if page.compression == 1 else _BEST_COMPRESSION)
    if (
        end > size
        or claimed > most
        or len(series) * math.prod(page.shape) < math.prod(series.shape)
    ):
        raise InputError(
            f"{path}: its header claims {' × '.join(map(str, series.shape))} values, more than the "
            "file holds; it is cut off or damaged, so copy it again"
        )


def _page_reader(series: Any) -> Callable[[Box], np.ndarray]:
    """Whole pages where that is cheap, else only the strips or tiles that a box touches."""
    page_size = math.prod(series.keyframe.shape)
    leading = next(n for n in range(series.ndim + 1) if math.prod(series.shape[n:]) == page_size)

    def frame(index: tuple[int, ...], box: Box) -> np.ndarray:
        page = series[int(np.ravel_multi_index(index, series.shape[:leading])) if index else 0]
        return page.asarray().reshape(series.shape[leading:])[box]

    @cache
    def chunked() -> Any:
        import zarr

        return zarr.open_array(series.aszarr(level=0), mode="r")

    def read(box: Box) -> np.ndarray:
        series.parent.filehandle.open()
        try:
            if page_size > max(_SMALL_PAGE, 4 * math.prod(box_shape(box[leading:]))):
                return np.asarray(chunked()[box])
            return by_frames(frame, leading, series.dtype)(box)
        finally:
            series.parent.filehandle.close()

    return read


def _calibration(
    file: tifffile.TiffFile, scene: int
) -> tuple[dict[str, float | None], tuple[str, ...]]:
    """The voxel size, and the channels' names."""
    if file.series[scene].kind == "ome":
        pixels = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[scene]
        sizes = {
            axis: micrometres(
                pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")
            )
            for axis in "ZYX"
        }
        return sizes, tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    if lsm := file.lsm_metadata:
        return {axis: micrometres(lsm.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}, ()
    page = file.pages.first
    x, y = (1 / count if count else None for count in page.resolution)
    if (imagej := file.imagej_metadata) and "unit" in imagej:
        unit = imagej["unit"]
        depth = imagej.get("spacing", 1 if imagej.get("slices", 1) > 1 else None)  # it omits a 1
        return {
            "Z": micrometres(depth, imagej.get("zunit", unit)),
            "Y": micrometres(y, imagej.get("yunit", unit)),
            "X": micrometres(x, unit),
        }, ()
    # Dots per inch, or under 400 a centimetre, are a print resolution.
    if page.resolutionunit == _CENTIMETRE and x and x < 1 / 400:
        return {"Y": micrometres(y, "cm"), "X": micrometres(x, "cm")}, ()
    return {}, ()
