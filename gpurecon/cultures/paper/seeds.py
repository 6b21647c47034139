"""Seeds along the neurites' centrelines, in pieces that end at somas, tips and junctions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from gpurecon.graphs.skeleton import pixel_edges, stretches
from gpurecon.graphs.traversal import component_labels, rows_by_label
from gpurecon.imaging.intensity import robust_deviation

_PINHOLE_VOX = 12  # fitted: the area of holes that are filled
_SOMA_GRAINS = 20.0  # a soma's radius in pixels at the paper's magnification
_FAINT_LIGHT, _FAINT_NOISES = 0.15, 4.0  # fitted: the least intensity of a faint end
_RIM_BEND, _RIM_NOISES = 0.008, 10.0  # fitted: the curvature of a neurite's dim rim
_RIM_VOX = 3.0  # fitted: around a soma, where no seed is laid
_HEADING_SEEDS = 14  # fitted: over which an end's direction is taken
_LONGEST_SHARED_VOX = 70  # fitted: a stretch that two crossing neurites share
_SHORTEST_SEEDS = 7  # fitted: a shorter piece is part of its junction


@dataclass(frozen=True)
class Pieces:
    """Unbranched stretches. Piece p has the ends 2p and 2p + 1.

    Attributes
    ----------
    seeds
        For each piece, (n, 4) rows of y, x, radius and light.
    ends, headings
        For each end, a row like those, averaged near it, and the (2,) direction out of the piece.
    junction, soma
        For each end, the junction that it is at, or -1; and the soma that it is at, or 0.
    solid
        (y, x) where a neurite may run.
    """

    seeds: list[np.ndarray]
    ends: np.ndarray
    headings: np.ndarray
    junction: np.ndarray
    soma: np.ndarray
    solid: np.ndarray


def find_pieces(mask: np.ndarray, somas: np.ndarray, light: np.ndarray, spur: float) -> Pieces:
    # Somas show the magnification, and so what blur hides the texture within thick neurites.
    grain = max(np.sqrt(np.median(np.bincount(somas.ravel())[1:]) / np.pi) / _SOMA_GRAINS, 1)
    smooth = ndimage.gaussian_filter(light, grain)
    solid = _ridges(mask, smooth, grain) | (somas > 0)
    holes = ndimage.label(~solid)[0]
    solid |= (np.bincount(holes.ravel()) < _PINHOLE_VOX * grain**2)[holes]
    gap, nearest = ndimage.distance_transform_edt(somas == 0, return_indices=True)
    points = np.argwhere(skeletonize(solid) & (gap > _RIM_VOX))
    at = tuple(points.T)
    soma = np.where(gap[at] <= _RIM_VOX + 1.5, somas[*nearest[:, *at]], 0)
    rows = np.column_stack(
        [points, ndimage.distance_transform_edt(solid)[at], smooth[at].clip(0.05)]
    )
    edges = pixel_edges(points)
    for _ in range(2):
        edges = _without_spurs(edges, rows[:, 2], soma, spur)
    paths, tips, junction = stretches(len(points), edges)
    seeds = [
        _trimmed(rows[path], junction[pair] >= 0) for path, pair in zip(paths, tips, strict=True)
    ]
    described = np.array([_end(s[::way]) for s in seeds for way in (1, -1)]).reshape(-1, 6)
    tips = tips.ravel()
    found = Pieces(
        seeds, described[:, :4], described[:, 4:], junction[tips], soma[tips], solid | mask
    )
    return _without_shared(found, np.array([len(path) for path in paths]))


def _ridges(mask: np.ndarray, smooth: np.ndarray, grain: float) -> np.ndarray:
    """The mask without its dim rims, which join neighbours, and with its faint ends."""
    noise = robust_deviation(smooth[:, 4:] - smooth[:, :-4]) / 2**0.5  # of two pixels
    bend = -ndimage.gaussian_laplace(smooth, 1.2 * grain) * grain**2
    is_faint = (smooth > _FAINT_LIGHT + _FAINT_NOISES * noise) & (bend > 0)
    is_rim = bend < -_RIM_BEND * (smooth + _RIM_NOISES * noise)
    return ndimage.binary_propagation(mask & ~is_rim, mask=(mask & ~is_rim) | is_faint)


def _without_spurs(
    edges: np.ndarray, radii: np.ndarray, soma: np.ndarray, spur: float
) -> np.ndarray:
    paths, tips, junction = stretches(len(radii), edges)
    gone = np.zeros(len(radii), bool)
    for path, pair in zip(paths, tips, strict=True):
        is_free = (junction[pair] < 0) & (soma[pair] == 0)
        if is_free.any() and len(path) < spur / 2 + radii[pair].max():
            gone[path[junction[path] < 0]] = True
    return edges[~gone[edges].any(1)]


def _trimmed(seeds: np.ndarray, at_junction: np.ndarray) -> np.ndarray:
    """A skeleton bends towards a junction's middle, so that part is left out."""
    first, last = (np.minimum(seeds[[0, -1], 2] + 1, (len(seeds) - 2) // 3) * at_junction).astype(
        int
    )
    return seeds[first : len(seeds) - last]


def _end(seeds: np.ndarray) -> np.ndarray:
    near = seeds[:_HEADING_SEEDS]
    heading = (len(near) / 2 - 0.5 - np.arange(len(near))) @ near[:, :2]
    heading /= np.hypot(*heading) or 1
    middle = near[:, :2].mean(0)
    place = middle + heading * ((near[0, :2] - middle) @ heading)
    return np.r_[place, np.median(seeds[: 2 * _HEADING_SEEDS, 2:], axis=0), heading]


def _without_shared(pieces: Pieces, lengths: np.ndarray) -> Pieces:
    """Neurites that cross at a low angle share a stretch. It becomes part of one junction."""
    junction, headings = pieces.junction, pieces.headings
    if not len(junction):
        return pieces
    span = pieces.ends[1::2, :2] - pieces.ends[::2, :2]
    span /= np.maximum(np.linalg.norm(span, axis=1, keepdims=True), 1e-9)
    opens = np.zeros(len(junction), bool)  # all other arms lead on, away from the piece
    for rows in rows_by_label(junction):
        for end in rows if junction[rows[0]] >= 0 else ():
            inward = span[end // 2] * (-1) ** end
            opens[end] = (headings[rows[rows != end]] @ inward > 0.3).all()
    is_between = (junction.reshape(-1, 2) >= 0).all(1)
    is_shared = is_between & (
        (lengths <= _SHORTEST_SEEDS)
        | (opens.reshape(-1, 2).all(1) & (lengths < _LONGEST_SHARED_VOX))
    )
    merged = component_labels(junction.max() + 2, junction.reshape(-1, 2)[is_shared])
    kept = np.repeat(~is_shared, 2)
    return Pieces(
        [seeds for seeds, gone in zip(pieces.seeds, is_shared, strict=True) if not gone],
        pieces.ends[kept],
        headings[kept],
        np.where(junction < 0, -1, merged[junction])[kept],
        pieces.soma[kept],
        pieces.solid,
    )
