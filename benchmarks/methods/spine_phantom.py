"""A dendrite of known geometry, drawn on a fine grid with none of the training generator's code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.measure import marching_cubes

import gpurecon

_FINE_UM = 0.05
_SPACING_UM = 1.5


@dataclass(frozen=True)
class Phantom:
    """A winding, beaded shaft along x. Its spines have ``heads`` in µm, of ``volumes`` in µm³."""

    solid: np.ndarray
    heads: np.ndarray
    volumes: np.ndarray
    length: float

    @classmethod
    def draw(cls, spines: int, seed: int) -> Phantom:
        rng, extent = np.random.default_rng(seed), (6, 8, _SPACING_UM * (spines + 2))
        z, y, x = np.ogrid[*(slice(0, side, _FINE_UM) for side in extent)]
        phases, usual = rng.uniform(0, 7, 2), rng.uniform(0.4, 0.6)
        middle, radius = (
            4 + 0.4 * np.sin(x / 2 + phases[0]),
            usual * (1 + 0.12 * np.sin(1.7 * x + phases[1])),
        )
        solid = np.hypot(z - 3, y - middle) < radius
        volumes, heads = (
            np.exp(rng.uniform(np.log(0.05), np.log(0.5), spines)),
            np.zeros((spines, 3)),
        )
        for number, volume in enumerate(volumes):
            head_radius, place = (3 * volume / 4 / np.pi) ** (1 / 3), _SPACING_UM * (number + 1.5)
            turn, column = np.pi * number + rng.uniform(-0.6, 0.6), round(place / _FINE_UM)
            way, foot = (
                np.array([np.sin(turn), np.cos(turn), 0]),
                np.array([3, middle.flat[column], place]),
            )
            reach = usual + rng.uniform(0.4, 1.1) + head_radius
            near = slice(column - 14, column + 14)
            offsets = np.stack(np.broadcast_arrays(z, y, x[..., near]), -1) - foot
            along, heads[number] = offsets @ way, foot + reach * way
            is_neck = np.linalg.norm(offsets - along[..., None] * way, axis=-1) < rng.uniform(
                0.08, 0.13
            )
            solid[..., near] |= is_neck & (along > 0) & (along < reach)
            solid[..., near] |= np.linalg.norm(offsets - reach * way, axis=-1) < head_radius
        return cls(solid, heads, volumes, float(np.hypot(np.diff(middle.ravel()), _FINE_UM).sum()))

    def image(self, voxel_um: Sequence[float], blur_um: Sequence[float]) -> gpurecon.Volume:
        light = ndimage.gaussian_filter(self.solid.astype("f4"), np.divide(blur_um, _FINE_UM))
        steps = np.divide(voxel_um, _FINE_UM)
        shape = (np.subtract(light.shape, 1) / steps).astype(int) + 1
        light = ndimage.affine_transform(light, steps, output_shape=shape, order=1)
        counts = np.random.default_rng(0).poisson(5 + 300 * light).astype("u2")
        return gpurecon.Volume(counts, (voxel_um[0], voxel_um[1], voxel_um[2]))

    def surface(self, stretch: float = 1) -> gpurecon.Mesh:
        smooth = np.pad(ndimage.gaussian_filter(self.solid.astype("f4"), 1.2), 2)
        vertices, faces, _, _ = marching_cubes(smooth[::2, ::2, ::2], 0.35)
        mesh = gpurecon.Mesh((vertices - 1.0) * 2 * _FINE_UM * (stretch, 1, 1), faces.astype(int))
        return mesh if mesh.volume > 0 else gpurecon.Mesh(mesh.vertices, mesh.faces[:, ::-1])
