"""From the cells of a volume that look like soma to separate somas."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gpurecon.graphs.basins import split_at_necks
from gpurecon.graphs.traversal import best_rows, component_labels, rows_by_label
from gpurecon.imaging.binning import binned
from gpurecon.structures.curves import Curves, dot, unit
from gpurecon.structures.somas import SUPERVOXEL_VOX, Somas

_LEAST_RADIUS_VOX = 3.0  # the generator's smallest somas have 4
_SURE_LOGIT, _DOUBTFUL_LOGIT = 1.0, -0.7
_RIM_STEPS = 3 * np.array([(0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0)])  # cells, in the plane
_NECK_SHARE = 0.7  # touching somas part where their waist is narrower than this
# One with so little of another's volume, and so near it, lies on its trunk.
_SWELLING_SHARE, _SWELLING_RADII = 1 / 8, 4
_LARGEST_CELLS = 256**3  # of the box around a piece; a larger one is tissue
_GIVEN_RADIUS_VOX = 4.0  # of a user's soma at which the image shows none
# Without a network, a soma is a round place that is much thicker than the neurites.
_OVER_NEURITES = 3.0  # in radius; boutons stay below it
_CORE_SHARE = 0.7  # of the thickest place
_LONGEST_CORE = 1.5  # in the thickest place's radii, from the middle to the end
# Where its body does not show, it is a star. Three neurites hardly ever cross in one point.
_STAR_ARMS, _STAR_VOX, _STAR_COSINE = 6, (5.0, 13.0), 0.96
_KNOT_WEIGHT = 0.5  # of an arm that passes by: in a knot of neurites, some aim anywhere by chance


def marked_cells(logits: np.ndarray) -> np.ndarray:
    """(m, 3) the cells of the bodies of which the network is sure somewhere.

    In a stack, a saturated or flat body is doubtful over much of its extent.
    """
    if logits.max() <= _SURE_LOGIT:
        return np.zeros((0, 3), np.int64)
    bodies = ndimage.label(logits > (_DOUBTFUL_LOGIT if len(logits) > 1 else 0))[0]
    return np.argwhere(np.isin(bodies, np.unique(bodies[logits > _SURE_LOGIT])))


def without_glare(cells: np.ndarray, pixels: np.ndarray, background: float) -> np.ndarray:
    """Less the bodies that are no brighter than twice their rim and half the brightest body."""
    if not len(cells):
        return cells
    body = component_labels(len(cells), KDTree(cells).query_pairs(1, output_type="ndarray"))
    last = np.subtract(pixels.shape, 1)

    def light(places: np.ndarray, quantile: float) -> float:
        values = pixels[*(SUPERVOXEL_VOX * places.reshape(-1, 3)).clip(0, last).T]
        return float(np.quantile(np.nan_to_num(values - background), quantile))

    inside, rims = np.zeros((2, body.max() + 1))
    for number, rows in enumerate(rows_by_label(body)):
        rim = (cells[rows, None] + _RIM_STEPS).reshape(-1, 3)
        rim = rim[KDTree(cells[rows]).query(rim, distance_upper_bound=2)[1] == len(rows)]
        inside[number], rims[number] = light(cells[rows], 0.75), light(rim, 0.5)
    return cells[((inside > 2 * rims) | (2 * inside > inside.max()))[body]]


def thick_cells(pixels: np.ndarray, level: float) -> np.ndarray:
    """For each cell of an image, whether it lies in something wide that is above ``level``."""
    is_bright = np.asarray(binned(pixels, (SUPERVOXEL_VOX,) * 3)) > level
    return np.asarray(
        ndimage.minimum_filter(is_bright, (1, 3, 3)) if is_bright.any() else is_bright
    )


def star_cells(curves: Curves, is_plane: bool) -> np.ndarray:
    """(m, 3) the cells around the points from which many centrelines run straight out.

    That is all that a bare field shows of a soma.
    """
    if is_plane or not len(curves):  # in a plane, crossings pile up by chance
        return np.zeros((0, 3), np.int64)
    near, far = _STAR_VOX
    index, points = KDTree(curves.points), curves.points
    crowded = points[
        index.query(points, 4 * _STAR_ARMS, distance_upper_bound=near)[0][:, -1] < near
    ]
    pairs = KDTree(crowded).sparse_distance_matrix(index, far, output_type="ndarray")
    pairs = pairs[pairs["v"] > near]
    outward = unit(points[pairs["j"]] - crowded[pairs["i"]])
    aims = np.abs(dot(outward, curves.tangents()[pairs["j"]])) > _STAR_COSINE
    arms = np.bincount(pairs["i"], aims, len(crowded)) / (far - near)
    passing = np.bincount(pairs["i"], ~aims, len(crowded)) / (far - near)
    is_star = arms - _KNOT_WEIGHT * passing > _STAR_ARMS - 0.5
    stars = component_labels(
        is_star.sum(), KDTree(crowded[is_star]).query_pairs(near, output_type="ndarray")
    )
    centres = crowded[is_star][best_rows(stars, -arms[is_star])]
    return np.unique(
        (centres[:, None] + 0.5 + _ball(near)).reshape(-1, 3) // SUPERVOXEL_VOX, axis=0
    ).astype(int)


def separate_somas(cells: np.ndarray) -> Somas:
    """The somas among the (m, 3) cells that the network marked. Touching ones are parted."""
    bodies = []
    for origin, mask in _pieces(cells):
        mask = np.stack([ndimage.binary_fill_holes(plane) for plane in mask])
        depth = ndimage.gaussian_filter(_depth_in_plane(mask), 0.7)
        labels = split_at_necks(depth, mask, _NECK_SHARE)
        bodies += [_filling(origin, labels == label) for label in np.unique(labels[mask])]
    somas = _large(bodies, _LEAST_RADIUS_VOX)
    is_swelling, volumes = np.zeros(len(somas), bool), np.bincount(somas.owner)
    nearby = KDTree(somas.centres).query_ball_point(somas.centres, _SWELLING_RADII * somas.radii)
    for volume, rows in zip(volumes, nearby, strict=True):
        is_swelling[rows] |= volumes[rows] < _SWELLING_SHARE * volume
    return somas.select(~is_swelling)


def round_somas(cells: np.ndarray, curves: Curves) -> Somas:
    """The somas among the (m, 3) `thick_cells`, without the trunks that they hang together with."""
    if not len(cells):
        return Somas.of([])
    apart = KDTree(cells * SUPERVOXEL_VOX).query(
        curves.points, distance_upper_bound=2 * SUPERVOXEL_VOX
    )[0]
    radii = curves.radius[np.isinf(apart)]  # of the neurites, not of what is traced in a soma
    neurite_radius = np.median(radii if len(radii) else curves.radius) if len(curves) else 0
    bodies, least = [], max(_OVER_NEURITES * neurite_radius, 2 * _LEAST_RADIUS_VOX)
    for origin, mask in _pieces(cells):
        depth = _depth_in_plane(mask)
        if SUPERVOXEL_VOX * (depth.max() + 0.5) < least:
            continue
        cores, count = ndimage.label(depth >= _CORE_SHARE * depth.max(), np.ones((3, 3, 3)))
        for core in (cores == label for label in range(1, count + 1)):
            places, thickest = np.argwhere(core)[:, 1:], depth[core].max()
            if np.linalg.norm(places - places.mean(0), axis=1).max() <= _LONGEST_CORE * thickest:
                near = ndimage.distance_transform_edt(~core) <= _CORE_SHARE * thickest + 1
                body = ndimage.maximum_filter(mask & near, (1, 3, 3))  # undoes `thick_cells`
                bodies.append(_filling(origin, body))
    return _large(bodies, least)


def somas_at(points: np.ndarray, found: Somas) -> Somas:
    """The user's (k, 3) somas. Each takes the shape of the one that was ``found`` there, if any."""
    distance, rows = found.nearest(points, _GIVEN_RADIUS_VOX)
    host = np.where(np.isfinite(distance), np.append(found.owner, -1)[rows], -1)
    ball, bodies = _ball(_GIVEN_RADIUS_VOX), []
    for row, point in enumerate(points):
        body, sharers = found.filling[found.owner == host[row]], np.flatnonzero(host == host[row])
        body = body[sharers[KDTree(points[sharers]).query(body)[1]] == row]
        bodies.append(body if len(body) else point + ball)
    return Somas.of(bodies, points)


