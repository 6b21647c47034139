"""Where the dye lies in a plane: neurons, seen from above."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from gpurecon.graphs.traversal import child_counts
from gpurecon.scenes.draws import chance, log_uniform, smooth_noise, texture
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.trees import Neurons
from gpurecon.structures.curves import unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_RESOLVED_PX = 1.0  # thicker tubes are painted as discs, and thinner ones as grains
_WEBBED_PX = 2.2  # the radius from which a dendrite is a ribbon on the glass
_SPLAT_VARIANCE = 1 / 6  # that linear interpolation adds


class Plate:
    """The (y, x) concentration, and the ``mask`` of the neurons that have been painted.

    Brightness is given as the peak that a thing shows after the microscope's ``blur_px``.
    """

    def __init__(self, shape: Sequence[int], blur_px: float, rng: np.random.Generator) -> None:
        self.shape, self.rng, self.variance = tuple(shape), rng, blur_px**2 + _SPLAT_VARIANCE
        self.values, self.mask = np.zeros((2, *shape), np.float32)

    def texture(self, cell: float | Sequence[float]) -> np.ndarray:
        return texture(self.rng, self.shape, cell)

    def add_neurons(self, neurons: Neurons) -> None:
        rng, anatomy, forest = self.rng, neurons.anatomy, neurons.forest
        points, radii, is_soma = forest.points[:, 1:], forest.radii, forest.types == SOMA_TYPE
        peaks = neurons.brightness * (radii / anatomy.radius) ** (0.8 * anatomy.filling)
        steps = points - points[np.where(forest.parent < 0, np.arange(len(radii)), forest.parent)]
        lengths, is_thin = np.linalg.norm(steps, axis=1).clip(0.3, 1), radii < _RESOLVED_PX
        spread = np.sqrt(2 * np.pi * self.variance)
        self._add_points(points[is_thin], (peaks * lengths * spread)[is_thin])
        solid = np.flatnonzero(~is_thin & ~is_soma)
        solid = solid[solid % np.maximum(radii[solid] // 2.5, 1) == 0]
        levels = peaks / np.tanh(0.8 * radii / np.sqrt(self.variance))  # about what a blur leaves
        dye = self._tubes(points[solid], radii[solid], levels[solid], steps[solid], neurons)
        seen = np.hypot(radii[~is_soma], np.sqrt(self.variance))
        self._mark(points[~is_soma], seen)
        if anatomy.trunk_radius > _WEBBED_PX and chance(rng, 0.6):
            self._add_webs(forest, dye)
        for body, row in zip(neurons.somas, np.flatnonzero(is_soma), strict=True):
            level = neurons.brightness[row] * anatomy.soma_glow * 3**anatomy.filling
            self._paint_soma(body, level, dye)
        grain, cell = rng.uniform(0, 0.3), log_uniform(rng, 1, 5)
        if anatomy.trunk_radius > _WEBBED_PX and chance(rng, 0.3):  # in puncta, with ragged edges
            grain, cell = rng.uniform(0.25, 0.6), log_uniform(rng, 1.5, 4)
            dye = ndimage.gaussian_filter(dye, rng.uniform(0.1, 1))
        self.values += dye * np.exp(grain * self.texture(cell))
        if anatomy.spines_per_voxel:
            self._add_spines(neurons, unit(steps), peaks)

    def add_specks(self, centres: np.ndarray, peaks: np.ndarray, radius: float = 0.0) -> None:
        """Small, round and smooth."""
        values, self.values = self.values, np.zeros_like(self.values)
        self._add_points(centres, peaks * 2 * np.pi * (self.variance + radius**2 / 4))
        self.values = values + ndimage.gaussian_filter(self.values, radius / 2)

    def _add_points(self, points: np.ndarray, amounts: np.ndarray) -> None:
        inside = ((points >= 0) & (points < np.subtract(self.shape, 1))).all(1)
        low, rest = np.divmod(points[inside], 1)
        for corner in np.argwhere(np.ones((2, 2))):
            shares = np.where(corner, rest, 1 - rest).prod(1) * amounts[inside]
            np.add.at(self.values, tuple((low + corner).astype(int).T), shares.astype("f4"))

    def _discs(self, centres: np.ndarray, radii: np.ndarray) -> Sequence[tuple[np.ndarray, ...]]:
        """For each size: the rows, (n, k) flat pixels, and their (n, k, 2) offsets in radii."""
        found, sizes = [], np.ceil(radii + 0.5).astype(int)
        for size in np.unique(sizes):
            rows, square = np.flatnonzero(sizes == size), np.indices((2 * size + 1,) * 2) - size
            pixels = centres[rows, None].round().astype(int) + square.reshape(2, -1).T
            pixels = pixels.clip(0, np.subtract(self.shape, 1))
            offsets = (pixels - centres[rows, None]) / radii[rows, None, None]
            found.append((rows, pixels @ (self.shape[1], 1), offsets.astype(np.float32)))
        return found

    def _mark(self, centres: np.ndarray, radii: np.ndarray) -> None:
        for rows, pixels, offsets in self._discs(centres, radii):
            under = (1 - np.hypot(*offsets.T).T) * radii[rows, None]
            cover = (under + 0.5).clip(0, 1).astype(np.float32)
            np.maximum.at(self.mask.reshape(-1), pixels.ravel(), cover.ravel())

    def _tubes(
        self,
        centres: np.ndarray,
        radii: np.ndarray,
        levels: np.ndarray,
        steps: np.ndarray,
        neurons: Neurons,
    ) -> np.ndarray:
        """Round or flat across, with bright rims, or with filaments along them."""
        rng, dye = self.rng, np.zeros(np.prod(self.shape), np.float32)
        roundness, hollowness = rng.uniform(0, 0.7), neurons.anatomy.hollowness
        stripes, period = rng.uniform(0.1, 0.6) * chance(rng, 0.4), rng.uniform(2.5, 6)
        drift = 2 * smooth_noise(rng, (len(radii) + 1,), 15.0)
        normals = unit(steps)[:, ::-1] * (1, -1)
        for rows, pixels, offsets in self._discs(centres, radii):
            radius, distance = radii[rows, None], np.hypot(*offsets.T).T
            across = np.einsum("nkc,nc->nk", offsets, normals[rows])
            profile = (1.05 - across.clip(-1, 1) ** 2) ** roundness
            profile *= 1 - 0.8 * hollowness * ((1 - np.abs(across)) * radius - 1).clip(0, 1)
            waves = np.sin(2 * np.pi * across * radius / period + drift[rows, None])
            profile *= 1 + stripes * waves * (radius / 2 - 1).clip(0, 1)
            values = ((1 - distance) * radius + 0.5).clip(0, 1) * profile * levels[rows, None]
            np.maximum.at(dye, pixels.ravel(), values.astype(np.float32).ravel())
        return dye.reshape(self.shape)

    def _add_webs(self, forest: Forest, dye: np.ndarray) -> None:
        """Thick dendrites spread out where they fork, and may look like a small soma there."""
        rng, is_fork = self.rng, (child_counts(forest.parent) > 1) & (forest.types != SOMA_TYPE)
        rows = np.flatnonzero(is_fork & (forest.radii > _WEBBED_PX))
        cover, spread = (dye > 0).astype(np.float32), rng.uniform(0.2, 1.2)
        radii = forest.radii[rows] * (1 + spread * rng.random(len(rows)))
        for _, pixels, offsets in self._discs(forest.points[rows, 1:], radii):
            cover.flat[pixels[np.hypot(*offsets.T).T < 1]] = 1
        width = rng.uniform(2, 6)
        merged, light, lit = (ndimage.gaussian_filter(a, width) for a in (cover, dye, np.sign(dye)))
        web = ((merged - 0.45) * 2.5 * width).clip(0, 1)
        np.maximum(dye, web * light / (lit + 0.01) * rng.uniform(0.5, 1.1), out=dye)
        np.maximum(self.mask, web, out=self.mask)

    def _paint_soma(self, body: Body, level: float, dye: np.ndarray) -> None:
        """Webbed to its stems; solid, or with a dark or a bright nucleus; smooth or coarse."""
        rng = self.rng
        (_, *spans), radial = body.levels((1, *self.shape))
        if not radial.size:
            return
        box, radial = tuple(spans), radial[0]
        cover = ((1 - radial) * body.radius + 0.5).clip(0, 1)
        web = rng.uniform(0.05, 0.3) * body.radius
        merged = ndimage.gaussian_filter(np.maximum(cover, self.mask[box] * (radial < 1.3)), web)
        cover = np.maximum(cover, ((merged - 0.5) * 2.5 * web + 0.5).clip(0, 1))
        content = level * rng.lognormal(0, 0.4) * (1 - rng.uniform(0, 0.6) * radial.clip(0, 1) ** 2)
        if chance(rng, 0.55):
            off_centre = radial + 0.15 * texture(rng, radial.shape, body.radius)
            nucleus = ((rng.uniform(0.45, 0.8) - off_centre) * body.radius / 2 + 0.5).clip(0, 1)
            content *= 1 + nucleus * (log_uniform(rng, 0.2, 2) - 1)
        if chance(rng, 0.5):
            content *= np.exp(
                rng.uniform(0.1, 0.45) * texture(rng, radial.shape, rng.uniform(2, 6))
            )
        if chance(rng, 0.5):  # its stems fade within it, or else they show through it
            dye[box] *= 1 - cover
        dye[box] = np.maximum(dye[box], cover * content)
        self.mask[box] = np.maximum(self.mask[box], cover)

    def _add_spines(self, neurons: Neurons, headings: np.ndarray, peaks: np.ndarray) -> None:
        """Heads on faint necks. They are no part of the tracing."""
        rng, anatomy, forest = self.rng, neurons.anatomy, neurons.forest
        odds = anatomy.spines_per_voxel * (forest.parent >= 0) * (forest.radii < 4 * anatomy.radius)
        node = np.flatnonzero(rng.random(len(forest)) < odds)
        sides = rng.choice([-1, 1], (len(node), 1)) * headings[node, ::-1] * (1, -1)
        way = unit(sides + rng.normal(0, 0.4, (len(node), 2)))
        feet = forest.points[node, 1:] + way * forest.radii[node, None]
        lengths = anatomy.spine_length * rng.uniform(0.1, 1.1, (len(node), 1))
        heads = peaks[node] * log_uniform(rng, 0.2, 1) * rng.lognormal(0, 0.5, len(node))
        self.add_specks(feet + way * lengths, heads, min(anatomy.radius, 1.6))
        necks = np.concatenate([feet + way * share * lengths for share in (0.2, 0.45, 0.7)])
        self.add_specks(necks, np.tile(heads * rng.uniform(0, 0.06) * lengths[:, 0], 3))
