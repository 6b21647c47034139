"""Measuring how wide an image's thin neurites are, by scale selection (Lindeberg 1998).

1. Thin slabs with signal are sampled, and each is projected along z.
2. Ridges are detected in each projection at several Gaussian scales. The scale at which a ridge
   point's normalised curvature peaks is its lateral width.
3. The slab's profile along z at that point gives its axial width.
4. A low quantile over the points gives the widths of the thin neurites. For the axial width, only
   the laterally thinner half of the points count.
"""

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
from gpurecon.runtime.transfers import fetch_together, send_together

FWHM_IN_SIGMAS = 2.355  # a Gaussian's full width at half maximum: 2 √(2 ln 2)

# Sampling.
_BLOCK_VOX = 128  # the side of a sampled block
_MAX_BLOCKS = 160  # so a stack of up to 128 × 1536 × 1536 voxels is covered in full
_SLAB_PLANES = 24  # few enough that dense neurites stay apart in the projection
_MAX_SLABS = 16

# Ridge detection. The thresholds are empirical.
_SIGMAS = 0.7 * 2 ** (np.arange(8) / 2)  # the scales, 0.7 to 8 pixels in steps of √2
_GAMMA = 0.75  # Lindeberg's γ: with it, a Gaussian ridge responds most at its own deviation
_MIN_CURVATURE_NOISES = 3.0  # it can be low, because a ridge must also be long
# A ridge needs this many pixels, plus this many times its scale. Noise and specks make fewer.
_MIN_LINE_PIXELS = 12
_MIN_LINE_SIGMAS = 6
# Slabs and ridges under this share of the strong contrasts may be specks on a black background.
_MIN_CONTRAST_SHARE = 0.03
_MAX_CURVATURE_RATIO = 0.6  # of the curvature along a ridge to that across it; a blob has 1
_SOMA_RADIUS_VOX = 6.0  # the radius of a small soma

# The result.
_MIN_RIDGE_POINTS = 60  # a few short lines; with fewer points, no widths are reported
_THIN_QUANTILE = 0.35  # fitted: below the widths of trunks, and above those of specks


@dataclass(frozen=True)
class Widths:
    """The cross-section of a thin neurite, as the standard deviations of a Gaussian, in voxels.

    ``axial`` is along z, and ``lateral`` is in the plane.
    """

    axial: float
    lateral: float


def thin_neurite_widths(image: Any, device: torch.device = CPU) -> Widths | None:
    """Measure the widths of the thin neurites in a (z, y, x) array, which may be lazy.

    The neurites must be bright on dark. Returns None if too few are found.
    """
    slabs, typical_contrast = _slabs_with_signal(image)
    lateral_by_slab = [np.zeros(0)]
    axial_by_slab = [np.zeros(0)]
    planes = [(_projection(slab) / typical_contrast).astype(np.float32) for slab in slabs]
    ridges = [_detect_ridges(plane) for plane in send_together(planes, device)]
    curvatures = fetch_together([curvature for curvature, _ in ridges])
    masks = fetch_together([is_ridge for _, is_ridge in ridges])
    for slab, curvature, is_ridge in zip(slabs, curvatures, masks, strict=True):
        rows, columns, sigmas = _ridge_points(curvature, is_ridge)
        lateral_by_slab.append(sigmas)
        axial_by_slab.append(_axial_sigmas(slab, rows, columns))
    lateral = np.concatenate(lateral_by_slab)
    axial = np.concatenate(axial_by_slab)
    if len(lateral) < _MIN_RIDGE_POINTS:
        return None
    is_thinner_half = lateral <= np.median(lateral)
    return Widths(
        axial=float(np.quantile(axial[is_thinner_half], _THIN_QUANTILE)),
        lateral=float(np.quantile(lateral, _THIN_QUANTILE)),
    )


