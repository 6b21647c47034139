"""Short columns of foreground points, each within one neurite, and their ellipsoids."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from gpurecon.kernels import enclosing_ellipsoids, fit_mixture
from gpurecon.kernels.matrices import inverse_cholesky, longest_axes
from gpurecon.runtime.devices import CPU, Device, on_cpu_if_full, resolve_device
from gpurecon.tracing.centrelines.foreground import Foreground
from gpurecon.tracing.centrelines.seeds import Seeds
from gpurecon.tracing.settings import TraceSettings

_VOXEL_VARIANCE = 1 / 12  # of a uniform step of 1
_LEAST_POINTS = 3  # fewer give no axis
_FEW_POINTS = 2000  # the CPU encloses these sooner than it launches the work on a GPU
_HOLLOW_VOX = 1.2  # fitted: stands in for the convex hull test of eq. 22


@dataclass(frozen=True)
class Columns:
    """Each column's (k, 3) ``centres`` and (k, 2, 3) ``terminals``, the two ends of its axis."""

    centres: np.ndarray
    terminals: np.ndarray


def cluster_columns(
    foreground: Foreground,
    seeds: Seeds,
    settings: TraceSettings | None = None,
    *,
    device: Device = "auto",
) -> np.ndarray:
    """Give each foreground point to a column, by the constrained Gaussian mixture.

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
    # Each column starts as a Gaussian that is long along its seed's direction. These are variances.
    along = (settings.column_length_vox / 3) ** 2
    across = (settings.column_width_vox / 3) ** 2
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
    is_hollow = np.ones(len(centres), bool)
    is_hollow[labels[np.linalg.norm(offsets, axis=1) <= _HOLLOW_VOX]] = False

    half_labels = 2 * labels + (np.einsum("ij,ij->i", offsets, axes[labels]) > 0)
    in_hollow = is_hollow[labels]
    halves = _large_groups(points[in_hollow], half_labels[in_hollow])
    half_centres, half_axes = _ellipsoid_axes(*halves, device)
    centres = np.concatenate([centres[~is_hollow], half_centres])
    axes = np.concatenate([axes[~is_hollow], half_axes])
    # The least ellipsoid around a cylinder is √3 times as long as the cylinder.
    return Columns(centres, centres[:, None] + axes[:, None] * [[-1], [1]] / np.sqrt(3))


def _large_groups(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the labels with too few points, and number the others from 0."""
    large = np.bincount(labels) >= _LEAST_POINTS
    return points[large[labels]], (large.cumsum() - 1)[labels[large[labels]]]


def _ellipsoid_axes(
    points: np.ndarray, labels: np.ndarray, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and the longest semi-axis, as a vector, of each label's least ellipsoid."""

    def enclose_on(place: torch.device) -> tuple[np.ndarray, np.ndarray]:
        placed = torch.from_numpy(points).to(place)
        ellipsoids = enclosing_ellipsoids(placed, labels, flat_radius=0.25, tolerance=0.01)
        whitening = inverse_cholesky(ellipsoids.shapes)
        squares, axes = longest_axes(whitening.mT @ whitening)
        return ellipsoids.centres.cpu().numpy(), (axes * squares[:, None].sqrt()).cpu().numpy()

    return on_cpu_if_full(enclose_on, device if len(points) > _FEW_POINTS else CPU)


def _membership(voxels: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
    """Return a test of whether positions fall on ``voxels``, which are in raster order."""

    def key(places: torch.Tensor) -> torch.Tensor:
        return (places[:, 0] * 2**21 + places[:, 1]) * 2**21 + places[:, 2]  # rises in raster order

    keys = key(voxels)

    def holds(positions: torch.Tensor) -> torch.Tensor:
        wanted = key(positions.round().long())
        return keys[torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)] == wanted

    return holds
