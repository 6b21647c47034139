"""Painting the dye of neurons into one plane, as `scenes/neurons/dye.py` does into a block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from gpurecon.graphs.traversal import child_counts
from gpurecon.scenes.draws import chance, log_uniform, smooth_noise, texture
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.dye import NECK_POSITIONS, SPLAT_VARIANCE, spaced_by_radius
from gpurecon.scenes.neurons.trees import Neurons
from gpurecon.structures.curves import unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_SOLID_RADIUS_PX = 1.0  # tubes from this radius on are painted as discs, and thinner ones splatted
_WEBBED_RADIUS_PX = 2.2  # a thicker dendrite lies on the glass as a ribbon, with webs at its forks


class Plate:
    """The concentration of dye in a plane.

    Brightness is given as the peak that an object shows after the microscope's ``blur_px``.

    Attributes
    ----------
    values : (y, x) float32
        The concentration, to which each method adds.
    mask : (y, x) float32
        The share of each pixel that the neurons painted so far cover, without their spines.
    variance
        The variance in pixels² by which splatting and the microscope together spread a point.
    """

    def __init__(self, shape: Sequence[int], blur_px: float, rng: np.random.Generator) -> None:
        self.shape = tuple(shape)
        self.rng = rng
        self.variance = blur_px**2 + SPLAT_VARIANCE
        self.values, self.mask = np.zeros((2, *shape), np.float32)

    def texture(self, feature_px: float | Sequence[float]) -> np.ndarray:
        """Draw smooth noise of the plane's shape, with features about ``feature_px`` wide."""
        return texture(self.rng, self.shape, feature_px)

    def add_neurons(self, neurons: Neurons) -> None:
        """Paint one population's neurites, somas and spines."""
        rng, anatomy, forest = self.rng, neurons.anatomy, neurons.forest
        points, radii = forest.points[:, 1:], forest.radii
        is_soma = forest.types == SOMA_TYPE
        is_thin = radii < _SOLID_RADIUS_PX
        peaks = neurons.brightness * (radii / anatomy.radius) ** (0.8 * anatomy.filling)
        parent_or_self = np.where(forest.parent < 0, np.arange(len(radii)), forest.parent)
        steps = points - points[parent_or_self]

        # A blurred line peaks at its dye per length over √(2π variance).
        lengths = np.linalg.norm(steps, axis=1).clip(0.3, 1)
        amounts = peaks * lengths * np.sqrt(2 * np.pi * self.variance)
        self._splat(self.values, points[is_thin], amounts[is_thin])

        solid = spaced_by_radius(np.flatnonzero(~is_thin & ~is_soma), radii)
        kept_by_blur = np.tanh(0.8 * radii / np.sqrt(self.variance))  # of a ribbon's peak, roughly
        concentration = peaks / kept_by_blur
        dye = self._thick_tubes(
            points[solid], radii[solid], concentration[solid], steps[solid], anatomy.hollowness
        )
        blurred_radii = np.hypot(radii[~is_soma], np.sqrt(self.variance))
        self._add_to_mask(points[~is_soma], blurred_radii)

        has_ribbons = anatomy.trunk_radius > _WEBBED_RADIUS_PX
        if has_ribbons and chance(rng, 0.6):
            self._add_webs(forest, dye)
        for body, row in zip(neurons.somas, np.flatnonzero(is_soma), strict=True):
            brightness = neurons.brightness[row] * anatomy.soma_glow * 3**anatomy.filling
            self._paint_soma(body, brightness, anatomy.soma_rim, dye)

        roughness = rng.uniform(0, 0.3)
        feature_px = log_uniform(rng, 1, 5)
        if has_ribbons and chance(rng, 0.3):  # the label lies in puncta, and the edges are ragged
            roughness = rng.uniform(0.25, 0.6)
            feature_px = log_uniform(rng, 1.5, 4)
            dye = ndimage.gaussian_filter(dye, rng.uniform(0.1, 1))
        self.values += dye * np.exp(roughness * self.texture(feature_px))
        if anatomy.spines_per_voxel:
            self._add_spines(neurons, unit(steps), peaks)

    def add_specks(self, centres: np.ndarray, peaks: np.ndarray, radius: float = 0.0) -> None:
        """Add Gaussian spots of one ``radius``, at (n, 2) ``centres`` and with (n,) ``peaks``."""
        specks = np.zeros_like(self.values)
        self._splat(specks, centres, peaks * 2 * np.pi * (self.variance + radius**2 / 4))
        self.values = self.values + ndimage.gaussian_filter(specks, radius / 2)

    def _splat(self, plane: np.ndarray, points: np.ndarray, amounts: np.ndarray) -> None:
        """Add (n,) ``amounts`` to ``plane``, each among the four pixels around its point."""
        is_inside = ((points >= 0) & (points < np.subtract(self.shape, 1))).all(1)
        first_pixel, fraction = np.divmod(points[is_inside], 1)
        for corner in np.argwhere(np.ones((2, 2))):
            portions = np.where(corner, fraction, 1 - fraction).prod(1) * amounts[is_inside]
            pixels = (first_pixel + corner).astype(int)
            np.add.at(plane, tuple(pixels.T), portions.astype(np.float32))

    def _discs(
        self, centres: np.ndarray, radii: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the squares of pixels around discs, in groups of discs of about one size.

        A group is its (m,) rows of ``centres``, the (m, k) flat indices of their pixels, and those
        pixels' (m, k, 2) offsets from the centres, in radii.
        """
        sizes = np.ceil(radii + 0.5).astype(int)
        for size in np.unique(sizes):
            rows = np.flatnonzero(sizes == size)
            square = np.mgrid[-size : size + 1, -size : size + 1].reshape(2, -1).T
            pixels = centres[rows, None].round().astype(int) + square
            pixels = pixels.clip(0, np.subtract(self.shape, 1))
            offsets = (pixels - centres[rows, None]) / radii[rows, None, None]
            yield rows, pixels @ (self.shape[1], 1), offsets.astype(np.float32)

    def _add_to_mask(self, centres: np.ndarray, radii: np.ndarray) -> None:
        """Mark anti-aliased discs in the mask."""
        for rows, flat_index, offsets in self._discs(centres, radii):
            depth = (1 - _lengths(offsets)) * radii[rows, None]  # under the outline, in pixels
            cover = (depth + 0.5).clip(0, 1).astype(np.float32)
            np.maximum.at(self.mask.reshape(-1), flat_index.ravel(), cover.ravel())

    def _thick_tubes(
        self,
        centres: np.ndarray,
        radii: np.ndarray,
        concentration: np.ndarray,
        steps: np.ndarray,
        hollowness: float,
    ) -> np.ndarray:
        """Return the (y, x) dye of discs along neurites, whose directions are the (n, 2) steps.

        Across a neurite the profile is round or flat, and may have bright rims or filaments.
        """
        rng = self.rng
        dye = np.zeros(np.prod(self.shape), np.float32)
        roundness = rng.uniform(0, 0.7)
        filament_contrast = rng.uniform(0.1, 0.6) * chance(rng, 0.4)
        filament_spacing = rng.uniform(2.5, 6)
        phases = 2 * smooth_noise(rng, (len(radii) + 1,), 15.0)
        normals = _perpendicular(unit(steps))
        for rows, flat_index, offsets in self._discs(centres, radii):
            radius = radii[rows, None]
            across = np.einsum("nkc,nc->nk", offsets, normals[rows])  # from -1 to 1 in the tube
            profile = (1.05 - across.clip(-1, 1) ** 2) ** roundness
            under_membrane = ((1 - np.abs(across)) * radius - 1).clip(0, 1)
            profile *= 1 - 0.8 * hollowness * under_membrane
            filaments = np.sin(2 * np.pi * across * radius / filament_spacing + phases[rows, None])
            profile *= 1 + filament_contrast * filaments * (radius / 2 - 1).clip(0, 1)
            cover = ((1 - _lengths(offsets)) * radius + 0.5).clip(0, 1)
            values = cover * profile * concentration[rows, None]
            np.maximum.at(dye, flat_index.ravel(), values.astype(np.float32).ravel())
        return dye.reshape(self.shape)

    def _add_webs(self, forest: Forest, dye: np.ndarray) -> None:
        """Widen thick dendrites where they fork, in ``dye`` and in the mask.

        Such a web may look like a small soma.
        """
        rng = self.rng
        is_fork = (child_counts(forest.parent) > 1) & (forest.types != SOMA_TYPE)
        rows = np.flatnonzero(is_fork & (forest.radii > _WEBBED_RADIUS_PX))
        most_widening = rng.uniform(0.2, 1.2)
        radii = forest.radii[rows] * (1 + most_widening * rng.random(len(rows)))
        cover = (dye > 0).astype(np.float32)
        for _, flat_index, offsets in self._discs(forest.points[rows, 1:], radii):
            cover.flat[flat_index[_lengths(offsets) < 1]] = 1

        # Blurring the outline and thresholding it again fills its concave corners. They get about
        # the mean concentration of the painted pixels nearby.
        sigma = rng.uniform(2, 6)
        web = ((ndimage.gaussian_filter(cover, sigma) - 0.45) * 2.5 * sigma).clip(0, 1)
        dye_nearby = ndimage.gaussian_filter(dye, sigma)
        painted_nearby = ndimage.gaussian_filter(np.sign(dye), sigma)
        np.maximum(dye, web * dye_nearby / (painted_nearby + 0.01) * rng.uniform(0.5, 1.1), out=dye)
        np.maximum(self.mask, web, out=self.mask)

    def _paint_soma(self, body: Body, brightness: float, rim: float, dye: np.ndarray) -> None:
        """Paint a soma, webbed to its stems, into ``dye`` and the mask.

        It may have a dark or a bright nucleus, and may be full of granules. ``rim`` is
        `Anatomy.soma_rim`.
        """
        rng = self.rng
        box, radial = body.levels((1, *self.shape))
        if not radial.size:
            return
        box, radial = box[1:], radial[0]
        cover = ((1 - radial) * body.radius + 0.5).clip(0, 1)
        sigma = rng.uniform(0.05, 0.3) * body.radius
        with_stems = np.maximum(cover, self.mask[box] * (radial < 1.3))
        web = ((ndimage.gaussian_filter(with_stems, sigma) - 0.5) * 2.5 * sigma + 0.5).clip(0, 1)
        cover = np.maximum(cover, web)

        central = brightness * rng.lognormal(0, 0.4)
        content = central * (1 - rng.uniform(0, 0.6) * radial.clip(0, 1) ** 2)
        content *= 1 + rim * radial.clip(0, 1) ** 4
        if chance(rng, 0.55):
            distorted = radial + 0.15 * texture(rng, radial.shape, body.radius)
            nucleus = ((rng.uniform(0.45, 0.8) - distorted) * body.radius / 2 + 0.5).clip(0, 1)
            content *= 1 + nucleus * (log_uniform(rng, 0.2, 2) - 1)
        if chance(rng, 0.5):  # granules
            roughness = rng.uniform(0.1, 0.45)
            content *= np.exp(roughness * texture(rng, radial.shape, rng.uniform(2, 6)))
        if chance(rng, 0.5):  # the stems end at its outline; otherwise they show through it
            dye[box] *= 1 - cover
        dye[box] = np.maximum(dye[box], cover * content)
        self.mask[box] = np.maximum(self.mask[box], cover)

    def _add_spines(self, neurons: Neurons, headings: np.ndarray, peaks: np.ndarray) -> None:
        """Add spines as heads on faint necks, given each node's (n, 2) heading and (n,) peak.

        Spines are no part of the tracing.
        """
        rng, anatomy, forest = self.rng, neurons.anatomy, neurons.forest
        can_have_spine = (forest.parent >= 0) & (forest.radii < 4 * anatomy.radius)
        nodes = np.flatnonzero(rng.random(len(forest)) < anatomy.spines_per_voxel * can_have_spine)
        count = len(nodes)
        sides = rng.choice([-1, 1], (count, 1)) * _perpendicular(headings[nodes])
        outward = unit(sides + rng.normal(0, 0.4, (count, 2)))
        feet = forest.points[nodes, 1:] + outward * forest.radii[nodes, None]
        lengths = anatomy.spine_length * rng.uniform(0.1, 1.1, (count, 1))

        head_peaks = peaks[nodes] * log_uniform(rng, 0.2, 1) * rng.lognormal(0, 0.5, count)
        self.add_specks(feet + outward * lengths, head_peaks, min(anatomy.radius, 1.6))
        necks = np.concatenate([feet + outward * position * lengths for position in NECK_POSITIONS])
        neck_peaks = head_peaks * rng.uniform(0, 0.06) * lengths[:, 0]
        self.add_specks(necks, np.tile(neck_peaks, len(NECK_POSITIONS)))


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the lengths of (..., 2) vectors."""
    return np.hypot(vectors[..., 0], vectors[..., 1])


def _perpendicular(vectors: np.ndarray) -> np.ndarray:
    """Return (n, 2) vectors turned by a right angle."""
    return vectors[:, ::-1] * (1, -1)
