"""How wide an image's thin neurites are, by scale selection on ridges (Lindeberg 1998)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import ndimage, special
from torch.nn import functional

from gpurecon.imaging.tiling import sample_blocks
from gpurecon.runtime.devices import CPU, float_tensor

_BLOCK_VOX, _MOST_BLOCKS = 128, 160  # voxels, and blocks: all of an ordinary stack
_SLAB_PLANES, _MOST_SLABS = 24, 16  # thin enough that a mesh stays open
_SIGMAS = 0.7 * 2 ** (np.arange(8) / 2)  # 0.7 to 8 pixels
_GAMMA = 0.75  # with it, a Gaussian ridge answers most at its own deviation
_NOISE_DEVIATIONS = 3.0  # low, as a ridge must be long too
_LEAST_LINE_PIXELS, _LEAST_LINE_SIGMAS = 12, 6  # noise and specks make shorter lines
_LEAST_SHARE = 0.03  # of the strongest structures; fainter ones may be specks on a black ground
_LEAST_POINTS = 60  # a few short lines
_SOMA_RADIUS_VOX = 6.0  # of a small one
_THIN_QUANTILE = 0.35  # fitted: below the trunks, above the specks
FWHM_IN_SIGMAS = 2.355  # 2 √(2 ln 2)


@dataclass(frozen=True)
class Widths:
    """The deviations, in voxels, of the Gaussian that a thin neurite's cross-section looks like."""

    axial: float
    lateral: float


def thin_neurite_widths(image: Any, device: torch.device = CPU) -> Widths | None:
    """Of a (z, y, x) array with bright neurites, which may be lazy. None if it shows too few."""
    slabs, strongest = _slabs_with_signal(image)
    lateral, axial = [np.zeros(0)], [np.zeros(0)]
    for slab in slabs:
        plane = float_tensor(_projection(slab) / strongest, device)
        rows, columns, sigmas = _ridge_points(plane)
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
                ranked = np.sort(projection[np.isfinite(projection)].astype(np.float32))
                found.append((ranked[int(0.995 * len(ranked))] - ranked[len(ranked) // 2], slab))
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


def _ridge_points(plane: torch.Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and deviations of the points on clear, long ridge lines."""
    curvatures, is_ridge = (maps.cpu().numpy() for maps in _ridges(plane))
    for sigma, own in zip(_SIGMAS, is_ridge, strict=True):
        rim = int(1.5 * sigma) + 1  # where the blur has reached past the edge
        own[:rim] = own[-rim:] = own[:, :rim] = own[:, -rim:] = False
        lines = ndimage.label(own, np.ones((3, 3)))[0][own]
        own[own] = (np.bincount(lines) >= _LEAST_LINE_PIXELS + _LEAST_LINE_SIGMAS * sigma)[lines]
    rows, columns = np.nonzero(is_ridge.any(0))
    logs = np.log(np.maximum(curvatures[:, rows, columns], 1e-30))
    logs = logs + 2 * _GAMMA * np.log(_SIGMAS)[:, None]
    rising = np.diff(logs, axis=0, prepend=-np.inf, append=-np.inf) > 0
    is_summit = rising[:-1] & ~rising[1:] & is_ridge[:, rows, columns]
    kept = np.flatnonzero(is_summit.any(0))
    best = is_summit[:, kept].argmax(0)  # the finest: a coarser one is its bundle or halo
    middle = best.clip(1, len(_SIGMAS) - 2)
    before, at, after = (logs[middle + step, kept] for step in (-1, 0, 1))
    vertex = (after - before) / (2 * np.maximum(2 * at - before - after, 1e-6))  # of the parabola
    place = np.where(best == middle, middle + vertex, best)
    return rows[kept], columns[kept], _SIGMAS[0] * 2 ** (place / 2)


def _ridges(plane: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """At each scale, the curvature across, and the pixels on ridges. Strong ones are 1 high."""
    down, along = (float_tensor(_blurs(size), plane.device) for size in plane.shape)
    padded = functional.pad(down @ plane @ along.mT, (1, 1, 1, 1), "replicate")
    twice, slope = 2 * padded[:, 1:-1, 1:-1], (padded[:, 2:] - padded[:, :-2]) / 2
    dy, dx = slope[..., 1:-1], (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]) / 2
    yy = twice - padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]  # all three with their sign turned
    xx = twice - padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
    xy = (slope[..., :-2] - slope[..., 2:]) / 2
    mean, spread = (yy + xx) / 2, ((yy - xx).square_() / 4).addcmul_(xy, xy).sqrt_()
    across, flat = mean + spread, mean - spread  # the principal curvatures
    # The square of the slope across the ridge, times twice the spread.
    steepness = (yy - flat) * dy * dy + (xx - flat) * dx * dx + 2 * xy * dx * dy
    sample = yy[:, ::3, ::3].flatten(1).abs()
    noise = sample.kthvalue(sample.shape[1] // 4 + 1).values / special.ndtri(0.625)
    floor = float_tensor(_LEAST_SHARE / 3 / _SIGMAS**2, plane.device)
    is_ridge = across > torch.maximum(_NOISE_DEVIATIONS * noise, floor)[:, None, None]
    # A soma's flank curves as a ridge does. There the slope over the curvature is its radius.
    is_ridge &= dy * dy + dx * dx < (_SOMA_RADIUS_VOX * across).square_()
    return across, is_ridge & (steepness < spread * across * across) & (flat.abs() < 0.6 * across)


@lru_cache(maxsize=16)
def _blurs(size: int) -> np.ndarray:
    """Each scale's Gaussian blur, as a matrix."""
    identity = np.eye(size, dtype=np.float32)
    return np.stack([ndimage.gaussian_filter1d(identity, s, 0, mode="nearest") for s in _SIGMAS])


def _axial_sigmas(slab: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """From the number of planes above half height."""
    profiles = sum(
        slab[:, (rows + y).clip(0, slab.shape[1] - 1), (columns + x).clip(0, slab.shape[2] - 1)]
        for y, x in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))
    )
    profiles = profiles - np.quantile(profiles, 0.2, axis=0)
    shares = profiles / np.maximum(profiles.max(0), 1e-30)
    return np.asarray(np.clip(0.5 + 3 * (shares - 0.5), 0, 1).sum(0) / FWHM_IN_SIGMAS)
