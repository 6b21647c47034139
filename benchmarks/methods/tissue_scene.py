"""Touching Purkinje cells, drawn from real reconstructions with blur, noise and fading."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import gpurecon


@dataclass(frozen=True)
class Scene:
    """A (z, y, x) image, the true neuron of each voxel, and the (n, 3) somas in voxels."""

    image: np.ndarray
    labels: np.ndarray
    somas: np.ndarray


def purkinje_scene(
    paths: Sequence[Path],
    *,
    voxel_um: float = 0.7,
    contact_share: float = 0.005,
    axis: int = 0,
    blur_vox: float = 0.8,
    photons: float = 150.0,
    least_shape: Sequence[int] = (1, 1, 1),
) -> Scene:
    """Draw the cells in the SWC files ``paths``, with their arbors flat in the plane.

    Each cell is moved along ``axis`` towards the one before, until ``contact_share`` of it touches.
    """
    rng, cells = np.random.default_rng(0), list[np.ndarray]()
    for path in paths:
        balls = _cell_as_balls(gpurecon.read_swc(path), voxel_um)
        balls[:, 1:3] += (0, len(cells) * 30 / voxel_um) - balls[0, 1:3]  # somas in a row
        if cells:
            _move_into_contact(balls, cells[-1], axis, contact_share)
        cells.append(balls)
    centres, radii = np.hsplit(np.concatenate(cells), [3])
    low = (centres - radii).min(0) - 3
    high = (centres + radii).max(0) + 3
    labels = np.zeros(np.maximum(high - low, least_shape).astype(int), np.uint8)
    for number, balls in enumerate(cells, 1):
        for ball in balls:
            _draw_ball(labels, ball[:3] - low, ball[3], number)
    brightness = np.r_[0, rng.uniform(0.7, 1.2, len(paths))].astype(np.float32)
    intensity = gaussian_filter(brightness[labels], (1.5 * blur_vox, blur_vox, blur_vox))
    fading = np.linspace(1, 0.4, len(labels), dtype=np.float32)
    intensity *= fading[:, None, None]
    image = rng.poisson(photons * (intensity + 0.08)).astype(np.uint16)
    return Scene(image, labels, np.array([balls[0, :3] - low for balls in cells]))


def _move_into_contact(balls: np.ndarray, other: np.ndarray, axis: int, share: float) -> None:
    """Move ``balls`` in place along ``axis``, until a ``share`` is within 3 voxels of ``other``."""
    search = KDTree(other[:, :3])
    balls[:, axis] += other[:, axis].max() - balls[:, axis].min()
    while np.isfinite(search.query(balls[:, :3], distance_upper_bound=3)[0]).mean() < share:
        balls[:, axis] -= 1


def _cell_as_balls(cell: gpurecon.Forest, voxel_um: float) -> np.ndarray:
    """Return rows of z, y, x and radius in voxels that fill the cell, the soma first."""
    points = cell.points - cell.points.mean(0)
    # Rotate onto the principal axes, the thinnest along z.
    points = points @ np.linalg.svd(points, full_matrices=False)[2][::-1].T / voxel_um
    # Turn within the plane, so that the arbor lies along y from the soma.
    up = -points[0, 1:] / np.linalg.norm(points[0, 1:])
    points[:, 1:] = points[:, 1:] @ np.array([up, [-up[1], up[0]]]).T
    places, _, node = gpurecon.Forest(points, cell.parent).sample_cable(1.0)
    radii = np.clip(cell.radii[node] / voxel_um, 1.5, 3 / voxel_um)
    return np.vstack([[*points[0], 7 / voxel_um], np.column_stack([places, radii])])


def _draw_ball(labels: np.ndarray, centre: np.ndarray, radius: float, label: int) -> None:
    low = np.clip(np.ceil(centre - radius), 0, labels.shape).astype(int)
    high = np.clip(np.floor(centre + radius) + 1, low, labels.shape).astype(int)
    z, y, x = (np.arange(a, b) - c for a, b, c in zip(low, high, centre, strict=True))
    inside = z[:, None, None] ** 2 + y[:, None] ** 2 + x**2 <= radius**2
    labels[tuple(map(slice, low, high))][inside] = label
