"""Nuclei as small masks on the working grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from gpurecon.imaging.scale import Resampling
from gpurecon.structures.boxes import Box, box_origin


@dataclass(frozen=True)
class Shape:
    """One nucleus: a boolean (z, y, x) ``mask``, whose first voxel lies at ``origin``."""

    origin: np.ndarray
    mask: np.ndarray

    @classmethod
    def trimmed(cls, origin: np.ndarray, mask: np.ndarray) -> Shape:
        """Make a shape whose mask is cropped to its bounding box."""
        (tight,) = ndimage.find_objects(mask.view(np.uint8))
        return cls(origin + box_origin(tight), mask[tight].copy())

    @cached_property
    def centre(self) -> np.ndarray:
        """The voxel nearest to its centroid."""
        return self.origin + np.argwhere(self.mask).mean(0).round().astype(int)

    @property
    def radii(self) -> np.ndarray:
        """The (z, y, x) radii of the solid ellipsoid that has the same variances."""
        return np.sqrt(5 * (np.argwhere(self.mask).var(0) + 1 / 12))  # a voxel's own variance

    def lies_in(self, box: Box) -> bool:
        """Tell whether its centre lies in the box."""
        return all(span.start <= c < span.stop for span, c in zip(box, self.centre, strict=True))

    def moved(self, offset: np.ndarray) -> Shape:
        return Shape(self.origin + offset, self.mask)

    def enlarged(self, grid: Resampling, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return its mask on the source's grid, from corner ``low`` to ``high``.

        The mask is interpolated linearly, one axis at a time, so that the outline is smooth.
        """
        if grid.source == grid.shape:
            return self.mask[tuple(map(slice, low - self.origin, high - self.origin))]
        inside = self.mask.astype(np.float32)
        for axis, (factor, size) in enumerate(zip(grid.factors, grid.shape, strict=True)):
            places = ((np.arange(low[axis], high[axis]) + 0.5) / factor - 0.5).clip(0, size - 1)
            distances = np.abs(places - self.origin[axis] - np.arange(len(inside))[:, None])
            weights = (1 - distances).clip(0)  # (working voxels, source voxels)
            # This takes the first axis and puts the new one last, so three turns restore the order.
            inside = np.tensordot(inside, weights.astype(np.float32), (0, 0))
        return inside > 0.499


def packed(shapes: Sequence[Shape]) -> dict[str, np.ndarray]:
    """Store shapes as plain arrays, with one bit for each voxel of a shape's box."""
    rows = [(*shape.origin, *shape.mask.shape, *shape.centre) for shape in shapes]
    origins, sides, centres = np.array(rows, np.int32).reshape(-1, 3, 3).swapaxes(0, 1)
    bits = np.concatenate([np.zeros(0, np.uint8), *(np.packbits(shape.mask) for shape in shapes)])
    return {"origins": origins, "sides": sides, "centres": centres, "bits": bits}


def unpacked(arrays: Mapping[str, np.ndarray], rows: np.ndarray) -> list[Shape]:
    """Rebuild the shapes in some ``rows`` of what `packed` stored."""
    sides = arrays["sides"]
    byte_counts = (sides.prod(1) + 7) // 8
    starts = np.r_[0, np.cumsum(byte_counts)]
    masks = (np.unpackbits(arrays["bits"][starts[row] : starts[row + 1]]) for row in rows)
    return [
        Shape(arrays["origins"][row], mask[: sides[row].prod()].reshape(sides[row]).view(bool))
        for row, mask in zip(rows, masks, strict=True)
    ]
