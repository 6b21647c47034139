"""A user's mask of the neurites as labels: its targets, and the score of a tracing against it."""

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

_TILE_VOX = 192  # the mask is skeletonised in tiles, so that it need not fit in memory
_TILE_MARGIN_VOX = 12
_MASK_REACH_VOX = 2  # the target field is 0 further than this from the mask
_DEPTH_OFFSETS = np.arange(-2, 3)  # a neurite shows in a slice from up to two planes away
_TOLERANCE_VOX = 3.0  # as in `compare`


@dataclass(frozen=True)
class MaskLabels:
    """Labels from a mask, in working voxels. `TracingLabels` has the same methods.

    Attributes
    ----------
    points : (n, 3)
        The mask's centrelines.
    mask, known
        Boolean arrays, which may be lazy: the neurites, and where the mask is valid.
    note
        What the report says about these labels.
    """

    points: np.ndarray
    mask: Any
    known: Any
    note: str = "a mask, which is taken as complete"

    @classmethod
    def of(cls, mask: Any, known: Any, image: Any, levels: Levels) -> MaskLabels:
        """Find the centrelines of a mask, tile by tile."""
        points_by_tile = [np.zeros((0, 3))]
        for tile in tiles(image.shape, _TILE_VOX, _TILE_MARGIN_VOX):
            is_known = np.asarray(known[tile.outer])
            is_neurite = np.asarray(mask[tile.outer]) & is_known
            if is_neurite.any():
                pixels = filled(np.asarray(image[tile.outer]), levels)
                points = _centrelines(is_neurite, is_known, pixels) + box_origin(tile.outer)
                points_by_tile.append(points[is_within(points, tile.core)])
        return cls(np.concatenate(points_by_tile), mask, known)

    def targets(self, box: Box, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the target field in a box, and a mask of the voxels where it is known."""
        points = self.points[is_within(self.points, box, FIELD_REACH_VOX)] - box_origin(box)
        tile = Tile.around(box, _MASK_REACH_VOX, self.mask.shape)
        mask = np.asarray(self.mask[tile.outer])
        is_near_mask = ndimage.maximum_filter(mask, 2 * _MASK_REACH_VOX + 1)[tile.inner]
        known = np.asarray(self.known[box])
        voxels = np.argwhere(is_near_mask & known)
        distance = KDTree(points).query(voxels, distance_upper_bound=FIELD_REACH_VOX)[0]
        field = np.zeros(pixels.shape, np.float32)
        field[*voxels.T] = np.exp(-0.5 * (distance / FIELD_SIGMA_VOX) ** 2)
        return field, known

    def score(self, traced: Forest, box: Box) -> float:
        """Return the F1 of a tracing within a box.

        Precision is the share of the traced cable in known voxels that lies on the mask, or a pixel
        beside it. Recall is the share of the mask's centrelines that has traced cable near it.
        """
        centrelines = self.points[is_within(self.points, box)]
        cable = traced.sample_cable(1.0)[0]
        cable = cable[is_within(cable, box)]
        cable_voxels = tuple((cable - box_origin(box)).round().astype(np.int64).T)
        widened_mask = ndimage.maximum_filter(np.asarray(self.mask[box]), (1, 3, 3))
        is_known = np.asarray(self.known[box])[cable_voxels]
        is_on_mask = widened_mask[cable_voxels][is_known]
        if not len(is_on_mask) or not len(centrelines):
            return 0.0
        precision = is_on_mask.mean()
        recall = np.mean(KDTree(cable).query(centrelines)[0] <= _TOLERANCE_VOX)
        return float(2 * precision * recall / (precision + recall or 1))


def _centrelines(mask: np.ndarray, known: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return the (n, 3) points of a mask's skeleton.

    Where only single slices are labelled, each is skeletonised in 2D. The neurite's centre may lie
    above or below such a slice, so the depth of those points is taken from the image.
    """
    is_slice = _in_lone_slices(known)
    solid = mask & ~is_slice
    skeleton = skeletonize(solid) if solid.any() else solid
    points = [np.argwhere(skeleton).astype(np.float64)]
    smooth = ndimage.gaussian_filter(pixels, (0.6, 1, 1))
    for z in np.flatnonzero((mask & is_slice).any((1, 2))):
        y, x = np.nonzero(skeletonize(mask[z] & is_slice[z]))
        planes = (z + _DEPTH_OFFSETS[:, None]).clip(0, len(mask) - 1)
        profiles = smooth[planes, y, x]  # (offsets, points): the intensity along z
        weights = (profiles - profiles.min(0)) ** 2 + 1e-12
        depth = z + _DEPTH_OFFSETS @ weights / weights.sum(0)
        points.append(np.column_stack([depth, y, x]))
    return np.concatenate(points)


def _in_lone_slices(known: np.ndarray) -> np.ndarray:
    """Return a mask of the known voxels in layers that are too thin for a skeleton in 3D."""
    if len(known) == 1:
        return np.ones(known.shape, bool)
    # An opening along z keeps the layers that are at least three planes thick.
    eroded = ndimage.minimum_filter1d(known, 3, axis=0, mode="nearest")
    in_thick_layer = ndimage.maximum_filter1d(eroded, 3, axis=0)
    return np.asarray(known & ~in_thick_layer)
