"""Zeiss CZI, through czifile."""

from __future__ import annotations

import weakref
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, check_scene, micrometres, vendor_reader
from gpurecon.structures.boxes import Box, box_origin, box_shape

# CZI's codes of compression. These three are decoded here, and the other known ones by czifile.
_LZW, _ZSTD, _ZSTD_WITH_HEADER = 2, 5, 6
_KNOWN = (0, 1, 4, _LZW, _ZSTD, _ZSTD_WITH_HEADER)


def open_image(path: Path, scene: int) -> Stored:
    file = vendor_reader("czifile", path).CziFile(path)
    # The file is a list of sub-blocks. Those of the smaller levels of a pyramid are left out.
    full_size = [e for e in file.filtered_subblock_directory if e.shape == e.stored_shape]
    scene_of = [e.start[file.axes.index("S")] if "S" in file.axes else 0 for e in full_size]
    scenes = sorted(set(scene_of))
    check_scene(path, scene, len(scenes))
    entries = [e for e, at in zip(full_size, scene_of, strict=True) if at == scenes[scene]]
    starts = np.array([entry.start for entry in entries])
    starts -= starts.min(0)
    stops = starts + [entry.shape for entry in entries]

    def read(box: Box) -> np.ndarray:
        """Paste the sub-blocks that the box touches, which also stitches a mosaic."""
        block, origin = np.zeros(box_shape(box), file.dtype), box_origin(box)
        low, high = np.maximum(starts, origin), np.minimum(stops, origin + block.shape)
        for row in np.flatnonzero((low < high).all(1)):
            target, source = (
                tuple(map(slice, low[row] - corner, high[row] - corner))
                for corner in (origin, starts[row])
            )
            block[target] = _pixels(path, entries[row])[source]
        return block

    weakref.finalize(read, file.close)
    text = file.metadata() if file.header.metadata_position else None  # else czifile warns
    metadata = ElementTree.fromstring(text or "<none/>")
    spacing = {
        distance.get("Id", ""): micrometres(distance.findtext("Value"), "m")
        for distance in metadata.findall(".//Scaling/Items/Distance")
    }
    channels = metadata.findall(".//Information/Image/Dimensions/Channels/Channel")
    names = tuple(channel.get("Name", "") for channel in channels)
    axes = file.axes.replace("S", "Q").replace("0", "S")  # czifile has S for scenes, 0 for samples
    shape = tuple(stops.max(0).tolist())
    return Stored(axes, shape, np.dtype(file.dtype), read, spacing, len(scenes), names)


def _pixels(path: Path, entry: Any) -> np.ndarray:
    """Return the decoded pixels of one sub-block."""
    if entry.compression not in _KNOWN:
        raise InputError(
            f"{path}: its compression {entry.compression} is unknown; export it as TIFF"
        )
    if entry.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(entry.data_segment().data())
    packed, is_split = entry.data_segment().data(raw=True), False
    if entry.compression == _ZSTD_WITH_HEADER:
        # The header's first byte is its length. A chunk of type 1 may follow, with one flag.
        header, packed = packed[: packed[0]], packed[packed[0] :]
        is_split = len(header) > 2 and header[1] == 1 and bool(header[2] & 1)
    decode = imagecodecs.lzw_decode if entry.compression == _LZW else imagecodecs.zstd_decode
    plain = np.frombuffer(decode(packed), np.uint8)
    if is_split:  # all low bytes come before all high ones
        plain = plain.reshape(2, -1).T.ravel()
    pixels = plain.view(np.dtype(entry.dtype).base).reshape(entry.stored_shape)
    samples = pixels.shape[-1]
    return pixels[..., [2, 1, 0, 3][:samples]] if samples in (3, 4) else pixels  # stored as BGR
