"""The geometry of a part of an image: a region of it, at one level of its pyramid."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.errors import InputError, SettingsError
from gpurecon.structures.boxes import Box, Occupancy, box_origin, box_shape
from gpurecon.structures.trees import Trees, VoxelSize

Region = Sequence[slice | Sequence[int | None]]  # a start and a stop for each of z, y, x
IMAGE_ORIGIN_KEY = "image_origin_zyx_um"  # in the provenance of a result from a part
_ROUNDING = 1e-6  # of a voxel


@dataclass(frozen=True)
class Sampling:
    """Where voxels lie in the finest level of the whole image, as (z, y, x) in its voxels.

    The centre of voxel ``i`` is at ``first + i * factors``.
    """

    factors: tuple[float, ...] = (1.0, 1.0, 1.0)
    first: tuple[float, ...] = (0.0, 0.0, 0.0)

    def covering(self, region: Box, shape: Sequence[int]) -> Box:
        """Return the box of those voxels, out of ``shape``, that overlap a region."""
        faces = np.array([(span.start, span.stop) for span in region]).T - 0.5  # (2, 3)
        low, high = (faces - self.first) / self.factors + 0.5
        starts = np.floor(low + _ROUNDING).clip(0, np.subtract(shape, 1))
        stops = np.ceil(high - _ROUNDING).clip(starts + 1, shape)
        return tuple(slice(int(a), int(b)) for a, b in zip(starts, stops, strict=True))

    def within(self, box: Box) -> Sampling:
        """Return the sampling of a box of these voxels."""
        return Sampling(self.factors, tuple((box_origin(box) * self.factors + self.first).tolist()))


def image_origin(forest: Trees) -> VoxelSize:
    """Return where the first voxel of a tracing's whole image lies, in µm.

    That is the forest's own origin, unless it was traced in a part: then that is the part's.
    """
    stated = forest.provenance.get(IMAGE_ORIGIN_KEY, forest.origin or (0, 0, 0))
    try:
        z, y, x = map(float, stated)
    except (TypeError, ValueError):
        raise InputError(f"the tracing's {IMAGE_ORIGIN_KEY} is damaged; mend its header") from None
    return z, y, x


def checked_region(region: Region, shape: Sequence[int], name: str) -> Box:
    """Return a region as a (z, y, x) box, cut at the image's far faces. Without z, it has all z."""
    try:
        pairs = [_start_and_stop(span) for span in region]
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) not in (2, 3):
        raise SettingsError(f"{name}: `region` takes a start and a stop for Z Y X, or for Y X")
    box = []
    for axis, (start, stop), size in zip("zyx", [(0, None), *pairs][-3:], shape, strict=True):
        stop = size if stop is None else stop
        if not 0 <= start < min(stop, size):
            raise SettingsError(
                f"{name}: has no voxels at {axis} = {start}:{stop}; `region` counts voxels of the "
                f"finest level from 0, which has {' × '.join(map(str, shape))}"
            )
        box.append(slice(start, min(stop, size)))
    return tuple(box)


def _start_and_stop(span: Any) -> tuple[int, int | None]:
    is_plain_slice = isinstance(span, slice) and span.step in (None, 1)
    start, stop = (span.start, span.stop) if is_plain_slice else span
    return operator.index(start or 0), None if stop is None else operator.index(stop)


def occupancy_within(occupancy: Callable[[], Occupancy | None], box: Box) -> Occupancy | None:
    """Return the occupancy of a box, on a grid of chunks that starts at the box's corner."""
    if (whole := occupancy()) is None:
        return None
    skipped, remainder = np.divmod(box_origin(box), whole.chunk)
    # Along an axis where the grids are out of step, a stored chunk lies in two of the new ones.
    steps = np.argwhere(np.ones(1 + (remainder > 0)))
    indices = (whole.indices[:, None] - skipped - steps).reshape(-1, 3)
    is_inside = ((indices >= 0) & (indices * whole.chunk < box_shape(box))).all(1)
    return Occupancy(whole.chunk, np.unique(indices[is_inside], axis=0))
