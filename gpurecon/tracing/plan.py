"""The plan of a tracing: everything that is measured or chosen for the whole image."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.blocks.grid import LARGEST_WHOLE_VOXELS, checked_block_size
from gpurecon.fields.maker import PLANE_TILE_VOX
from gpurecon.fields.plan import FieldPlan
from gpurecon.imaging.scale import Resampling
from gpurecon.runtime.provenance import provenance
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.volume import Volume
from gpurecon.tracing.settings import TraceSettings

BLOCK_VOX = 256  # as large as the network's tile
# From seeds, most of a larger block would be read in vain. With its margins, this one is 128 wide.
_SEEDED_BLOCK_VOX = 96


@dataclass(frozen=True)
class TracePlan:
    """Every stage follows this, a work folder keeps it, and the result records it.

    Attributes
    ----------
    field
        How the channel becomes the working image, and how its distance field is made.
    block_size
        A block's side in working voxels, or None for an image that is traced in one piece.
    traced_box
        The part of the image that is traced, if padded faces were cut off; else None. The working
        voxels then span only that part, so that the padding changes nothing.
    """

    channel: int
    field: FieldPlan
    settings: TraceSettings
    block_size: int | None
    traced_box: Box | None = None

    @property
    def corner(self) -> np.ndarray:
        """The (3,) voxel of the image at which the traced part begins."""
        return np.zeros(3) if self.traced_box is None else box_origin(self.traced_box)

    def resampling(self, volume: Volume) -> Resampling:
        """Return the map between the traced part's voxels and the working voxels."""
        shape = volume.shape if self.traced_box is None else box_shape(self.traced_box)
        return Resampling.by(self.field.scale, shape)

    def record(self, volume: Volume, devices: Devices, **details: Any) -> dict[str, Any]:
        """Return the plan as plain values, with the version, the input and further ``details``."""
        if self.traced_box is not None:
            details["traced_box"] = [[span.start, span.stop] for span in self.traced_box]
        return provenance(
            volume.source,
            devices,
            self.settings,
            channel=self.channel,
            field=self.field.record(),
            block_size=self.block_size,
            **volume.part_record(),
            **_how_to_reopen(volume),
            **details,
        )


def _how_to_reopen(volume: Volume) -> dict[str, Any]:
    """Return the record's ``image``: an absolute path or a URL, and `read_volume`'s keywords."""
    if volume.source is None:
        return {}
    path = volume.source if "://" in volume.source else str(Path(volume.source).absolute())
    part = volume.part_record()
    keywords = {
        "axes": getattr(volume.file, "axes", None),
        "scene": getattr(volume.file, "scene", None) if volume.scenes > 1 else None,
        "time": getattr(volume.file, "time", None) if volume.times > 1 else None,
        "region": part.get("region"),
        "level": part.get("level"),
    }
    return {"image": {"path": path, **{k: v for k, v in keywords.items() if v is not None}}}


def choose_block_size(
    volume: Volume, block_size: int | None, *block_options: Any, is_seeded: bool = False
) -> int | None:
    """Return `TracePlan.block_size`.

    A volume goes in blocks if it is large, or if the user gave a size or any of ``block_options``.
    """
    is_asked_for = any(option is not None for option in (block_size, *block_options))
    if not is_asked_for and not is_large(volume):
        return None
    return checked_block_size(block_size, default_block_size(volume, is_seeded))


def default_block_size(volume: Volume, is_seeded: bool = False) -> int:
    if volume.is_plane:
        return PLANE_TILE_VOX
    return _SEEDED_BLOCK_VOX if is_seeded else BLOCK_VOX


def is_large(volume: Volume) -> bool:
    """Return whether a channel is too large to be held in memory."""
    return math.prod(volume.shape) > LARGEST_WHOLE_VOXELS
