"""TIFF in all its forms, through tifffile."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpurecon.errors import InputError
from gpurecon.io.formats.palette import with_palette
from gpurecon.io.formats.stored import (
    ORIGIN_KEY,
    Stored,
    WatchedFiles,
    by_frames,
    check_scene,
    memory_mapped,
)
from gpurecon.io.formats.tiff.interleaving import split_pages
from gpurecon.io.formats.tiff.metadata import (
    calibration,
    metadata_file,
    recorded_position,
    scanimage_3_stack,
    scanimage_channels,
)
from gpurecon.io.formats.tiff.structure import check_page_chain, check_pages, cut_off
from gpurecon.structures.boxes import Box, box_origin, box_shape, moved_box
from gpurecon.structures.parts import IMAGE_ORIGIN_KEY

_BEST_COMPRESSION = 100_000  # no real image shrinks more
_LARGEST_LINKED_BYTES = 1 << 31  # beyond this, old ScanImage's links between pages are broken
_SMALL_PAGE = 1 << 20  # pixels; it is cheaper to decode whole


def open_image(path: Path, scene: int, level: int = 0) -> Stored:
    with _quietly():
        file = _open(path)
        scenes = file.series[:1] if file.is_lsm else file.series  # LSM's second is a thumbnail
        if not scenes:
            raise cut_off(path, "it holds no image")
        if _saved_plane_by_plane(file):
            file.close()
            file = tifffile.TiffFile(path, is_shaped=False)
            scenes = file.series
        check_scene(path, scene, len(scenes))
        pyramid = scenes[scene].levels
        series = pyramid[level]
        spacing, names = calibration(file, scene)
        axes = series.axes.replace("P", "M").replace("R", "M")
        promised = (file.imagej_metadata or {}).get("images", 0)
        if series.kind == "generic" and promised > len(file.pages):
            raise cut_off(path, f"it has {len(file.pages)} of its {promised} planes")
        watched = None  # an image of one file is watched by `OpenedImage`
        if series.dataoffset is not None and not series.is_multifile:
            dtype = series.dtype.newbyteorder(file.byteorder)
            read = memory_mapped(Path(file.filehandle.path), series.dataoffset, series.shape, dtype)
        else:
            _check_whole(path, series)
            watched = WatchedFiles(map(_file_of, series)) if series.is_multifile else None
            read = _page_reader(series, watched)
        stored = Stored(
            axes,
            series.shape,
            series.dtype,
            read,
            spacing,
            len(scenes),
            names,
            origin=recorded_position(file, ORIGIN_KEY),
            image_origin=recorded_position(file, IMAGE_ORIGIN_KEY),
            levels=len(pyramid),
            fingerprint=watched.fingerprint if watched else None,
        )
        stored = _in_scanimages_order(stored, file)
        if series.kind == "scanimage" and stored.axes == "TYX":  # the pages may as well be planes
            stored = replace(stored, axes="QYX")
        page = series.keyframe
        is_indexed = page.photometric == tifffile.PHOTOMETRIC.PALETTE and "S" not in axes
        # Microscopes' formats and images of several channels have a table only for display.
        is_picture = not (file.is_lsm or file.is_ome or "C" in axes)
        table = page.colormap if is_indexed and is_picture else None
    file.close()  # pages open it again when they are read
    if table is None:
        return stored
    # TIFF's colours have 16 bits, though some writers use only the lower 8.
    return with_palette(stored, table.T >> (8 if table.max() > 255 else 0), path)


def _in_scanimages_order(stored: Stored, file: tifffile.TiffFile) -> Stored:
    """Split ScanImage's pages, which go by plane, then by frame, then by channel."""
    if len(stored.axes) != 3 or stored.axes[1:] != "YX" or "C" in stored.axes:
        return stored
    pages, channels = stored.shape[0], scanimage_channels(file)
    if channels > 1 and not pages % channels:
        stored, pages = split_pages(stored, 0, channels), pages // channels
    planes, step = scanimage_3_stack(file)
    if planes > 1 and not pages % planes:
        stored = split_pages(stored, 0, pages // planes, inner="T")
        return replace(stored, spacing={**stored.spacing, "Z": step})
    return stored


def _open(path: Path) -> tifffile.TiffFile:
    """Open the file or, for a later file of an OME set, the whole set."""
    check_page_chain(path)
    file = tifffile.TiffFile(path)
    if file.is_scanimage and not file.is_bigtiff and file.filehandle.size < _LARGEST_LINKED_BYTES:
        # tifffile would work out where the pages are from the file's size, and can miss the last.
        file.close()
        return tifffile.TiffFile(path, is_scanimage=False)
    if (name := metadata_file(file)) is None or file.is_micromanager:
        return file
    file.close()
    main = path.with_name(Path(name).name)
    if not main.is_file():
        raise InputError(f"{path}: is one file of a set that {name} describes; put that beside it")
    if main.suffix.lower() in (".ome", ".xml"):
        return tifffile.TiffFile(path, omexml=main.read_text(encoding="utf-8"))
    check_page_chain(main)
    return tifffile.TiffFile(main)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence tifffile's log. What it logs is harmless, or is reported by our own checks."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    tifffile.logger().addFilter(drop)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(drop)


def _saved_plane_by_plane(file: tifffile.TiffFile) -> bool:
    """Return whether each plane is a series of its own, as after appending them one at a time."""
    kinds = {(series.kind, series.axes, series.shape) for series in file.series}
    return len(file.series) > 1 and len(kinds) == 1 and kinds.pop()[:2] == ("shaped", "YX")


def _check_whole(path: Path, series: Any) -> None:
    """Raise `InputError` if pages are missing, or the header claims more than the file holds."""
    check_pages(path, series)
    page = series.keyframe
    claimed = math.prod(page.shape) * page.bitspersample / 8
    most = page.parent.filehandle.size * (1 if page.compression == 1 else _BEST_COMPRESSION)
    if claimed > most or len(series) * math.prod(page.shape) < math.prod(series.shape):
        sizes = " × ".join(map(str, series.shape))
        raise cut_off(path, f"its header claims {sizes} values, more than the file holds")


def _file_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path)


