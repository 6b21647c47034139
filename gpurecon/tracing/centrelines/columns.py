"""Short columns of foreground points, each within one neurite, and their ellipsoids."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.fields.sampling import Voxels, onto_ridge, ridge_directions
from gpurecon.graphs.traversal import adjacency
from gpurecon.kernels import enclosing_ellipsoids, fit_mixture
from gpurecon.kernels.matrices import inverse_cholesky, longest_axes
from gpurecon.runtime.devices import Device, on_cpu_if_full, resolve_device
from gpurecon.structures.curves import dot
from gpurecon.tracing.centrelines.foreground import Foreground
from gpurecon.tracing.settings import TraceSettings

_RIDGE_HEIGHT = 0.93  # the field at 0.65 voxels from a centreline
_VOXEL_VARIANCE = 1 / 12  # of a uniform step of 1
_LEAST_POINTS = 3  # fewer give no axis
_HOLLOW_VOX = 1.2  # fitted: stands in for the convex hull test of eq. 22


@dataclass(frozen=True)
class Seeds:
    """Where the columns start: (k, 3) ``points`` and the (k, 3) unit ``directions`` there."""

    points: np.ndarray
    directions: np.ndarray


@dataclass(frozen=True)
class Columns:
    """Each column's (k, 3) ``centres`` and (k, 2, 3) ``terminals``, the two ends of its axis."""

    centres: np.ndarray
    terminals: np.ndarray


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
    ridge = foreground.height >= _RIDGE_HEIGHT
    points, rank = foreground.points[ridge], foreground.density[ridge].argsort(kind="stable")
    order = rank[np.abs(np.arange(len(rank)) - len(rank) / 2).argsort(kind="stable")]
    directions = ridge_directions(field, points)
    for _ in range(2):  # or a broad ridge would get seeds on both of its sides
        points = onto_ridge(field, points, directions)
    length, width = settings.column_length_vox, settings.column_width_vox
    pairs = KDTree(points).query_pairs(max(length, width), output_type="ndarray")
    first, second = pairs.T
    offsets = points.take(second, 0) - points.take(first, 0)
    beyond = dot(offsets, offsets) - width**2
    forth, back = (beyond <= dot(offsets, directions.take(at, 0)) ** 2 for at in (first, second))
    excludes = adjacency(len(points), np.concatenate([pairs[forth], pairs[back, ::-1]]))
    free, chosen = np.ones(len(points), bool), []
    for point in order.tolist():
        if free[point]:
            chosen.append(point)
            free[excludes.indices[excludes.indptr[point] : excludes.indptr[point + 1]]] = False
    chosen.sort()
    return Seeds(points[chosen], directions[chosen])


def cluster_columns(
    foreground: Foreground,
    seeds: Seeds,
    settings: TraceSettings | None = None,
    *,
    device: Device = "auto",
) -> np.ndarray:
    """(n,) the column of each foreground point, by the constrained Gaussian mixture.

    Parameters
    ----------
    foreground
        From `find_foreground`.
    seeds
        From `choose_seeds`.
    settings
        A `gpurecon.TraceSettings`.
    device
        ``"auto"``, or a torch device.

    Returns
    -------
    An array of labels.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings = settings or TraceSettings()
    if not len(seeds.points):
        return np.zeros(0, np.int64)
    along, across = (settings.column_length_vox / 3) ** 2, (settings.column_width_vox / 3) ** 2
    axial = seeds.directions[:, :, None] * seeds.directions[:, None]

    def labels_on(place: torch.device) -> np.ndarray:
        points = torch.from_numpy(foreground.points).to(place)
        mixture = fit_mixture(
            points,
            seeds.points,
            covariances=across * np.eye(3) + (along - across) * axial,
            point_weights=foreground.height - settings.core_share + 0.02,
            max_determinant=settings.max_determinant,
            is_foreground=_membership(points),
            neighbours=6,
            ridge=_VOXEL_VARIANCE,
            tolerance=0.01,
            max_iterations=settings.em_iterations,
        )
        return mixture.labels.cpu().numpy()

    return on_cpu_if_full(labels_on, resolve_device(device))


def enclose_columns(
    foreground: Foreground, labels: np.ndarray, *, device: Device = "auto"
) -> Columns:
    """Describe each column by its minimum-volume ellipsoid.

    A column whose centre falls outside its own points is bent or straddles two neurites. It is cut
    across its axis and enclosed again. Columns of fewer than three points are dropped.

    Parameters
    ----------
    foreground
        From `find_foreground`.
    labels
        From `cluster_columns`.
    device
        ``"auto"``, or a torch device.

    Returns
    -------
    `Columns`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    device = resolve_device(device)
    points, labels = _large_groups(foreground.points, labels)
    centres, axes = _ellipsoid_axes(points, labels, device)
    offsets = points - centres[labels]
    hollow = np.ones(len(centres), bool)
    hollow[labels[np.linalg.norm(offsets, axis=1) <= _HOLLOW_VOX]] = False
    halves = 2 * labels + (np.einsum("ij,ij->i", offsets, axes[labels]) > 0)
    rest = _ellipsoid_axes(*_large_groups(points[hollow[labels]], halves[hollow[labels]]), device)
    centres, axes = (
        np.concatenate([a[~hollow], b]) for a, b in zip((centres, axes), rest, strict=True)
    )
    # The least ellipsoid around a cylinder is √3 times as long as the cylinder.
    return Columns(centres, centres[:, None] + axes[:, None] * [[-1], [1]] / np.sqrt(3))


def _large_groups(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    large = np.bincount(labels) >= _LEAST_POINTS
    return points[large[labels]], (large.cumsum() - 1)[labels[large[labels]]]


def _ellipsoid_axes(
    points: np.ndarray, labels: np.ndarray, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """Centres, and longest semi-axes as vectors."""

    def enclose_on(place: torch.device) -> tuple[np.ndarray, np.ndarray]:
        placed = torch.from_numpy(points).to(place)
        ellipsoids = enclosing_ellipsoids(placed, labels, flat_radius=0.25, tolerance=0.01)
        whitening = inverse_cholesky(ellipsoids.shapes)
        squares, axes = longest_axes(whitening.mT @ whitening)
        return ellipsoids.centres.cpu().numpy(), (axes * squares[:, None].sqrt()).cpu().numpy()

    return on_cpu_if_full(enclose_on, device)


def _membership(voxels: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
    """A test of whether positions fall on ``voxels``, which are in raster order."""

    def key(cells: torch.Tensor) -> torch.Tensor:
        return (cells[:, 0] * 2**21 + cells[:, 1]) * 2**21 + cells[:, 2]

    keys = key(voxels)

    def holds(positions: torch.Tensor) -> torch.Tensor:
        wanted = key(positions.round().long())
        return keys[torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)] == wanted

    return holds
