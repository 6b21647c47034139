"""A dendrite of known geometry, drawn on a fine grid with none of the training generator's code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.measure import marching_cubes

import gpurecon

_FINE_UM = 0.05  # the side of a voxel of the fine grid
_SPACING_UM = 1.5  # from one spine to the next along x


@dataclass(frozen=True)
class Phantom:
    """A winding, beaded shaft along x, with spines.

    ``solid`` is its mask on the fine grid, and ``length`` the shaft's in µm. ``heads`` holds the
    (n, 3) centres of the spines' heads in µm, and ``volumes`` their volumes in µm³.
    """

    solid: np.ndarray
    heads: np.ndarray
    volumes: np.ndarray
    length: float

    @classmethod
    def draw(cls, spines: int, seed: int) -> Phantom:
        """Draw a shaft with that many spines, each a ball on a neck, on alternate sides."""
        rng = np.random.default_rng(seed)
        extent_um = 6, 8, _SPACING_UM * (spines + 2)
        z, y, x = np.ogrid[*(slice(0, side, _FINE_UM) for side in extent_um)]

        phases = rng.uniform(0, 7, 2)
        mean_radius = rng.uniform(0.4, 0.6)
        shaft_y = 4 + 0.4 * np.sin(x / 2 + phases[0])
        shaft_radius = mean_radius * (1 + 0.12 * np.sin(1.7 * x + phases[1]))
        solid = np.hypot(z - 3, y - shaft_y) < shaft_radius

        volumes = np.exp(rng.uniform(np.log(0.05), np.log(0.5), spines))
        heads = np.zeros((spines, 3))
        for number, volume in enumerate(volumes):
            head_radius = (3 * volume / 4 / np.pi) ** (1 / 3)
            foot_x = _SPACING_UM * (number + 1.5)
            column = round(foot_x / _FINE_UM)
            foot = np.array([3, shaft_y.flat[column], foot_x])  # on the shaft's axis
            angle = np.pi * number + rng.uniform(-0.6, 0.6)
            direction = np.array([np.sin(angle), np.cos(angle), 0])
            to_head = mean_radius + rng.uniform(0.4, 1.1) + head_radius
            neck_radius = rng.uniform(0.08, 0.13)
            heads[number] = foot + to_head * direction

            near = slice(column - 14, column + 14)  # wider than the largest head
            offsets = np.stack(np.broadcast_arrays(z, y, x[..., near]), -1) - foot  # (z, y, x, 3)
            along = offsets @ direction
            across = np.linalg.norm(offsets - along[..., None] * direction, axis=-1)
            solid[..., near] |= (across < neck_radius) & (along > 0) & (along < to_head)
            solid[..., near] |= np.linalg.norm(offsets - to_head * direction, axis=-1) < head_radius
        length = float(np.hypot(np.diff(shaft_y.ravel()), _FINE_UM).sum())
        return cls(solid, heads, volumes, length)

    def image(self, voxel_um: Sequence[float], blur_um: Sequence[float]) -> gpurecon.Volume:
        """Return a noisy stack with the z, y, x voxel size and deviations of the blur given."""
        intensity = _blurred_and_sampled(self.solid, voxel_um, blur_um)
        counts = np.random.default_rng(0).poisson(5 + 300 * intensity).astype("u2")
        return gpurecon.Volume(counts, (voxel_um[0], voxel_um[1], voxel_um[2]))

    def with_marker(
        self, enrichments: np.ndarray, voxel_um: Sequence[float], blur_um: Sequence[float]
    ) -> gpurecon.Volume:
        """Return the `image` with a second channel, on a background that rises along x.

        Its concentration in each head is one of the (n,) ``enrichments`` times that in the shaft
        and the necks.
        """
        dye = self.solid.astype("f4")
        radii = np.cbrt(3 * self.volumes / 4 / np.pi)
        for head, radius, enrichment in zip(self.heads, radii, enrichments, strict=True):
            near = (head / _FINE_UM).round().astype(int) + np.argwhere(np.ones((25, 25, 25))) - 12
            dye[*near[np.linalg.norm(near * _FINE_UM - head, axis=1) < radius].T] = enrichment
        intensity = _blurred_and_sampled(dye, voxel_um, blur_um)
        background = np.linspace(20, 60, intensity.shape[2])
        marker = np.random.default_rng(1).poisson(background + 200 * intensity).astype("u2")
        fill = self.image(voxel_um, blur_um)
        return fill.like(np.stack([fill.data[0], marker]))

    def surface(self, stretch: float = 1) -> gpurecon.Mesh:
        """Return the closed surface in µm, drawn out along z by the factor ``stretch``."""
        smooth = np.pad(ndimage.gaussian_filter(self.solid.astype("f4"), 1.2), 2)
        vertices, faces, _, _ = marching_cubes(smooth[::2, ::2, ::2], 0.35)
        mesh = gpurecon.Mesh((vertices - 1.0) * 2 * _FINE_UM * (stretch, 1, 1), faces.astype(int))
        return mesh if mesh.volume > 0 else gpurecon.Mesh(mesh.vertices, mesh.faces[:, ::-1])


def _blurred_and_sampled(
    dye: np.ndarray, voxel_um: Sequence[float], blur_um: Sequence[float]
) -> np.ndarray:
    """Blur what is drawn on the fine grid, and sample it at the voxels' centres."""
    intensity = ndimage.gaussian_filter(dye.astype("f4"), np.divide(blur_um, _FINE_UM))
    steps = np.divide(voxel_um, _FINE_UM)
    shape = (np.subtract(intensity.shape, 1) / steps).astype(int) + 1
    return ndimage.affine_transform(intensity, steps, output_shape=shape, order=1)
