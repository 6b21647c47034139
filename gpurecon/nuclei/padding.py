"""Searching a padded image without its padding.

The working grid spans the image that is searched. With padding it would lie elsewhere on the
nuclei, and that moves their outlines, and with them the counting frame, by a voxel or two.

Only an array in memory is cut down, and only when no blocks or workers were asked for. A file is
read lazily, so the extent of its padding is not known beforehand, and it is searched whole.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpurecon.blocks.stored import shared_box
from gpurecon.imaging.missing import imaged_box
from gpurecon.nuclei.channels import Channels
from gpurecon.structures.boxes import Box, box_origin, box_shape, moved_box
from gpurecon.structures.volume import LazyArray


@dataclass(frozen=True)
class ImagedPart:
    """The ``box`` that is left of an image of ``shape`` without the padding around it."""

    box: Box
    shape: tuple[int, ...]

    @classmethod
    def of(cls, channels: Channels) -> ImagedPart | None:
        """Find that part; return None if there is no padding, or only one plane would be left."""
        box = imaged_box(channels.prepared[0])
        if box is None or (box_shape(box)[0] == 1 and not channels.volume.is_plane):
            return None
        return cls(box, tuple(channels.volume.shape))

    def cut_from(self, channels: Channels) -> Channels:
        """Return the channels within the box."""
        return replace(
            channels,
            volume=replace(channels.volume, data=channels.volume.data[:, *self.box]),
            raw={name: image[self.box] for name, image in channels.raw.items()},
            prepared=[image[self.box] for image in channels.prepared],
        )

    def padded(self, part: LazyArray) -> LazyArray:
        """Return labels or a mask of the part at their place in the whole image, with 0 around."""
        return LazyArray(self.shape, part.dtype, partial(self._read, part))

    def _read(self, part: LazyArray, wanted: Box) -> np.ndarray:
        values = np.zeros(box_shape(wanted), part.dtype)
        if (shared := shared_box(wanted, self.box)) is not None:
            in_part = moved_box(shared, -box_origin(self.box))
            values[moved_box(shared, -box_origin(wanted))] = part[in_part]
        return values
