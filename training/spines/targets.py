"""What the spine network should make of a generated scene."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.scenes.nuclei.territories import Ellipsoids
from gpurecon.scenes.spines.growth import Tube
from gpurecon.scenes.spines.scene import SpineScene
from gpurecon.spines.shapes.resolution import apparent_radii

_MARK_UM = 0.15  # the least deviation of a head's mark, and of a shaft's axis
_MARK_BLURS, _MARK_PLANES = 0.55, 0.6  # along z it is at least these shares of the blur and a plane


def scene_targets(scene: SpineScene) -> dict[str, np.ndarray]:
    """The targets of `SPINES`."""
    shape, size = scene.image.shape, scene.voxel_um

    def solid(tubes: Sequence[Tube], step: int) -> np.ndarray:
        points = np.concatenate([np.zeros((0, 3)), *(tube.points[::step] for tube in tubes)])
        radii = np.concatenate([np.zeros(0), *(tube.radii[::step] for tube in tubes)])
        return _levels(points / size, apparent_radii(radii, scene.blur_um, size) / size, shape) < 1

    heads = [Tube(spine.head[None], np.array([spine.head_radius])) for spine in scene.spines]
    shaft = solid(scene.shafts, 3)
    spine = solid([*heads, *(spine.neck for spine in scene.spines)], 1) & ~shaft
    sigmas = mark_sigmas(size, scene.blur_um)
    axis = np.concatenate([np.zeros((0, 3)), *(tube.points[::2] for tube in scene.shafts)]) / size
    centres = np.array([spine.head for spine in scene.spines]).reshape(-1, 3) / size
    return {
        "spine": spine.astype(np.float32),
        "head": marks(centres, sigmas, shape),
        "shaft": shaft.astype(np.float32),
        "axis": marks(axis, sigmas, shape),
    }


def mark_sigmas(voxel_um: np.ndarray, blur_um: np.ndarray) -> np.ndarray:
    """(z, y, x) in voxels. A place is known no better than the blur allows."""
    axial = max(_MARK_BLURS * blur_um[0], _MARK_PLANES * voxel_um[0])
    return np.maximum([axial, *blur_um[1:]], _MARK_UM) / voxel_um


def marks(points: np.ndarray, sigmas: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The upper envelope of a Gaussian of height 1 at each of (n, 3) points, in voxels."""
    deviations = 2.5 * _levels(points, np.broadcast_to(2.5 * sigmas, points.shape), shape)
    return np.where(deviations < 3, np.exp(-0.5 * deviations**2), 0).astype(np.float32)


def _levels(centres: np.ndarray, semi_axes: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    axes = np.eye(3) / semi_axes[:, None]
    return Ellipsoids(centres, axes, np.zeros((len(centres), 0, 3))).territories(shape)[1]
