"""Nikon ND2, through nd2. Each stage position counts as a scene."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpurecon.io.formats.stored import Stored, by_frames, check_scene, micrometres, vendor_reader
from gpurecon.structures.boxes import Box


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    nd2 = vendor_reader("nd2", path)
    with nd2.ND2File(path) as file:
        axes, shape, dtype = "".join(file.sizes).replace("P", "M"), file.shape, file.dtype
        channels = getattr(file.metadata, "channels", None) or []
        calibrated = channels[0].volume.axesCalibrated if channels else (True,) * 3
        spacing = {
            axis: micrometres(size, "um") if known else None
            for axis, size, known in zip("XYZ", file.voxel_size(), calibrated, strict=True)
        }
    leading = len(axes.rstrip("CYXS"))

    def read(box: Box) -> np.ndarray:
        with nd2.ND2File(path) as file:

            def frame(index: tuple[int, ...], part: Box) -> np.ndarray:
                number = int(np.ravel_multi_index(index, shape[:leading])) if index else 0
                return np.array(file.read_frame(number).reshape(shape[leading:])[part])

            return by_frames(frame, leading, dtype)(box)

    return Stored(axes, shape, dtype, read, spacing, 1, tuple(c.channel.name for c in channels))
