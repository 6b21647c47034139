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
    origin: np.ndarray
    mask: np.ndarray

    @classmethod
    def trimmed(cls, origin: np.ndarray, mask: np.ndarray) -> Shape:
        (tight,) = ndimage.find_objects(mask.view(np.uint8))
        return cls(origin + box_origin(tight), mask[tight].copy())

    @cached_property
    def centre(self) -> np.ndarray:
        return self.origin + np.argwhere(self.mask).mean(0).round().astype(int)

    @property
    def radii(self) -> np.ndarray:
        """(z, y, x) of the solid ellipsoid that has the same spread."""
        return np.sqrt(5 * (np.argwhere(self.mask).var(0) + 1 / 12))  # a voxel's own variance

    def lies_in(self, box: Box) -> bool:
        """Whether its centre does."""
        return all(span.start <= c < span.stop for span, c in zip(box, self.centre, strict=True))

    def moved(self, offset: np.ndarray) -> Shape:
        return Shape(self.origin + offset, self.mask)

    def enlarged(self, grid: Resampling, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Its mask between two corners of the source's grid, with an interpolated outline."""
        if grid.source == grid.shape:
            return self.mask[tuple(map(slice, low - self.origin, high - self.origin))]
        inside = self.mask.astype(np.float32)
        for axis, (factor, size) in enumerate(zip(grid.factors, grid.shape, strict=True)):
            places = ((np.arange(low[axis], high[axis]) + 0.5) / factor - 0.5).clip(0, size - 1)
            weights = (
                1 - np.abs(places - self.origin[axis] - np.arange(len(inside))[:, None])
            ).clip(0)
            inside = np.tensordot(inside, weights.astype(np.float32), (0, 0))
        return inside > 0.499


def packed(shapes: Sequence[Shape]) -> dict[str, np.ndarray]:
    """Plain arrays, with one bit for each voxel of a shape's box."""
    rows = [(*shape.origin, *shape.mask.shape, *shape.centre) for shape in shapes]
    origins, sides, centres = np.array(rows, np.int32).reshape(-1, 3, 3).swapaxes(0, 1)
    bits = np.concatenate([np.zeros(0, np.uint8), *(np.packbits(shape.mask) for shape in shapes)])
    return {"origins": origins, "sides": sides, "centres": centres, "bits": bits}


def unpacked(arrays: Mapping[str, np.ndarray], rows: np.ndarray) -> list[Shape]:
    sides = arrays["sides"]
    starts = np.r_[0, np.cumsum(-(-sides.prod(1) // 8))]
    masks = (np.unpackbits(arrays["bits"][starts[row] : starts[row + 1]]) for row in rows)
    return [
        Shape(arrays["origins"][row], mask[: sides[row].prod()].reshape(sides[row]).view(bool))
        for row, mask in zip(rows, masks, strict=True)
    ]
