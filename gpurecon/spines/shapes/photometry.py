"""Head volumes from integrated intensity, against the dye's concentration in the shaft.

Blur moves light and loses none, so the light of a head gives its true volume, however large it
looks. The shaft's concentration comes from fitting a blurred, round tube to its cross-section. That
fit also gives the blur, and leaves saturated voxels out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.spatial import KDTree

from gpurecon.imaging.intensity import Levels
from gpurecon.spines.detection.shaft import STEP_UM, tangents_of
from gpurecon.structures.curves import unit

_WINDOW_UM = 0.8  # each way along a shaft, for one fit
_SPACING_UM, _MOST_FITS, _BLUR_FITS = 2.0, 60, 10  # bound the time
_MOST_VOXELS = 900  # in one fit
_POOLED_FITS = 5  # the nearest, whose median stands for a head's shaft
_BLURS = 2.5  # deviations beyond a surface, within which its light falls
_NECK_BLURS = 1.5  # deviations under a head, where the light is its neck's
_CHORDS, _CHORD_WEIGHTS = np.polynomial.legendre.leggauss(14)


@dataclass(frozen=True)
class Photometry:
    """The (z, y, x) deviations of the blur in µm, and each head's volume in µm³; NaN if unknown."""

    blur_um: np.ndarray
    head_volumes: np.ndarray


@dataclass(frozen=True)
class _Stack:
    pixels: np.ndarray
    size: np.ndarray
    ceiling: float  # saturated from here on

    def around(self, centre: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 3) offsets and the values of the voxels in a box."""
        low = np.ceil((centre - reach) / self.size).astype(int).clip(0, self.pixels.shape)
        high = (np.floor((centre + reach) / self.size).astype(int) + 1).clip(0, self.pixels.shape)
        box = tuple(map(slice, low, high))
        return np.mgrid[box].reshape(3, -1).T * self.size - centre, self.pixels[box].ravel()


def measure_heads(
    pixels: np.ndarray,
    size: np.ndarray,
    levels: Levels,
    shafts: list[np.ndarray],
    heads: np.ndarray,
) -> Photometry:
    """``shafts`` and (n, 3) ``heads`` are in µm from the first voxel, whose sides are ``size``."""
    top = np.nanmax(pixels)
    is_clipped = (pixels >= top - 1e-4 * abs(top)).sum() > 8
    stack = _Stack(pixels, size, top - 0.02 * (top - levels.background) if is_clipped else np.inf)
    nodes = np.concatenate(shafts)
    tangents = tangents_of(shafts)
    step = max(round(_SPACING_UM / STEP_UM), len(nodes) // _MOST_FITS)
    rows, index = np.arange(step // 2, len(nodes), step), KDTree(heads)
    windows = [_Window.of(stack, nodes[row], tangents[row], index, levels) for row in rows]
    windows = [window for window in windows if len(window.values) > 50]
    if not windows:
        return Photometry(np.full(3, np.nan), np.full(len(heads), np.nan))
    free = [window.fit(None) for window in windows[:: -(-len(windows) // _BLUR_FITS)]]
    axial, lateral = np.median(free, axis=0)[5:]
    blur = np.array([axial, lateral, lateral])
    fits = np.array([window.fit((axial, lateral)) for window in windows])
    pooled = KDTree([window.centre for window in windows]).query(
        heads, list(range(1, min(_POOLED_FITS, len(windows)) + 1))
    )[1]
    volumes = np.zeros(len(heads))
    for row, (near, foot) in enumerate(zip(pooled, KDTree(nodes).query(heads)[1], strict=True)):
        shaft = nodes[foot], tangents[foot], *np.median(fits[near, :3], axis=0)
        volumes[row] = _head_volume(stack, row, index, blur, *shaft)
    return Photometry(blur, volumes)


def _across(offsets: np.ndarray, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from a shaft's axis: level with the planes, and at right angles to that."""
    level = unit(np.cross(tangent, (1, 1e-6, 0)))
    return offsets @ level, offsets @ np.cross(tangent, level)


def _blurred_disc(
    wide: np.ndarray, deep: np.ndarray, radius: float, blur: Any, climb: float
) -> np.ndarray:
    """The section of a tube of concentration 1, whose tangent has ``climb`` along z."""
    axial, lateral = blur[:2]
    deep_blur = np.sqrt(axial**2 * (1 - climb**2) + lateral**2 * climb**2)
    places, halves = radius * np.sin(np.pi / 2 * _CHORDS), radius * np.cos(np.pi / 2 * _CHORDS)
    top, bottom = (special.ndtr((deep[:, None] + way * halves) / deep_blur) for way in (1, -1))
    spread = np.exp(-0.5 * ((wide[:, None] - places) / lateral) ** 2) / (2.5066 * lateral)
    return (spread * (top - bottom)) @ (np.pi / 2 * _CHORD_WEIGHTS * halves)


