"""The spine network's targets for a generated scene: two masks and two heatmaps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.scenes.nuclei.territories import Ellipsoids
from gpurecon.scenes.spines.growth import Tube
from gpurecon.scenes.spines.scene import SpineScene
from gpurecon.spines.shapes.resolution import apparent_radii

_MIN_SIGMA_UM = 0.15  # of the Gaussians in a heatmap
# Along z, their sigma is also at least these shares of the blur's and of the plane spacing.
_AXIAL_BLUR_SHARE = 0.55
_PLANE_SPACING_SHARE = 0.6
# In a plane, a head's sigma is also at least this share of its radius. The centre of a large head
# is uncertain, and a narrow target would teach a low, wide peak there.
_PLANE_HEAD_SHARE = 0.55
HEATMAP_REACH_SIGMAS = 3  # a heatmap is 0 further than this from its points
# Distances are computed only a little beyond an ellipsoid's surface, so the ellipsoids around a
# heatmap's points are this many sigmas large.
_ELLIPSOID_SIGMAS = 2.5


def scene_targets(scene: SpineScene) -> dict[str, np.ndarray]:
    """Return the (z, y, x) targets of `SPINES`, each with values from 0 to 1."""
    shape, voxel_um = scene.image.shape, scene.voxel_um
    heads = [Tube(spine.head[None], np.array([spine.head_radius])) for spine in scene.spines]
    necks = [spine.neck for spine in scene.spines]
    is_shaft = _tube_mask(scene, scene.shafts, step=3)
    is_spine = _tube_mask(scene, [*heads, *necks], step=1) & ~is_shaft

    sigmas = heatmap_sigmas(voxel_um, scene.blur_um)
    head_centres_um = np.array([spine.head for spine in scene.spines]).reshape(-1, 3)
    head_sigmas = np.tile(sigmas, (len(heads), 1))
    if shape[0] == 1:
        radii_vox = np.array([spine.head_radius for spine in scene.spines]) / voxel_um[1]
        head_sigmas = np.maximum(head_sigmas, _PLANE_HEAD_SHARE * radii_vox[:, None])
    axis_points_um = np.concatenate([np.zeros((0, 3)), *(s.points[::2] for s in scene.shafts)])
    return {
        "spine": is_spine.astype(np.float32),
        "head": heatmap(head_centres_um / voxel_um, head_sigmas, shape),
        "shaft": is_shaft.astype(np.float32),
        "axis": heatmap(axis_points_um / voxel_um, sigmas, shape),
    }


def _tube_mask(scene: SpineScene, tubes: Sequence[Tube], step: int) -> np.ndarray:
    """Return the mask of tubes as wide as they look: a blurred ball at every ``step``-th point."""
    points_um = np.concatenate([np.zeros((0, 3)), *(tube.points[::step] for tube in tubes)])
    radii_um = np.concatenate([np.zeros(0), *(tube.radii[::step] for tube in tubes)])
    semi_axes = apparent_radii(radii_um, scene.blur_um, scene.voxel_um) / scene.voxel_um
    return _ellipsoid_distance(points_um / scene.voxel_um, semi_axes, scene.image.shape) < 1


def heatmap_sigmas(voxel_um: np.ndarray, blur_um: np.ndarray) -> np.ndarray:
    """Return a heatmap's (z, y, x) sigmas in voxels. They grow with the microscope's blur."""
    axial_um = max(_AXIAL_BLUR_SHARE * blur_um[0], _PLANE_SPACING_SHARE * voxel_um[0])
    return np.maximum([axial_um, *blur_um[1:]], _MIN_SIGMA_UM) / voxel_um


def heatmap(points: np.ndarray, sigmas: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the maximum of Gaussians of height 1 at (n, 3) points. All is in voxels.

    ``sigmas`` are (3,), or (n, 3) for each point.
    """
    semi_axes = np.broadcast_to(_ELLIPSOID_SIGMAS * sigmas, points.shape)
    in_sigmas = _ELLIPSOID_SIGMAS * _ellipsoid_distance(points, semi_axes, shape)
    gaussians = np.exp(-0.5 * in_sigmas**2)
    return np.where(in_sigmas < HEATMAP_REACH_SIGMAS, gaussians, 0).astype(np.float32)


def _ellipsoid_distance(
    centres: np.ndarray, semi_axes: np.ndarray, shape: Sequence[int]
) -> np.ndarray:
    """Return each voxel's least distance from (n, 3) centres, in units of their (n, 3) semi-axes.

    It is 1 on an ellipsoid's surface, and a large constant far outside all of them.
    """
    to_unit_ball = np.eye(3) / semi_axes[:, None]  # (n, 3, 3)
    no_lumps = np.zeros((len(centres), 0, 3))
    return Ellipsoids(centres, to_unit_ball, no_lumps).territories(shape)[1]