def _ball(radius: float) -> np.ndarray:
    """(m, 3) offsets, a cell apart."""
    steps = SUPERVOXEL_VOX * np.arange(-(radius // SUPERVOXEL_VOX), radius // SUPERVOXEL_VOX + 1)
    offsets = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)
    return offsets[np.linalg.norm(offsets, axis=1) < radius]


def _pieces(cells: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The origin and the mask, with an empty rim, of each set of cells that hang together."""
    cells = np.unique(cells, axis=0)
    touching = KDTree(cells).query_pairs(1.1, output_type="ndarray")
    for rows in rows_by_label(component_labels(len(cells), touching)):
        origin = cells[rows].min(0) - 1
        shape = cells[rows].max(0) - origin + 2
        if np.prod(shape, dtype=float) <= _LARGEST_CELLS:
            mask = np.zeros(shape, bool)
            mask[*(cells[rows] - origin).T] = True
            yield origin, mask


def _depth_in_plane(mask: np.ndarray) -> np.ndarray:
    """Each plane alone, as their spacing may be unknown, and a soma only a few of them deep."""
    return np.stack([ndimage.distance_transform_edt(plane) for plane in mask])


def _filling(origin: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return (np.argwhere(mask) + origin) * SUPERVOXEL_VOX + (SUPERVOXEL_VOX - 1) / 2


def _large(bodies: list[np.ndarray], least_radius: float) -> Somas:
    radii = Somas.of(bodies).radii
    return Somas.of([body for body, r in zip(bodies, radii, strict=True) if r >= least_radius])