def _slabs_with_signal(image: Any) -> tuple[list[np.ndarray], float]:
    """Return up to `_MAX_SLABS` slabs of high contrast, and their median contrast.

    A slab's contrast is the 99.5th percentile of its maximum projection, minus the median. Of the
    64 slabs with the most, those far below the best are dropped, and every n-th of the rest is
    taken. Slabs of pure noise may be among them, but give no ridges. Missing voxels get the slab's
    median.
    """
    candidates: list[tuple[float, np.ndarray]] = []  # (contrast, slab), strongest first
    for block in sample_blocks(image, _BLOCK_VOX, _MAX_BLOCKS):
        for slab in np.array_split(block, -(-len(block) // _SLAB_PLANES)):
            projection = np.fmax.reduce(slab, 0)
            if min(projection.shape) >= 16 and np.isfinite(projection).mean() > 0.5:
                ranked = np.sort(projection[np.isfinite(projection)].astype(np.float32))
                contrast = ranked[int(0.995 * len(ranked))] - ranked[len(ranked) // 2]
                candidates.append((contrast, slab))
        candidates = sorted(candidates, key=lambda pair: -pair[0])[: 4 * _MAX_SLABS]
    if not candidates:
        return [], 0.0
    min_contrast = _MIN_CONTRAST_SHARE * candidates[0][0]
    with_signal = [(contrast, slab) for contrast, slab in candidates if contrast > min_contrast]
    if not with_signal:
        return [], 0.0
    step = -(-len(with_signal) // _MAX_SLABS)  # rounded up
    chosen = with_signal[::step]
    slabs = [_without_gaps(slab) for _, slab in chosen]
    return slabs, float(np.median([contrast for contrast, _ in chosen]))


def _without_gaps(slab: np.ndarray) -> np.ndarray:
    """Return a slab with its median in place of any missing voxels."""
    if slab.dtype.kind != "f" or (is_known := np.isfinite(slab)).all():
        return slab
    return np.where(is_known, slab, np.median(slab[is_known]))


def _projection(slab: np.ndarray) -> np.ndarray:
    """Return a slab's (y, x) maximum projection, minus its median.

    Neighbouring planes are averaged in pairs first, which lowers the noise.
    """
    plane = slab[0].astype(np.float32)
    if len(slab) > 1:
        plane = np.add(slab[1:], slab[:-1], dtype=np.float32).max(0) / 2
    return np.asarray(plane - np.median(plane))


def _ridge_points(
    curvatures: np.ndarray, is_ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (n,) rows, columns and widths (σ, in pixels) of the points on long ridges.

    The arguments are those that `_detect_ridges` gives.
    """
    for sigma, mask in zip(_SIGMAS, is_ridge, strict=True):
        _keep_long_lines(mask, sigma)
    rows, columns = np.nonzero(is_ridge.any(0))

    # The (scales, n) logarithm of the scale-normalised curvature, which is σ ** 2γ × curvature.
    responses = np.log(np.maximum(curvatures[:, rows, columns], 1e-30))
    responses = responses + 2 * _GAMMA * np.log(_SIGMAS)[:, None]
    is_rising = np.diff(responses, axis=0, prepend=-np.inf, append=-np.inf) > 0
    is_peak = is_rising[:-1] & ~is_rising[1:] & is_ridge[:, rows, columns]  # over the scales
    kept = np.flatnonzero(is_peak.any(0))
    # The finest peak is the neurite's. A coarser one belongs to its bundle or its halo.
    best = is_peak[:, kept].argmax(0)

    # A parabola through three scales refines the peak, except at the first and the last scale.
    middle = best.clip(1, len(_SIGMAS) - 2)
    before, at, after = (responses[middle + step, kept] for step in (-1, 0, 1))
    vertex = (after - before) / (2 * np.maximum(2 * at - before - after, 1e-6))
    scale_index = np.where(best == middle, middle + vertex, best)
    return rows[kept], columns[kept], _SIGMAS[0] * 2 ** (scale_index / 2)


def _keep_long_lines(mask: np.ndarray, sigma: float) -> None:
    """Clear, in place, the border of a (y, x) mask of ridges and its small connected pieces."""
    border = int(1.5 * sigma) + 1  # here the blur has reached past the edge
    mask[:border] = mask[-border:] = mask[:, :border] = mask[:, -border:] = False
    labels = ndimage.label(mask, np.ones((3, 3)))[0][mask]
    is_long = np.bincount(labels) >= _MIN_LINE_PIXELS + _MIN_LINE_SIGMAS * sigma
    mask[mask] = is_long[labels]


def _detect_ridges(plane: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the curvature across ridges and the mask of ridge pixels, each (scales, y, x).

    The (y, x) ``plane`` must be scaled so that strong structures are about 1 high.
    """
    blur_y, blur_x = (_blur_matrices(size, plane.device) for size in plane.shape)
    blurred = functional.pad(blur_y @ plane @ blur_x.mT, (1, 1, 1, 1), "replicate")

    # The gradient (dy, dx), and the negated Hessian (yy, xx, xy), so that ridges are positive.
    wide_dy = (blurred[:, 2:] - blurred[:, :-2]) / 2  # still padded along x
    dy = wide_dy[..., 1:-1]
    dx = (blurred[:, 1:-1, 2:] - blurred[:, 1:-1, :-2]) / 2
    twice_centre = 2 * blurred[:, 1:-1, 1:-1]
    yy = twice_centre - blurred[:, 2:, 1:-1] - blurred[:, :-2, 1:-1]
    xx = twice_centre - blurred[:, 1:-1, 2:] - blurred[:, 1:-1, :-2]
    xy = (wide_dy[..., :-2] - wide_dy[..., 2:]) / 2

    # Its eigenvalues are the curvatures across and along the ridge.
    mean = (yy + xx) / 2
    half_gap = ((yy - xx).square_() / 4).addcmul_(xy, xy).sqrt_()
    across = mean + half_gap
    along = mean - half_gap

    # A ridge curves more than noise does. The noise is estimated as in `robust_deviation`, from the
    # lower quartile. A ridge of height h, at its own scale, has a curvature of about h / 3σ².
    sample = yy[:, ::3, ::3].flatten(1).abs()
    noise = sample.kthvalue(sample.shape[1] // 4 + 1).values / special.ndtri(0.625)
    faintest = _faintest_curvatures(plane.device)
    is_ridge = across > torch.maximum(_MIN_CURVATURE_NOISES * noise, faintest)[:, None, None]
    # A soma's flank curves as a ridge does, but there slope / curvature is the soma's radius.
    is_ridge &= dy * dy + dx * dx < (_SOMA_RADIUS_VOX * across).square_()
    # The pixel is near the top: (slope across) / (curvature across) is under 1 / √2 pixels. This
    # quadratic form is 2 × half_gap × (slope across)², and needs no eigenvector.
    slope_form = (yy - along) * dy * dy + (xx - along) * dx * dx + 2 * xy * dx * dy
    is_ridge &= slope_form < half_gap * across * across
    # It is a line, and not a blob or a saddle.
    is_ridge &= along.abs() < _MAX_CURVATURE_RATIO * across
    return across, is_ridge


@lru_cache(maxsize=16)
def _faintest_curvatures(device: torch.device) -> torch.Tensor:
    """Return the (scales,) curvature of the faintest ridge that counts."""
    return float_tensor(_MIN_CONTRAST_SHARE / 3 / _SIGMAS**2, device)


@lru_cache(maxsize=16)
def _blur_matrices(size: int, device: torch.device) -> torch.Tensor:
    """Return (scales, size, size): each scale's Gaussian blur along one axis, as a matrix."""
    identity = np.eye(size, dtype=np.float32)
    matrices = [ndimage.gaussian_filter1d(identity, s, 0, mode="nearest") for s in _SIGMAS]
    return float_tensor(np.stack(matrices), device)


def _axial_sigmas(slab: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the (n,) widths along z (σ, in planes) at n points of a slab's projection.

    Each comes from the full width at half maximum of the profile through the point.
    """
    # (z, n) profiles, each summed over the pixel and its four neighbours to lower the noise.
    around_rows = (rows + np.array([[0], [0], [0], [1], [-1]])).clip(0, slab.shape[1] - 1)
    around_columns = (columns + np.array([[0], [1], [-1], [0], [0]])).clip(0, slab.shape[2] - 1)
    profiles = slab[:, around_rows, around_columns].sum(1, np.float32)
    profiles = profiles - np.quantile(profiles, 0.2, axis=0)  # the background
    heights = profiles / np.maximum(profiles.max(0), 1e-30)
    # A soft count of the planes above half height: one counts from 0 at 1/3 up to fully at 2/3.
    full_widths = np.clip(0.5 + 3 * (heights - 0.5), 0, 1).sum(0)
    return np.asarray(full_widths / FWHM_IN_SIGMAS)