def _page_reader(series: Any, watched: WatchedFiles | None) -> Callable[[Box], np.ndarray]:
    """Make a `Stored.read` that decodes whole pages, or of large ones only the parts in a box."""
    keyframe = series.keyframe
    page_size = math.prod(keyframe.shape)
    # The number of axes that count pages. The remaining ones lie within a page.
    leading = next(n for n in range(series.ndim + 1) if math.prod(series.shape[n:]) == page_size)
    is_plain = keyframe.axes in ("YX", "YXS") and series.shape[leading:] == keyframe.shape

    def frame(index: tuple[int, ...], box: Box) -> np.ndarray:
        page = series[int(np.ravel_multi_index(index, series.shape[:leading])) if index else 0]
        with (  # in a set, the page may lie in another file
            watched.reading(_file_of(page)) if watched else nullcontext(),
            _opened(page.parent.filehandle),
        ):
            if is_plain and page_size > max(_SMALL_PAGE, 4 * math.prod(box_shape(box))):
                return _part_of_page(page, box)
            return page.asarray().reshape(series.shape[leading:])[box]

    def read(box: Box) -> np.ndarray:
        with _opened(series.parent.filehandle):
            return by_frames(frame, leading, series.dtype)(box)

    return read


@contextmanager
def _opened(handle: Any) -> Iterator[None]:
    """Open a file handle, and close it afterwards unless it was open before."""
    was_closed = handle.closed
    handle.open()
    try:
        yield
    finally:
        if was_closed:
            handle.close()


def _part_of_page(page: Any, box: Box) -> np.ndarray:
    """Read a box of one page, decoding only the strips or tiles that it touches.

    tifffile's Zarr store would do this too, but needs a matching version of Zarr.
    """
    keyframe, handle = page.keyframe, page.parent.filehandle
    plane = box[:2]
    sides = np.array(keyframe.chunks[:2])  # of a tile or a strip
    block = np.zeros((*box_shape(plane), *keyframe.shape[2:]), keyframe.dtype)
    touched = [
        range(span.start // side, math.ceil(span.stop / side))
        for span, side in zip(plane, sides, strict=True)
    ]
    for row, column in itertools.product(*touched):
        number = row * keyframe.chunked[1] + column
        if count := page.databytecounts[number]:  # a tile may be left out
            handle.seek(page.dataoffsets[number])
            segment = keyframe.decode(handle.read(count), number, jpegtables=page.jpegtables)[0][0]
            corner = sides * (row, column)
            low = np.maximum(corner, box_origin(plane))
            high = np.minimum(corner + sides, [span.stop for span in plane])
            overlap = tuple(map(slice, low, high))
            target = block[moved_box(overlap, -box_origin(plane))]
            target[:] = segment[moved_box(overlap, -corner)].reshape(target.shape)
    return block[:, :, *box[2:]]