@dataclass(frozen=True)
class _Window:
    """The voxels around a short stretch of shaft that are neither saturated nor in a head."""

    centre: np.ndarray
    climb: float
    size: np.ndarray
    wide: np.ndarray
    deep: np.ndarray
    values: np.ndarray
    background: float

    @classmethod
    def of(
        cls, stack: _Stack, centre: np.ndarray, tangent: np.ndarray, heads: KDTree, levels: Levels
    ) -> _Window:
        offsets, values = stack.around(centre, np.array([1.5 + 2.5 * stack.size[0], 1.8, 1.8]))
        (wide, deep), is_used = _across(offsets, tangent), np.abs(offsets @ tangent) < _WINDOW_UM
        is_used &= (np.abs(wide) < 1.5) & (values < stack.ceiling)
        rows = np.flatnonzero(is_used)
        rows = np.random.default_rng(0).permutation(rows)[: 2 * _MOST_VOXELS]
        rows = rows[heads.query(centre + offsets[rows])[0] > 0.6][:_MOST_VOXELS]
        values = values[rows].astype(float)
        return cls(
            centre, tangent[0], stack.size, wide[rows], deep[rows], values, levels.background
        )

    def fit(self, blur: tuple[float, float] | None) -> np.ndarray:
        """Concentration, radius, background, the axis's two offsets, and the blur unless given."""
        height = max(np.quantile(self.values, 0.99) - self.background, 1e-9)
        values = (self.values - self.background) / height

        def errors(guess: np.ndarray) -> np.ndarray:
            level, radius, ground, aside, above, *free = guess
            disc = _blurred_disc(
                self.wide - aside, self.deep - above, radius, blur or free, self.climb
            )
            return ground + level * disc - values

        count = 5 if blur else 7
        start, low, high = np.transpose(
            [
                (1.5, 0, 200),
                (0.5, 0.1, 2),
                (0, -0.5, 0.5),
                (0, -0.5, 0.5),
                (0, -1, 1),
                (0.3 + self.size[0] / 2, self.size[0] / 3, 3 + self.size[0]),
                (1.5 * self.size[1], 0.03, 1),
            ][:count]
        )
        best = optimize.least_squares(
            errors, start, bounds=(low, high), loss="soft_l1", f_scale=0.05, ftol=1e-3, max_nfev=20
        ).x
        best[[0, 2]] = best[0] * height, self.background + best[2] * height
        return best


def _head_volume(
    stack: _Stack,
    row: int,
    heads: KDTree,
    blur: np.ndarray,
    foot: np.ndarray,
    tangent: np.ndarray,
    concentration: float,
    shaft_radius: float,
    background: float,
) -> float:
    """The light beyond the neck, less the shaft's and that of the neck's last part."""
    head, radius = heads.data[row], 0.3
    offsets, values = stack.around(head, 0.7 + _BLURS * blur)
    others = heads.data[heads.query_ball_point(head, 4)] - head
    distances = np.linalg.norm((offsets[:, None] - others) / np.hypot(blur, 0.15), axis=2)
    is_own = ~others[distances.argmin(1)].any(1)
    offsets, values = offsets[is_own], values[is_own]
    wide, deep = _across(offsets + head - foot, tangent)
    disc = _blurred_disc(wide, deep, shaft_radius, blur, tangent[0])
    amounts = ((values - background) / concentration - disc) * stack.size.prod()
    # Where the blur is deep, the plane parts a head from its shaft better than depth does.
    outward = unit((head - foot) / blur**2)
    along, spread = offsets @ outward, np.linalg.norm(outward * blur)
    room = (head - foot) @ outward - shaft_radius
    for _ in range(3):
        cut = max(min(radius + _NECK_BLURS * spread, room), radius / 2)
        is_near = np.linalg.norm(offsets / (radius + _BLURS * blur), axis=1) < 1.1
        beyond = (0.5 + (along + cut) / stack.size[1]).clip(0, 1) * is_near
        if not np.all(values[beyond > 0.5] < stack.ceiling):  # saturated, or missing
            return np.nan
        at_cut = np.exp(-0.5 * ((along + cut) / stack.size[1]) ** 2) / (2.5066 * stack.size[1])
        neck = max(np.nansum(amounts * at_cut * is_near), 0) * max(cut - radius, 0)
        volume = np.nansum(amounts * beyond) - neck
        radius = float(np.clip(3 * volume / (4 * np.pi), 0.1**3, 0.7**3) ** (1 / 3))
    return float(volume) if volume > 0 else np.nan
