"""What a user's mask teaches, and how well a tracing agrees with it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

from gpurecon.imaging.distance_field import FIELD_REACH_VOX, FIELD_SIGMA_VOX
from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.tiling import tiles
from gpurecon.structures.boxes import Box, Tile, box_origin, is_within
from gpurecon.structures.forest import Forest

_READ_VOX, _MARGIN_VOX = 192, 12
_DEPTHS = np.arange(-2, 3)  # a neurite shows in a slice from this many planes away
_NEAR_VOX = 3.0  # as in `compare`


@dataclass(frozen=True)
class MaskLabels:
    """The ``points`` of a mask's centrelines; the ``mask`` and ``known`` voxels may be lazy."""

    points: np.ndarray
    mask: Any
    known: Any
    note: str = "a mask, which is taken as complete"

    @classmethod
    def of(cls, mask: Any, known: Any, image: Any, levels: Levels) -> MaskLabels:
        parts = [np.zeros((0, 3))]
        for tile in tiles(image.shape, _READ_VOX, _MARGIN_VOX):
            is_known = np.asarray(known[tile.outer])
            if (inside := np.asarray(mask[tile.outer]) & is_known).any():
                pixels = filled(np.asarray(image[tile.outer]), levels)
                points = _centrelines(inside, is_known, pixels) + box_origin(tile.outer)
                parts.append(points[is_within(points, tile.core)])
        return cls(np.concatenate(parts), mask, known)

    def targets(self, box: Box, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field in a box, and where that is known."""
        points = self.points[is_within(self.points, box, FIELD_REACH_VOX)] - box_origin(box)
        outer = Tile.around(box, 2, self.mask.shape)
        is_near = ndimage.maximum_filter(np.asarray(self.mask[outer.outer]), 5)[outer.inner]
        known, field = np.asarray(self.known[box]), np.zeros(pixels.shape, np.float32)
        voxels = np.argwhere(is_near & known)
        distance = KDTree(points).query(voxels, distance_upper_bound=FIELD_REACH_VOX)[0]
        field[*voxels.T] = np.exp(-0.5 * (distance / FIELD_SIGMA_VOX) ** 2)
        return field, known

    def score(self, found: Forest, box: Box) -> float:
        """The F1 of the share of the centrelines that is reached, and of the cable on the mask."""
        cable, gold = found.sample_cable(1.0)[0], self.points[is_within(self.points, box)]
        cable = cable[is_within(cable, box)]
        voxels = tuple((cable - box_origin(box)).round().astype(np.int64).T)
        is_on = ndimage.maximum_filter(np.asarray(self.mask[box]), (1, 3, 3))[voxels]
        is_on = is_on[np.asarray(self.known[box])[voxels]]
        if not len(is_on) or not len(gold):
            return 0.0
        precision, recall = is_on.mean(), np.mean(KDTree(cable).query(gold)[0] <= _NEAR_VOX)
        return float(2 * precision * recall / (precision + recall or 1))


def _centrelines(mask: np.ndarray, known: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """(n, 3) points. Where a single slice is labelled, the image tells their depth."""
    is_slice = known & ~ndimage.minimum_filter1d(known, 3, 0, mode="nearest")
    is_slice &= ~ndimage.maximum_filter1d(known & ~is_slice, 3, 0) | (len(mask) == 1)
    is_slice |= len(mask) == 1
    solid = mask & ~is_slice
    points = [np.argwhere(skeletonize(solid) if solid.any() else solid).astype(np.float64)]
    smooth = ndimage.gaussian_filter(pixels, (0.6, 1, 1))
    for z in np.flatnonzero((mask & is_slice).any((1, 2))):
        y, x = np.nonzero(skeletonize(mask[z] & is_slice[z]))
        values = smooth[(z + _DEPTHS[:, None]).clip(0, len(mask) - 1), y, x]
        weights = (values - values.min(0)) ** 2 + 1e-12
        points.append(np.column_stack([z + _DEPTHS @ weights / weights.sum(0), y, x]))
    return np.concatenate(points)
