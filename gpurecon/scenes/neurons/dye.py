"""Where the dye lies: tubes, specks and cell bodies, painted into a block."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.scenes.draws import chance, directions, log_uniform, texture
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.trees import MARGIN_VOX, Neurons
from gpurecon.structures.curves import unit
from gpurecon.structures.trees import SOMA_TYPE

_RESOLVED_VOX = 1.3  # thicker tubes are painted as solids, and thinner ones as grains
_LEAST_DEPTH_VOX = 0.6  # of a solid's semi-axis along z, so that it cannot fall between planes
_CORNERS = np.argwhere(np.ones((2, 2, 2)))
_SPLAT_VARIANCE = 1 / 6  # that linear interpolation adds


class Dye:
    """The concentration in a block and its margin.

    Brightness is given as the peak that a thing shows after the microscope's ``blur_vox``.
    """

    def __init__(
        self,
        shape: Sequence[int],
        flatness: float,
        blur_vox: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        self.shape = tuple(side + 2 * MARGIN_VOX for side in shape)
        self.flatness, self.rng = flatness, rng
        self.to_voxels = np.array([flatness, 1, 1])
        self.variances = np.square(blur_vox) + _SPLAT_VARIANCE
        self.values = np.zeros(self.shape, np.float32)

    def add_neurons(self, neurons: Neurons) -> None:
        anatomy, forest = neurons.anatomy, neurons.forest
        share = self._tube_share(forest.radii)
        typical = self._tube_share(np.array(anatomy.radius))
        concentration = neurons.brightness * (share / typical) ** anatomy.filling / share
        is_soma = forest.types == SOMA_TYPE
        is_thin = forest.radii < _RESOLVED_VOX
        volumes = np.pi * forest.radii**2 * self.flatness  # of a step of one voxel side
        self._add_grains(
            forest.points[is_thin], forest.radii[is_thin], (volumes * concentration)[is_thin]
        )
        solid = np.flatnonzero(~is_thin & ~is_soma)
        solid = solid[solid % np.maximum(forest.radii[solid] // 2.5, 1) == 0]
        if len(solid) or neurons.somas:
            outer, inner = self._solids(
                forest.points[solid], forest.radii[solid], concentration[solid]
            )
            for body, level in zip(neurons.somas, concentration[is_soma], strict=True):
                self._paint_soma(body, level * anatomy.soma_glow, outer, inner)
            grain = self.rng.uniform(0, 0.35) * self.texture(log_uniform(self.rng, 1.5, 5))
            self.values += outer * (1 - anatomy.hollowness * inner) * np.exp(grain)
        if anatomy.spines_per_voxel:
            self._add_spines(neurons, concentration * share)

    def add_specks(self, centres: np.ndarray, radii: np.ndarray, peaks: np.ndarray) -> None:
        """Small balls."""
        variances = self.variances + (radii[:, None] * self.to_voxels) ** 2 / 5  # of a solid ball
        self._add_grains(centres, radii, peaks * np.sqrt(2 * np.pi * variances).prod(1))

    def add_body(self, body: Body, brightness: float, grain: float) -> None:
        """A cell body without neurites, with a texture of ``grain`` on a log scale."""
        box, level = body.levels(self.shape, MARGIN_VOX)
        rough = np.exp(grain * texture(self.rng, level.shape, 2.5)) if level.size else 1
        self.values[box] += brightness * rough * np.clip(0.5 + (1 - level) * body.radius, 0, 1)

    def _tube_share(self, radii: np.ndarray) -> np.ndarray:
        """The peak of a blurred tube of concentration 1 that lies in the image plane."""
        axial, lateral, _ = self.variances
        deep = -np.expm1(-((radii * self.flatness) ** 2) / (2 * axial))
        return np.sqrt(deep * -np.expm1(-(radii**2) / (2 * lateral)))

    def texture(self, cell: float) -> np.ndarray:
        return texture(self.rng, self.shape, np.maximum(cell * self.to_voxels, 1).tolist())

    def _add_grains(self, centres: np.ndarray, radii: np.ndarray, amounts: np.ndarray) -> None:
        """Share each ball's dye among pairs of opposite grains, which keeps its centre."""
        pairs = 1 + (2 * radii**2).astype(np.int64)
        ball = np.repeat(np.arange(len(radii)), pairs)
        depth = radii[ball] * self.rng.random(len(ball)) ** (1 / 3)
        offsets = directions(self.rng, len(ball)) * depth[:, None] * self.to_voxels
        grains = np.concatenate([centres[ball] + offsets, centres[ball] - offsets])
        self.add_points(grains, np.tile((amounts / pairs / 2)[ball], 2))

    def add_points(self, points: np.ndarray, amounts: np.ndarray) -> None:
        """Share each point's dye among the eight voxels around it."""
        grains = MARGIN_VOX + points
        inside = ((grains >= 0) & (grains < np.subtract(self.shape, 1))).all(1)
        low, rest = np.divmod(grains[inside], 1)
        strides = np.array([self.shape[1] * self.shape[2], self.shape[2], 1])
        z, y, x = np.stack([1 - rest.T, rest.T], -1).astype(np.float32)
        shares = (z[:, :, None] * y[:, None])[..., None] * x[:, None, None]
        index = (low.astype(np.int64) @ strides)[:, None] + _CORNERS @ strides
        weights = shares.reshape(-1, 8) * amounts[inside, None].astype(np.float32)
        np.add.at(self.values.reshape(-1), index.ravel(), weights.ravel())

    def _solids(
        self, centres: np.ndarray, radii: np.ndarray, concentration: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The concentration in the union of balls, and how far a voxel lies under its membrane."""
        outer, inner = np.zeros((2, np.prod(self.shape)), np.float32)
        depths = np.maximum(radii * self.flatness, _LEAST_DEPTH_VOX)
        concentration = concentration * radii * self.flatness / depths
        sizes = np.ceil(radii + 0.5)
        for size in np.unique(sizes):
            rows = sizes == size
            semi_axes = np.column_stack([depths[rows], radii[rows], radii[rows]])
            index, under = self._under_surface(centres[rows] + MARGIN_VOX, semi_axes)
            filled = np.clip(under + 0.5, 0, 1) * concentration[rows, None].astype(np.float32)
            np.maximum.at(outer, index.ravel(), filled.ravel())
            np.maximum.at(inner, index.ravel(), np.clip(under - 0.5, 0, 1).ravel())
        return outer.reshape(self.shape), inner.reshape(self.shape)

    def _under_surface(
        self, centres: np.ndarray, semi_axes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(n, k) flat indices around ellipsoids, and their depth under the surface in voxels."""
        index, level, slope = np.zeros((len(centres), 1), np.int64), *np.zeros((2, 1, 1), "f4")
        for centre, semi, size in zip(centres.T, semi_axes.T, self.shape, strict=True):
            reach = int(semi.max() + 1)
            cells = (centre.round()[:, None] + np.arange(-reach, reach + 1)).clip(0, size - 1)
            squares = (((cells - centre[:, None]) / semi[:, None]) ** 2).astype(np.float32)
            index, level, slope = (
                (before[:, :, None] + more[:, None]).reshape(len(centres), -1)
                for before, more in (
                    (index * size, cells.astype(np.int64)),
                    (level, squares),
                    (slope, squares / semi[:, None].astype(np.float32) ** 2),
                )
            )
        level = np.sqrt(level + 1e-6)
        return index, (1 - level) * level / np.sqrt(slope + 1e-8)  # over the level's gradient

    def _paint_soma(self, body: Body, level: float, outer: np.ndarray, inner: np.ndarray) -> None:
        """Solid, with a dark or a bright nucleus, or full of granules."""
        rng = self.rng
        box, radial = body.levels(self.shape, MARGIN_VOX)
        if not radial.size:
            return
        under = (1 - radial) * body.radius
        cover = np.clip(under + 0.5, 0, 1)
        content = np.full(radial.shape, level * rng.lognormal(0.2, 0.6), np.float32)
        if chance(rng, 0.4):
            nucleus = np.clip((rng.uniform(0.45, 0.8) - radial) * body.radius + 0.5, 0, 1)
            content *= 1 + nucleus * (log_uniform(rng, 0.05, 2) - 1)
        if chance(rng, 0.3):
            content *= np.exp(rng.uniform(0.2, 0.7) * texture(rng, radial.shape, rng.uniform(2, 4)))
        outer[box] += cover * (content - outer[box])
        inner[box] = np.maximum(inner[box], np.clip(under * min(self.flatness, 1) - 0.5, 0, 1))

    def _add_spines(self, neurons: Neurons, peaks: np.ndarray) -> None:
        """Heads on faint necks. They are no part of the tracing."""
        rng, anatomy, forest = self.rng, neurons.anatomy, neurons.forest
        density = anatomy.spines_per_voxel * (forest.parent >= 0)
        density = density * np.where(forest.radii > 3.5 * anatomy.radius, rng.random(), 1)
        node = np.flatnonzero(rng.random(len(forest)) < density)
        along = unit((forest.points[node] - forest.points[forest.parent[node]]) / self.to_voxels)
        way = directions(rng, len(node))
        way = unit(way - 0.7 * along * (way * along).sum(1, keepdims=True)) * self.to_voxels
        lengths = anatomy.spine_length * rng.uniform(0.25, 1.3, len(node))
        feet = forest.points[node] + way * forest.radii[node, None]
        heads = np.sqrt(peaks[node] * neurons.brightness[node]) * log_uniform(rng, 0.3, 1.4)
        heads *= rng.lognormal(0, 0.55, len(node))
        sizes = min(anatomy.radius, 1.6) * rng.uniform(0.4, 1.2, len(node))
        self.add_specks(feet + way * lengths[:, None], sizes, heads)
        necks = heads * rng.uniform(0, 0.05) * lengths * rng.random(len(node))
        for share in (0.2, 0.45, 0.7):
            self.add_specks(feet + way * share * lengths[:, None], sizes / 4, necks)
