"""The points from which the columns grow: one every few voxels along each ridge of the field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from gpurecon.fields.sampling import Voxels, onto_ridge, ridge_directions
from gpurecon.graphs.traversal import adjacency
from gpurecon.structures.curves import dot
from gpurecon.tracing.centrelines.foreground import Foreground
from gpurecon.tracing.settings import TraceSettings

_RIDGE_HEIGHT = 0.93  # the field at 0.65 voxels from a centreline


@dataclass(frozen=True)
class Seeds:
    """Where the columns start: (k, 3) ``points`` and the (k, 3) unit ``directions`` there."""

    points: np.ndarray
    directions: np.ndarray


def choose_seeds(
    foreground: Foreground, field: Voxels, settings: TraceSettings | None = None
) -> Seeds:
    """Take centreline points from the median density outward, each excluding those around it.

    The densest points lie in crossings and the sparsest at tips, so both come last. What a seed
    excludes is long along its neurite and narrow across, which leaves a neighbour its own seeds.

    Parameters
    ----------
    foreground
        From `find_foreground`.
    field
        The (z, y, x) distance field.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Seeds`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings = settings or TraceSettings()
    is_on_ridge = foreground.height >= _RIDGE_HEIGHT
    points = foreground.points[is_on_ridge]
    directions = ridge_directions(field, points)
    for _ in range(2):  # or a broad ridge would get seeds on both of its sides
        points = onto_ridge(field, points, directions)

    by_density = foreground.density[is_on_ridge].argsort(kind="stable")
    from_median = np.abs(np.arange(len(points)) - len(points) / 2)
    order = by_density[from_median.argsort(kind="stable")]

    excludes = _exclusions(points, directions, settings)
    is_free = np.ones(len(points), bool)
    chosen = []
    for point in order.tolist():
        if is_free[point]:
            chosen.append(point)
            is_free[excludes.indices[excludes.indptr[point] : excludes.indptr[point + 1]]] = False
    chosen.sort()
    return Seeds(points[chosen], directions[chosen])


def _exclusions(points: np.ndarray, directions: np.ndarray, settings: TraceSettings) -> csr_array:
    """Return the sparse matrix whose row i holds the points that a seed at point i excludes.

    Those lie within a column's length of it, and within a column's width of its axis.
    """
    length, width = settings.column_length_vox, settings.column_width_vox
    pairs = KDTree(points).query_pairs(max(length, width), output_type="ndarray")
    first, second = pairs.T
    offsets = points.take(second, 0) - points.take(first, 0)
    # By Pythagoras, a point is near enough to the axis if its offset along it, squared, is this.
    least_squared_along = dot(offsets, offsets) - width**2
    first_excludes = least_squared_along <= dot(offsets, directions.take(first, 0)) ** 2
    second_excludes = least_squared_along <= dot(offsets, directions.take(second, 0)) ** 2
    edges = np.concatenate([pairs[first_excludes], pairs[second_excludes, ::-1]])
    return adjacency(len(points), edges)
