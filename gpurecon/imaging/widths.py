"""How wide an image's thin neurites are, by scale selection on ridges (Lindeberg 1998)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.imaging.intensity import robust_deviation
from gpurecon.imaging.tiling import sample_blocks

_BLOCK_VOX, _MOST_BLOCKS = 128, 160  # voxels, and blocks: all of an ordinary stack
_SLAB_PLANES, _MOST_SLABS = 24, 16  # thin enough that a mesh stays open
_SIGMAS = 0.7 * 2 ** (np.arange(8) / 2)  # 0.7 to 8 pixels
_GAMMA = 0.75  # with it, a Gaussian ridge answers most at its own deviation
_NOISE_DEVIATIONS = 3.0  # low, as a ridge must be long too
_LEAST_LINE_PIXELS, _LEAST_LINE_SIGMAS = 12, 6  # noise and specks make shorter lines
_LEAST_SHARE = 0.03  # of the strongest structures; fainter ones may be specks on a black ground
_LEAST_POINTS = 60  # a few short lines
_THIN_QUANTILE = 0.35  # fitted: below the trunks, above the specks
FWHM_IN_SIGMAS = 2.355  # 2 √(2 ln 2)


@dataclass(frozen=True)
class Widths:
    """The deviations, in voxels, of the Gaussian that a thin neurite's cross-section looks like."""

    axial: float
    lateral: float


def thin_neurite_widths(image: Any) -> Widths | None:
    """Of a (z, y, x) array with bright neurites, which may be lazy. None if it shows too few."""
    slabs, strongest = _slabs_with_signal(image)
    lateral, axial = [np.zeros(0)], [np.zeros(0)]
    for slab in slabs:
        rows, columns, sigmas = _ridge_points(_projection(slab), _LEAST_SHARE * strongest)
        lateral.append(sigmas)
        axial.append(_axial_sigmas(slab, rows, columns))
    across, deep = np.concatenate(lateral), np.concatenate(axial)
    if len(across) < _LEAST_POINTS:
        return None
    thin = float(np.quantile(across, _THIN_QUANTILE))
    deep = deep[across <= np.median(across)]
    return Widths(float(np.quantile(deep, _THIN_QUANTILE)), thin)


def _slabs_with_signal(image: Any) -> tuple[list[np.ndarray], float]:
    """Slabs spread evenly over those that show something, and the contrast of strong structures."""
    found: list[tuple[float, np.ndarray]] = []
    for block in sample_blocks(image, _BLOCK_VOX, _MOST_BLOCKS):
        for slab in np.array_split(block, -(-len(block) // _SLAB_PLANES)):
            projection = np.fmax.reduce(slab, 0)
            if min(projection.shape) >= 16 and np.isfinite(projection).mean() > 0.5:
                middle, top = np.quantile(projection[np.isfinite(projection)] * 1.0, (0.5, 0.995))
                found.append((top - middle, slab))
        found = sorted(found, key=lambda item: -item[0])[: 4 * _MOST_SLABS]
    if not found:
        return [], 0.0
    shown = [item for item in found if item[0] > _LEAST_SHARE * found[0][0]]
    chosen = shown[:: -(-len(shown) // _MOST_SLABS) or 1]
    slabs = [slab.astype(np.float32) for _, slab in chosen]
    for slab in slabs:
        if (is_missing := ~np.isfinite(slab)).any():
            slab[is_missing] = np.median(slab[~is_missing])
    return slabs, float(np.median([contrast for contrast, _ in chosen])) if chosen else 0.0


def _projection(slab: np.ndarray) -> np.ndarray:
    """The maximum of the means of pairs of planes, which has less noise than that of the planes."""
    plane = (slab[1:] + slab[:-1]).max(0) / 2 if len(slab) > 1 else slab[0]
    return np.asarray(plane - np.median(plane))


def _ridge_points(plane: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and deviations of the points on clear, long ridge lines."""
    curvatures, on_ridge = map(
        np.stack, zip(*(_ridges(plane, s, floor) for s in _SIGMAS), strict=True)
    )
    logs = np.log(np.maximum(curvatures, 1e-30)) + 2 * _GAMMA * np.log(_SIGMAS)[:, None, None]
    rising = np.diff(logs, axis=0, prepend=-np.inf, append=-np.inf) > 0
    is_summit = rising[:-1] & ~rising[1:] & on_ridge
    rows, columns = np.nonzero(is_summit.any(0))
    best = is_summit[:, rows, columns].argmax(0)  # the finest: a coarser one is its bundle or halo
    middle = best.clip(1, len(_SIGMAS) - 2)
    before, at, after = (logs[middle + step, rows, columns] for step in (-1, 0, 1))
    vertex = (after - before) / (2 * np.maximum(2 * at - before - after, 1e-6))  # of the parabola
    place = np.where(best == middle, middle + vertex, best)
    return rows, columns, _SIGMAS[0] * 2 ** (place / 2)


def _ridges(plane: np.ndarray, sigma: float, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """At one scale, the curvature across, and the pixels on ridge lines."""
    (y0, y1, y2), (x0, x1, x2) = (_derivative_matrices(n, sigma) for n in plane.shape)
    smooth, slope, bend = y0 @ plane, y1 @ plane, y2 @ plane
    dy, dx = slope @ x0.T, smooth @ x1.T
    yy, xy, xx = bend @ x0.T, slope @ x1.T, smooth @ x2.T
    mean, spread = -(yy + xx) / 2, np.sqrt((yy - xx) ** 2 / 4 + xy**2)
    across, along = mean + spread, mean - spread  # the principal curvatures
    angle = np.arctan2(-2 * xy, yy - xx) / 2
    slope_across = np.abs(dy * np.sin(angle) + dx * np.cos(angle))
    noise = robust_deviation(yy[::3, ::3], 0.25)
    is_ridge = (across > _NOISE_DEVIATIONS * noise) & (across * sigma**2 > floor / 3)
    is_ridge &= (slope_across < 0.7 * across) & (np.abs(along) < 0.6 * across)
    rim = int(1.5 * sigma) + 1  # where the blur has reached past the edge
    is_ridge[:rim] = is_ridge[-rim:] = is_ridge[:, :rim] = is_ridge[:, -rim:] = False
    lines = ndimage.label(is_ridge, np.ones((3, 3)))[0]
    is_long = np.bincount(lines.ravel()) >= _LEAST_LINE_PIXELS + _LEAST_LINE_SIGMAS * sigma
    return across, is_ridge & is_long[lines]


@lru_cache(maxsize=64)
def _derivative_matrices(size: int, sigma: float) -> list[np.ndarray]:
    """A Gaussian blur and its first two derivatives, as matrices."""
    blur = ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma, 0, mode="nearest")
    padded = np.pad(blur, ((1, 1), (0, 0)), "edge")
    return [blur, (padded[2:] - padded[:-2]) / 2, np.diff(padded, 2, 0)]


def _axial_sigmas(slab: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """From the number of planes above half height."""
    profiles = sum(
        slab[:, (rows + y).clip(0, slab.shape[1] - 1), (columns + x).clip(0, slab.shape[2] - 1)]
        for y, x in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))
    )
    profiles = profiles - np.quantile(profiles, 0.2, axis=0)
    shares = profiles / np.maximum(profiles.max(0), 1e-30)
    return np.asarray(np.clip(0.5 + 3 * (shares - 0.5), 0, 1).sum(0) / FWHM_IN_SIGMAS)
