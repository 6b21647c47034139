"""A head's size from its integrated intensity, against the dye's concentration in the shaft.

Blur spreads intensity and loses none, so a head's integrated intensity gives its true volume,
however large it looks. Lengths are in µm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.spines.shapes.channel import Channel
from gpurecon.spines.shapes.surround import Surround
from gpurecon.spines.shapes.tubes import Tube, gaussian_density
from gpurecon.structures.curves import norm, unit

_RADII_UM = (0.1, 0.7)  # the least and the greatest of a head
_HEAD_BLURS = 1.25  # a head is summed out to this many deviations beyond its surface
_NECK_BLURS = 1.5  # from this many deviations under a head on, the intensity is its neck's
_NEIGHBOUR_UM = 4.0  # a head that is farther away takes none of this one's voxels
_CUT_OFF_BLURS = 1.3  # a tenth of a Gaussian lies beyond this many deviations on one side


@dataclass(frozen=True)
class Head:
    """A spine's head beside its ``tube``.

    ``volume`` is in µm³; in a plane it is only as true as the plane is a sum along z. It is NaN if
    the head is no brighter than the shaft's light there, and a lower bound if it ``is_saturated``
    or ``is_cut_off`` by the image's edge or by missing voxels. ``radius`` is that of a ball of this
    volume, within the range of real heads.
    """

    centre: np.ndarray
    tube: Tube
    surround: Surround
    volume: float
    radius: float
    is_saturated: bool
    is_cut_off: bool


def measure_head(
    fill: Channel, voxel_um: np.ndarray, centre: np.ndarray, tube: Tube, heads: KDTree
) -> Head:
    """Sum the dye around one head, beyond a plane across its neck.

    The shaft's share is taken off, and that of the neck between the plane and the head. The sum is
    divided by the share that it would find of a blurred ball (the aperture correction).
    """
    # A plane is one layer of unit depth, and any axial blur serves, as its offsets along z are 0.
    is_plane = not tube.blur[0]
    blur = np.full(3, tube.blur[1]) if is_plane else tube.blur
    axes = slice(1 if is_plane else 0, 3)
    voxel_volume = voxel_um[axes].prod()

    reach = _RADII_UM[1] + _HEAD_BLURS * blur
    voxels, offsets = fill.voxels_around(centre, reach, voxel_um)
    in_reach = norm(offsets / reach) < 1.1
    voxels, offsets = voxels[in_reach], offsets[in_reach]
    is_own = _is_nearest_head(offsets, centre, heads, blur)
    is_saturated = fill.saturated(voxels)
    surround = Surround.fit(fill, voxel_um, centre, tube, heads)
    excess = fill.values(voxels) - surround.background - surround.shaft_light(centre + offsets)
    # Where the shaft alone would saturate a voxel, the head's share of it is still no less than 0.
    excess = np.where(is_saturated, excess.clip(0), excess)
    dye_volumes = np.nan_to_num(excess) * is_own * voxel_volume / tube.concentration

    # With much axial blur, a head is told from its shaft better in the plane than in depth.
    outward = unit((centre - tube.point) / blur**2)
    outward_blur = np.linalg.norm(outward * blur)
    to_shaft_surface = (centre - tube.point) @ outward - tube.radius
    along = offsets @ outward
    pixel_um = voxel_um[1]
    radius = 0.3  # a first guess; each round takes the radius of the volume that it found
    for _ in range(3):
        cut = max(min(radius + _NECK_BLURS * outward_blur, to_shaft_surface), radius / 2)
        is_near = norm(offsets / (radius + _HEAD_BLURS * blur)) < 1.1
        in_head = (0.5 + (along + cut) / pixel_um).clip(0, 1) * is_near
        in_neck = gaussian_density(along + cut, pixel_um) * is_near * max(cut - radius, 0)
        sigmas = np.sqrt(blur**2 + radius**2 / 5)  # a solid ball has a variance of r² / 5
        ball = gaussian_density(offsets[:, axes], sigmas[axes]).prod(1)
        found_share = ball @ (in_head - in_neck) / (ball.sum() or 1)
        volume = (dye_volumes @ in_head - max(dye_volumes @ in_neck, 0)) / (found_share or np.nan)
        radius = float(
            np.fmin(np.fmax(np.cbrt(3 * volume / 4 / np.pi), _RADII_UM[0]), _RADII_UM[1])
        )

    is_summed = is_own & (in_head > 0.5)
    to_faces = np.minimum(
        centre + voxel_um / 2, (np.array(fill.pixels.shape) - 0.5) * voxel_um - centre
    )
    is_at_face = (to_faces < _CUT_OFF_BLURS * sigmas)[axes].any()
    return Head(
        centre,
        tube,
        surround,
        volume=float(volume) if volume > 0 else np.nan,
        radius=radius,
        is_saturated=bool(is_saturated[is_summed].any()),
        is_cut_off=bool(is_at_face or np.isnan(excess[is_summed]).any()),
    )


def _is_nearest_head(
    offsets: np.ndarray, centre: np.ndarray, heads: KDTree, blur: np.ndarray
) -> np.ndarray:
    """Return which of (n, 3) offsets from a head are nearer to no other, in units of the blur."""
    scale = np.hypot(blur, 0.15)
    others = (heads.data[heads.query_ball_point(centre, _NEIGHBOUR_UM)] - centre) / scale
    # A point is nearer to another head if it lies beyond the plane halfway to it.
    return np.asarray((others @ (offsets / scale).T <= (others**2).sum(1)[:, None] / 2).all(0))
