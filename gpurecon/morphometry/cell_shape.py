"""Measures of a whole cell: soma size, convex hull, branch orders, and how far radii hold."""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from gpurecon.graphs.groups import rows_by_label
from gpurecon.morphometry.segments import Segments
from gpurecon.structures.forest import Forest

_DIFFRACTION_LIMIT_UM = 0.25  # about λ / 2 NA for green light and an immersion objective
_NYQUIST_PIXELS = 2  # the least width that a grid of pixels resolves


def shape_columns(forest: Forest, segments: Segments, resolution: float) -> dict[str, float]:
    """Return the soma's radius, the highest branch order, the hulls and the unresolved share."""
    points = segments.neurites.points
    return {
        "soma_radius": soma_radius(forest),
        "max_branch_order": int(branch_orders(segments).max(initial=0)),
        "hull_area": hull_size(points[:, 1:]),
        "hull_volume": hull_size(points),
        "unresolved_share": unresolved_share(segments.neurites, resolution),
    }


def branch_orders(segments: Segments) -> np.ndarray:
    """Return the (s,) branch orders: 1 where a neurite starts, and one more after each fork."""
    order = [0] * (len(segments) + 1)  # the spare entry is the parent, -1, of the roots
    for segment, parent in enumerate(segments.parent.tolist()):
        order[segment] = order[parent] + 1
    return np.array(order[:-1], np.int64)


def branch_order_columns(segments: Segments) -> dict[str, np.ndarray]:
    """Return a table with one row for each branch order."""
    row = branch_orders(segments) - 1
    count = np.bincount(row)
    total_length = np.bincount(row, segments.length)
    return {
        "branch_order": np.arange(len(count)) + 1,
        "segments": count,
        "tips": np.bincount(row[segments.children == 0], minlength=len(count)),
        "total_length": total_length,
        "mean_segment_length": total_length / count,
    }


def hull_size(points: np.ndarray) -> float:
    """Return the area of the convex hull of (n, 2) points, or the volume of that of (n, 3).

    It is NaN if the points span fewer dimensions, as a tracing of one plane does for the volume.
    """
    if len(points) <= points.shape[1] or not np.ptp(points, axis=0).all():
        return np.nan
    try:
        return float(ConvexHull(points - points.mean(0)).volume)
    except QhullError:
        return np.nan


def soma_radius(forest: Forest) -> float:
    """Return the mean radius of the forest's somas, or NaN if none has a known size."""
    if not forest.is_soma.any():
        return np.nan
    somas = forest.select(forest.is_soma)
    lengths = somas.edge_lengths()
    parent_radii = np.where(somas.parent < 0, somas.radii, somas.radii[somas.parent])
    side_areas = (
        np.pi * (somas.radii + parent_radii) * np.hypot(somas.radii - parent_radii, lengths)
    )
    radii = [
        _radius_of_one_soma(somas.points[rows], somas.radii[rows], side_areas[rows].sum())
        for rows in rows_by_label(somas.tree_labels())
    ]
    known = [radius for radius in radii if radius > 0]
    return float(np.mean(known)) if known else np.nan


def _radius_of_one_soma(points: np.ndarray, radii: np.ndarray, side_area: float) -> float:
    """Return the radius of a soma that is drawn as an outline, as a sphere, or as cones."""
    distances = np.linalg.norm(points - points.mean(0), axis=1)
    widest = np.nan_to_num(radii).max()
    is_outline = len(points) > 3 and distances.min() > widest  # no node covers the middle
    if is_outline:
        return float(distances.mean())
    return float(np.fmax(np.sqrt(side_area / (4 * np.pi)), widest))


def default_resolution(forest: Forest) -> float:
    """Return the least diameter that the forest's image resolves, or NaN in unknown units."""
    if forest.units == "voxel":
        return float(_NYQUIST_PIXELS)
    if forest.units == "um":
        pixel_um = max(forest.voxel_size[1:]) if forest.voxel_size else 0.0
        return max(_NYQUIST_PIXELS * pixel_um, _DIFFRACTION_LIMIT_UM)
    return np.nan


def unresolved_share(neurites: Forest, resolution: float) -> float:
    """Return the share of the cable whose diameter is below ``resolution``."""
    lengths = neurites.edge_lengths()
    if np.isnan(resolution) or np.isnan(neurites.radii).any() or not lengths.any():
        return np.nan
    diameters = neurites.radii + neurites.radii[neurites.parent]  # of each edge
    return float(lengths[diameters < resolution].sum() / lengths.sum())
