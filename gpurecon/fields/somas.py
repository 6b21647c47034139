"""From the marked supervoxels of a whole image (see `soma_marks`) to separate somas."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gpurecon.graphs.basins import split_at_necks
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import component_labels
from gpurecon.structures.curves import Curves
from gpurecon.structures.somas import SUPERVOXEL_VOX, Somas

_LEAST_RADIUS_VOX = 3.0  # the smallest somas that the network was trained on have 4
_NECK_SHARE = 0.7  # touching somas part where their waist is narrower than this
_SWELLING_SHARE = 1 / 8  # a body with so little of a near soma's volume lies on that soma's trunk
_SWELLING_RADII = 4  # and this is near, in that soma's radii
_LARGEST_BOX = 256**3  # supervoxels around a connected piece; a larger one is tissue
_GIVEN_RADIUS_VOX = 4.0  # of a user's soma at which the image shows none
# Without a network, a soma is a round place that is much thicker than the neurites.
_OVER_NEURITES = 3.0  # in radius; boutons stay below it
_CORE_SHARE = 0.7  # of the thickest place
_LONGEST_CORE = 1.5  # in the thickest place's radii, from the middle to the end


def separate_somas(marks: np.ndarray) -> Somas:
    """Make somas of marks that show only somas: part touching ones, and drop small bodies."""
    bodies = []
    for origin, mask in _connected_pieces(marks):
        mask = np.stack([ndimage.binary_fill_holes(plane) for plane in mask])
        depth = ndimage.gaussian_filter(_depth_in_plane(mask), 0.7)
        labels = split_at_necks(depth, mask, _NECK_SHARE)
        bodies += [_filling(origin, labels == label) for label in np.unique(labels[mask])]
    somas = _large_somas(bodies, _LEAST_RADIUS_VOX)

    volumes = np.bincount(somas.owner)
    nearby = KDTree(somas.centres).query_ball_point(somas.centres, _SWELLING_RADII * somas.radii)
    is_swelling = np.zeros(len(somas), bool)
    for volume, others in zip(volumes, nearby, strict=True):
        is_swelling[others] |= volumes[others] < _SWELLING_SHARE * volume
    return somas.select(~is_swelling)


def round_somas(marks: np.ndarray, curves: Curves) -> Somas:
    """Make somas of marks that show whatever is thick: keep the round cores, and not the trunks."""
    if not len(marks):
        return Somas.of([])
    least_radius = max(_OVER_NEURITES * _neurite_radius(marks, curves), 2 * _LEAST_RADIUS_VOX)
    bodies = []
    for origin, mask in _connected_pieces(marks):
        depth = _depth_in_plane(mask)
        if SUPERVOXEL_VOX * (depth.max() + 0.5) < least_radius:
            continue
        cores, count = ndimage.label(depth >= _CORE_SHARE * depth.max(), np.ones((3, 3, 3)))
        for label in range(1, count + 1):
            core = cores == label
            thickest, in_plane = depth[core].max(), np.argwhere(core)[:, 1:]
            half_length = np.linalg.norm(in_plane - in_plane.mean(0), axis=1).max()
            if half_length <= _LONGEST_CORE * thickest:
                is_near = ndimage.distance_transform_edt(~core) <= _CORE_SHARE * thickest + 1
                # The marks were eroded by one supervoxel, which this puts back.
                body = ndimage.maximum_filter(mask & is_near, (1, 3, 3))
                bodies.append(_filling(origin, body))
    return _large_somas(bodies, least_radius)


def somas_at(points: np.ndarray, found: Somas) -> Somas:
    """Make a soma at each of the user's (k, 3) points.

    It takes the shape of the soma that was ``found`` there, or is a small ball. Several points in
    one found soma share it out by distance.
    """
    distance, nearest_filling = found.nearest(points, _GIVEN_RADIUS_VOX)
    host = np.where(np.isfinite(distance), np.append(found.owner, -1)[nearest_filling], -1)
    bodies = []
    for row, point in enumerate(points):
        filling = found.filling[found.owner == host[row]]
        sharers = np.flatnonzero(host == host[row])
        nearest_sharer = sharers[KDTree(points[sharers]).query(filling)[1]]
        its_share = filling[nearest_sharer == row]
        bodies.append(its_share if len(its_share) else point + ball_filling(_GIVEN_RADIUS_VOX))
    return Somas.of(bodies, points)


def ball_filling(radius: float) -> np.ndarray:
    """Return (m, 3) offsets in voxels, a supervoxel apart, that fill a ball."""
    reach = radius // SUPERVOXEL_VOX
    steps = SUPERVOXEL_VOX * np.arange(-reach, reach + 1)
    offsets = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)
    return offsets[np.linalg.norm(offsets, axis=1) < radius]


def _neurite_radius(marks: np.ndarray, curves: Curves) -> float:
    """Return the median radius of the centrelines, leaving out what is traced inside the marks."""
    if not len(curves):
        return 0
    index = KDTree(marks * SUPERVOXEL_VOX)
    is_outside = np.isinf(index.query(curves.points, distance_upper_bound=2 * SUPERVOXEL_VOX)[0])
    return float(np.median(curves.radius[is_outside] if is_outside.any() else curves.radius))


def _connected_pieces(marks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the origin and the mask, with an empty rim, of each connected set of marks."""
    marks = np.unique(marks, axis=0)
    touching = KDTree(marks).query_pairs(1.1, output_type="ndarray")
    for rows in rows_by_label(component_labels(len(marks), touching)):
        origin = marks[rows].min(0) - 1
        shape = marks[rows].max(0) - origin + 2
        if np.prod(shape, dtype=float) <= _LARGEST_BOX:
            mask = np.zeros(shape, bool)
            mask[*(marks[rows] - origin).T] = True
            yield origin, mask


def _depth_in_plane(mask: np.ndarray) -> np.ndarray:
    """Return the distance to the mask's edge within each plane.

    The planes' spacing may be unknown, and a soma only a few of them deep.
    """
    return np.stack([ndimage.distance_transform_edt(plane) for plane in mask])


def _filling(origin: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the middles, in voxels, of the supervoxels in a mask that starts at ``origin``."""
    return (np.argwhere(mask) + origin) * SUPERVOXEL_VOX + (SUPERVOXEL_VOX - 1) / 2


def _large_somas(bodies: list[np.ndarray], least_radius: float) -> Somas:
    somas = Somas.of(bodies)
    return somas.select(somas.radii >= least_radius)
