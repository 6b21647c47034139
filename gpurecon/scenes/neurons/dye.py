"""Painting the dye of tubes, specks and cell bodies into a block.

What is thinner than a voxel is splatted: its dye is put at a few points, and each point is shared
among the voxels around it, which keeps the total. What is thicker is painted as a solid, whose
edge is anti-aliased over one voxel.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.scenes.draws import chance, directions, log_uniform, smooth_noise, texture
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.trees import MARGIN_VOX, Neurons
from gpurecon.structures.curves import unit
from gpurecon.structures.trees import SOMA_TYPE

SPLAT_VARIANCE = 1 / 6  # in voxels², which splatting adds: the variance of a triangular kernel
NECK_POSITIONS = (0.2, 0.45, 0.7)  # of the specks that make a spine's neck, from foot to head

_SOLID_RADIUS_VOX = (
    1.3  # tubes from this radius on are painted as solids, and thinner ones splatted
)
_LEAST_DEPTH_VOX = 0.6  # of a solid's semi-axis along z, so that it cannot fall between planes
_CORNERS = np.argwhere(np.ones((2, 2, 2)))  # (8, 3) offsets of the voxels around a point


class Dye:
    """The concentration of dye in a block, with a margin of `MARGIN_VOX` at every face.

    Positions are given in voxels of the block, whose origin lies `MARGIN_VOX` inside the array.
    Brightness is given as the peak that an object shows after the microscope's ``blur_vox``.

    Attributes
    ----------
    values : (z, y, x) float32
        The concentration, to which each method adds.
    shape, block_shape
        The shape of ``values``, and that of the block without its margin.
    flatness, to_voxels
        A voxel's side over its depth, and the (3,) factors that turn pixels into voxels.
    variances : (3,)
        The variance in voxels² by which splatting and the microscope together spread a point.
    """

    def __init__(
        self,
        shape: Sequence[int],
        flatness: float,
        blur_vox: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        self.block_shape = tuple(shape)
        self.shape = tuple(side + 2 * MARGIN_VOX for side in shape)
        self.flatness = flatness
        self.rng = rng
        self.to_voxels = np.array([flatness, 1, 1])
        self.variances = np.square(blur_vox) + SPLAT_VARIANCE
        self.values = np.zeros(self.shape, np.float32)

    def add_neurons(self, neurons: Neurons) -> None:
        """Paint one population's neurites, somas and spines."""
        anatomy, forest = neurons.anatomy, neurons.forest
        unit_peaks = self._tube_peak(forest.radii)
        typical_peak = self._tube_peak(np.array(anatomy.radius))
        # With a filling of 0 every tube peaks at its brightness, whatever its radius. With 1 the
        # concentration is the same in all of them, so that thicker ones peak higher.
        peaks = neurons.brightness * (unit_peaks / typical_peak) ** anatomy.filling
        concentration = peaks / unit_peaks

        is_soma = forest.types == SOMA_TYPE
        is_thin = forest.radii < _SOLID_RADIUS_VOX
        volumes = np.pi * forest.radii**2 * self.flatness  # in voxels, of a tube one pixel long
        amounts = volumes * concentration
        self._splat_balls(forest.points[is_thin], forest.radii[is_thin], amounts[is_thin])

        solid = spaced_by_radius(np.flatnonzero(~is_thin & ~is_soma), forest.radii)
        if len(solid) or neurons.somas:
            balls = forest.points[solid], forest.radii[solid], concentration[solid]
            if anatomy.lobes and len(solid):
                balls = self._with_lobes(*balls, anatomy.lobes)
            filled, interior = self._union_of_balls(*balls)
            for body, value in zip(neurons.somas, concentration[is_soma], strict=True):
                self._paint_soma(body, value * anatomy.soma_glow, filled, interior)
            log_gain = self.rng.uniform(0, 0.35) * self.texture(log_uniform(self.rng, 1.5, 5))
            self.values += filled * (1 - anatomy.hollowness * interior) * np.exp(log_gain)
        if anatomy.spines_per_voxel:
            self._add_spines(neurons, concentration * unit_peaks)

    def add_specks(self, centres: np.ndarray, radii: np.ndarray, peaks: np.ndarray) -> None:
        """Add small balls at (n, 3) ``centres``, with (n,) ``radii`` in pixels and ``peaks``."""
        # A blurred ball is taken to be a Gaussian. A solid ball has a variance of r² / 5.
        variances = self.variances + (radii[:, None] * self.to_voxels) ** 2 / 5
        amounts = peaks * np.sqrt(2 * np.pi * variances).prod(1)
        self._splat_balls(centres, radii, amounts)

    def add_body(self, body: Body, brightness: float, roughness: float) -> None:
        """Add a body without neurites. ``roughness`` is its texture's strength, on a log scale."""
        box, radial = body.levels(self.shape, MARGIN_VOX)
        gain = np.exp(roughness * texture(self.rng, radial.shape, 2.5)) if radial.size else 1
        cover = np.clip(0.5 + (1 - radial) * body.radius, 0, 1)
        self.values[box] += brightness * gain * cover

    def add_points(self, points: np.ndarray, amounts: np.ndarray) -> None:
        """Splat (n,) ``amounts`` of dye, each among the eight voxels around its point."""
        positions = MARGIN_VOX + points
        is_inside = ((positions >= 0) & (positions < np.subtract(self.shape, 1))).all(1)
        first_voxel, fraction = np.divmod(positions[is_inside], 1)
        # For each axis, the (n, 2) weights of the lower and the upper voxel. Their outer product
        # is (n, 2, 2, 2), in the order of `_CORNERS`.
        z, y, x = np.stack([1 - fraction.T, fraction.T], -1).astype(np.float32)
        weights = (z[:, :, None] * y[:, None])[..., None] * x[:, None, None]
        portions = weights.reshape(-1, 8) * amounts[is_inside, None].astype(np.float32)
        strides = np.array([self.shape[1] * self.shape[2], self.shape[2], 1])
        flat_index = (first_voxel.astype(np.int64) @ strides)[:, None] + _CORNERS @ strides
        np.add.at(self.values.reshape(-1), flat_index.ravel(), portions.ravel())

    def texture(self, feature_px: float) -> np.ndarray:
        """Draw smooth noise of the array's shape, with features about ``feature_px`` wide."""
        return texture(self.rng, self.shape, np.maximum(feature_px * self.to_voxels, 1).tolist())

    def _tube_peak(self, radii: np.ndarray) -> np.ndarray:
        """Return the approximate peak of blurred tubes of concentration 1 in the image plane."""
        axial_variance, lateral_variance, _ = self.variances
        # A Gaussian has 1 − exp(−r² / 2σ²) of its weight within a disc of radius r. The result is
        # the geometric mean of that share for the axial and the lateral blur.
        axial_share = -np.expm1(-((radii * self.flatness) ** 2) / (2 * axial_variance))
        lateral_share = -np.expm1(-(radii**2) / (2 * lateral_variance))
        return np.sqrt(axial_share * lateral_share)

    def _splat_balls(self, centres: np.ndarray, radii: np.ndarray, amounts: np.ndarray) -> None:
        """Splat each ball's dye at random points in it, in opposite pairs that keep its centre."""
        pair_counts = 1 + (2 * radii**2).astype(np.int64)
        ball = np.repeat(np.arange(len(radii)), pair_counts)  # of each pair
        distances = radii[ball] * self.rng.random(len(ball)) ** (1 / 3)  # uniform in the volume
        offsets = directions(self.rng, len(ball)) * distances[:, None] * self.to_voxels
        points = np.concatenate([centres[ball] + offsets, centres[ball] - offsets])
        self.add_points(points, np.tile((amounts / pair_counts / 2)[ball], 2))

    def _with_lobes(
        self, centres: np.ndarray, radii: np.ndarray, concentration: np.ndarray, lobes: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a tube's balls, each with a further ball on two opposite sides.

        The side turns slowly from one ball to the next. So a trunk becomes a twisted ribbon, and a
        bouton a lumpy cluster, while the true centreline stays in the middle.
        """
        rng, count = self.rng, len(radii)
        sideways = smooth_noise(rng, (count, 3), log_uniform(rng, 1.5, 12)).clip(-1.5, 1.5)
        offsets = lobes * radii[:, None] * sideways * self.to_voxels
        lobe_radii = 0.8 * radii * np.exp(0.2 * smooth_noise(rng, (count, 2), 3).T)  # (2, n)
        lobe_gains = np.exp(0.3 * smooth_noise(rng, (count, 2), 3).T)
        return (
            np.vstack([centres, centres + offsets, centres - offsets]),
            np.concatenate([radii, *lobe_radii]),
            np.concatenate([concentration, *(concentration * lobe_gains)]),
        )

    def _union_of_balls(
        self, centres: np.ndarray, radii: np.ndarray, concentration: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return two arrays of the dye's shape: the balls' concentration, and their interior.

        Where balls overlap the highest concentration holds. The interior is 0 in the outermost
        layer of voxels, which stands for the membrane, and 1 beneath it.
        """
        filled, interior = np.zeros((2, np.prod(self.shape)), np.float32)
        z_radii = np.maximum(radii * self.flatness, _LEAST_DEPTH_VOX)
        concentration = concentration * radii * self.flatness / z_radii  # keeps the amount of dye
        sizes = np.ceil(radii + 0.5)
        for size in np.unique(sizes):  # balls of one size are painted together
            rows = sizes == size
            semi_axes = np.column_stack([z_radii[rows], radii[rows], radii[rows]])
            flat_index, depth = self._depths_in_ellipsoids(centres[rows] + MARGIN_VOX, semi_axes)
            values = np.clip(depth + 0.5, 0, 1) * concentration[rows, None].astype(np.float32)
            np.maximum.at(filled, flat_index.ravel(), values.ravel())
            np.maximum.at(interior, flat_index.ravel(), np.clip(depth - 0.5, 0, 1).ravel())
        return filled.reshape(self.shape), interior.reshape(self.shape)

    def _depths_in_ellipsoids(
        self, centres: np.ndarray, semi_axes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, k) flat indices of the voxels around n ellipsoids, and their depths.

        A depth is the distance under the surface in voxels, and is negative outside. With the
        relative radius q = √Σ (d / a)², it is to first order (1 − q) / |∇q|, and
        |∇q| = √Σ (d / a²)² / q. Both sums and the index are built up one axis at a time.
        """
        flat_index = np.zeros((len(centres), 1), np.int64)
        radial_squared = gradient_squared = np.zeros((1, 1), np.float32)
        for centre, semi_axis, size in zip(centres.T, semi_axes.T, self.shape, strict=True):
            reach = int(semi_axis.max() + 1)
            voxels = (centre.round()[:, None] + np.arange(-reach, reach + 1)).clip(0, size - 1)
            squares = (((voxels - centre[:, None]) / semi_axis[:, None]) ** 2).astype(np.float32)
            gradient_terms = squares / semi_axis[:, None].astype(np.float32) ** 2
            flat_index = _outer_sums(flat_index * size, voxels.astype(np.int64))
            radial_squared = _outer_sums(radial_squared, squares)
            gradient_squared = _outer_sums(gradient_squared, gradient_terms)
        radial = np.sqrt(radial_squared + 1e-6)
        del radial_squared  # these arrays are large for thick trunks
        return flat_index, (1 - radial) * radial / np.sqrt(gradient_squared + 1e-8)

    def _paint_soma(
        self, body: Body, concentration: float, filled: np.ndarray, interior: np.ndarray
    ) -> None:
        """Paint a soma over the two arrays of `_union_of_balls`, in place.

        It may have a dark or a bright nucleus, and may be full of granules.
        """
        rng = self.rng
        box, radial = body.levels(self.shape, MARGIN_VOX)
        if not radial.size:
            return
        depth = (1 - radial) * body.radius  # under the surface, in pixels
        cover = np.clip(depth + 0.5, 0, 1)
        content = np.full(radial.shape, concentration * rng.lognormal(0.2, 0.6), np.float32)
        if chance(rng, 0.4):
            nucleus = np.clip((rng.uniform(0.45, 0.8) - radial) * body.radius + 0.5, 0, 1)
            content *= 1 + nucleus * (log_uniform(rng, 0.05, 2) - 1)
        if chance(rng, 0.3):  # granules
            content *= np.exp(rng.uniform(0.2, 0.7) * texture(rng, radial.shape, rng.uniform(2, 4)))
        filled[box] += cover * (content - filled[box])
        under_membrane = np.clip(depth * min(self.flatness, 1) - 0.5, 0, 1)
        interior[box] = np.maximum(interior[box], under_membrane)

    def _add_spines(self, neurons: Neurons, peaks: np.ndarray) -> None:
        """Add spines as heads on faint necks, given the (n,) ``peaks`` of the neurons' nodes.

        Spines are no part of the tracing.
        """
        rng, anatomy, forest = self.rng, neurons.anatomy, neurons.forest
        probability = anatomy.spines_per_voxel * (forest.parent >= 0)
        is_trunk = forest.radii > 3.5 * anatomy.radius  # which has fewer spines
        probability = probability * np.where(is_trunk, rng.random(), 1)
        nodes = np.flatnonzero(rng.random(len(forest)) < probability)
        count = len(nodes)

        # Each spine points in a random direction, less most of its part along the dendrite.
        steps = forest.points[nodes] - forest.points[forest.parent[nodes]]
        tangents = unit(steps / self.to_voxels)
        outward = directions(rng, count)
        cosines = (outward * tangents).sum(1, keepdims=True)
        outward = unit(outward - 0.7 * tangents * cosines) * self.to_voxels
        lengths = anatomy.spine_length * rng.uniform(0.25, 1.3, count)
        feet = forest.points[nodes] + outward * forest.radii[nodes, None]

        head_peaks = np.sqrt(peaks[nodes] * neurons.brightness[nodes]) * log_uniform(rng, 0.3, 1.4)
        head_peaks *= rng.lognormal(0, 0.55, count)
        head_radii = min(anatomy.radius, 1.6) * rng.uniform(0.4, 1.2, count)
        self.add_specks(feet + outward * lengths[:, None], head_radii, head_peaks)
        neck_peaks = head_peaks * rng.uniform(0, 0.05) * lengths * rng.random(count)
        for position in NECK_POSITIONS:
            centres = feet + outward * position * lengths[:, None]
            self.add_specks(centres, head_radii / 4, neck_peaks)


def spaced_by_radius(rows: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Thin out the ``rows`` of nodes, given all nodes' ``radii``, to one for each 2.5 of radius.

    Nodes are a pixel apart, and the balls of a thick tube overlap enough without all of them.
    """
    strides = np.maximum(radii[rows] // 2.5, 1)
    return rows[rows % strides == 0]


def _outer_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (n, j × k) sums of each of (n, j) ``first`` with each of (n, k) ``second``."""
    return (first[:, :, None] + second[:, None]).reshape(len(second), -1)
