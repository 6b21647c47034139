"""`Atlas`: a volume of region ids, and the region and hemisphere at any position in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.morphometry.regions.ontology import OUTSIDE, Ontology
from gpurecon.morphometry.regions.orientation import LEFT_RIGHT, axis_along, reorient

__all__ = ["Atlas"]

UNKNOWN, LEFT, RIGHT = 0, 1, 2  # the last two are BrainGlobe's codes
HEMISPHERE_NAMES = np.array(["unknown", "left", "right"], object)  # by code
_PREVIEW_SIDE_VOX = 300  # about as many as a picture of the outline shows


@dataclass(frozen=True, eq=False)
class Atlas:
    """A brain atlas, from `read_atlas`.

    Attributes
    ----------
    annotation : (z, y, x) array
        The id of each voxel's smallest region, and 0 outside the brain.
    voxel_size : (z, y, x) in µm
        Position 0 is the centre of the first voxel.
    orientation : str
        The sides at which x, y and z start, such as ``"asr"``: anterior, superior and right.
    hemispheres : (z, y, x) array
        1 on the left, 2 on the right, and 0 where that is unknown.
    ontology
        The regions' acronyms, names and parents.
    name, source
        BrainGlobe's name for it, or None; and the files that it was read from.
    """

    annotation: np.ndarray
    voxel_size: tuple[float, ...]
    orientation: str
    hemispheres: np.ndarray
    ontology: Ontology
    name: str | None = None
    source: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Atlas({len(self.ontology.regions)} regions, {self.annotation.shape} voxels "
            f"of {self.voxel_size} µm, orientation {self.orientation})"
        )

    def look_up(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) region ids and hemisphere codes at (n, 3) points as z, y, x in µm.

        Both are 0 for a point that is in no region.
        """
        nearest = np.floor(np.divide(points, self.voxel_size) + 0.5)
        is_within = ((nearest >= 0) & (nearest < self.annotation.shape)).all(1)
        voxels = tuple(np.where(is_within[:, None], nearest, 0).astype(np.int64).T)
        ids = np.where(is_within, self.annotation[voxels].astype(np.int64), OUTSIDE)
        return ids, np.where(ids == OUTSIDE, UNKNOWN, self.hemispheres[voxels])

    def from_orientation(self, points: np.ndarray, orientation: str) -> np.ndarray:
        """Bring (n, 3) points as z, y, x in µm into atlas space, by swapping and reversing axes.

        ``orientation`` names the sides of the atlas at which the points' x, y and z start.
        """
        last_voxel = np.subtract(self.annotation.shape, 1) * self.voxel_size
        return reorient(points, orientation[::-1], self.orientation[::-1], last_voxel)

    def preview(self) -> tuple[np.ndarray, int]:
        """Return a view of every n-th voxel of the annotation, small enough to search, and n."""
        step = -(-max(self.annotation.shape) // _PREVIEW_SIDE_VOX)
        return self.annotation[::step, ::step, ::step], step


def halves(shape: tuple[int, ...], orientation: str) -> np.ndarray:
    """Return the hemisphere codes of a (z, y, x) volume that is split in the middle.

    The result is a broadcast view, and takes no memory.
    """
    orientation_zyx = orientation[::-1]
    axis = axis_along(orientation_zyx, LEFT_RIGHT)
    from_right = np.full(shape[axis], LEFT, np.uint8)
    from_right[: round(shape[axis] / 2)] = RIGHT  # where BrainGlobe splits its symmetric atlases
    codes = from_right if orientation_zyx[axis] == "r" else from_right[::-1]
    other_axes = [other for other in range(3) if other != axis]
    return np.broadcast_to(np.expand_dims(codes, other_axes), shape)
