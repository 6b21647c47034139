"""Nuclei as small masks on the working grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from gpurecon.imaging.scale import Resampling
from gpurecon.structures.boxes import Box, box_origin

PLANE_DEPTH_VOX = 0.5  # the radius along z that stands for a nucleus in a single plane


@dataclass(frozen=True)
class Shape:
    """One nucleus: a boolean (z, y, x) ``mask``, whose first voxel lies at ``origin``.

    An outline takes in some of the microscope's blur. ``interior_share`` is how much of the mask
    lies within the nucleus's true surface.
    """

    origin: np.ndarray
    mask: np.ndarray
    interior_share: float = 1.0

    @classmethod
    def trimmed(cls, origin: np.ndarray, mask: np.ndarray) -> Shape:
        """Make a shape whose mask is cropped to its bounding box."""
        (tight,) = ndimage.find_objects(mask.view(np.uint8))
        return cls(origin + box_origin(tight), mask[tight].copy())

    @property
    def box(self) -> Box:
        """The box that its mask fills."""
        return tuple(map(slice, self.origin, self.origin + self.mask.shape))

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
        return replace(self, origin=self.origin + offset)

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


def ellipsoid_volume(radii: np.ndarray, is_plane: bool) -> np.ndarray:
    """Return the volume for (..., 3) radii along z, y and x; in a plane, the ellipse's area."""
    area = np.pi * radii[..., 1] * radii[..., 2]
    return np.asarray(area if is_plane else 4 / 3 * radii[..., 0] * area)


def packed(shapes: Sequence[Shape]) -> dict[str, np.ndarray]:
    """Store shapes as plain arrays, with one bit for each voxel of a shape's box."""
    rows = [(*shape.origin, *shape.mask.shape, *shape.centre) for shape in shapes]
    origins, sides, centres = np.array(rows, np.int32).reshape(-1, 3, 3).swapaxes(0, 1)
    bits = np.concatenate([np.zeros(0, np.uint8), *(np.packbits(shape.mask) for shape in shapes)])
    shares = np.array([shape.interior_share for shape in shapes], np.float32)
    return {
        "origins": origins,
        "sides": sides,
        "centres": centres,
        "bits": bits,
        "interior_shares": shares,
    }


def unpacked(arrays: Mapping[str, np.ndarray], rows: np.ndarray) -> list[Shape]:
    """Rebuild the masks in some ``rows`` of what `packed` stored."""
    sides = arrays["sides"]
    byte_counts = (sides.prod(1) + 7) // 8
    starts = np.r_[0, np.cumsum(byte_counts)]
    masks = (np.unpackbits(arrays["bits"][starts[row] : starts[row + 1]]) for row in rows)
    return [
        Shape(arrays["origins"][row], mask[: sides[row].prod()].reshape(sides[row]).view(bool))
        for row, mask in zip(rows, masks, strict=True)
    ]
