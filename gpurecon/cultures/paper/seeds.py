"""Seeds along the neurites' centrelines, in pieces that end at somas, tips and junctions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.skeleton import pixel_edges, stretches
from gpurecon.graphs.traversal import component_labels
from gpurecon.imaging.intensity import robust_deviation

# The columns of an array of seeds. Positions and radii are in pixels.
POSITION = slice(0, 2)  # y and x
RADIUS = 2
RADIUS_AND_INTENSITY = slice(2, 4)

_PINHOLE_VOX = 12  # fitted: holes of a smaller area are filled
_PAPER_SOMA_RADIUS_VOX = 20.0  # a soma's radius at the paper's magnification
# Fitted: a faint end of a neurite exceeds this intensity by this many noise deviations.
_FAINT_INTENSITY = 0.15
_FAINT_NOISES = 4.0
# Fitted: in a neurite's dim rim, the Laplacian exceeds this share of the intensity, to which this
# many noise deviations are added.
_RIM_CURVATURE = 0.008
_RIM_NOISES = 10.0
_SOMA_MARGIN_VOX = 3.0  # fitted: no seed is laid this close to a soma
_HEADING_SEEDS = 14  # fitted: an end's direction is taken over this many seeds
_LONGEST_SHARED_VOX = 70  # fitted: the longest stretch that two crossing neurites share
_SHORTEST_SEEDS = 7  # fitted: a piece this short between junctions is part of them


@dataclass(frozen=True)
class Pieces:
    """The unbranched stretches of a skeleton. Piece p has the ends 2p and 2p + 1.

    Attributes
    ----------
    seeds
        For each piece, (n, 4) rows of y, x, radius and intensity.
    ends : (ends, 4)
        A row of the same columns for each end, averaged over the seeds near it.
    headings : (ends, 2)
        The unit direction out of the piece at each end.
    junction, soma : (ends,)
        The junction that each end is at, or -1; and the label of the soma that it is at, or 0.
    solid : (y, x)
        The pixels through which a neurite may run.
    """

    seeds: list[np.ndarray]
    ends: np.ndarray
    headings: np.ndarray
    junction: np.ndarray
    soma: np.ndarray
    solid: np.ndarray


def find_pieces(
    mask: np.ndarray, somas: np.ndarray, intensity: np.ndarray, min_branch_vox: float
) -> Pieces:
    """Skeletonise the neurites in a (y, x) mask, and cut the skeleton at its junctions.

    ``somas`` holds the somas' labels, of which there must be at least one.
    """
    # The somas' size shows the magnification, and so the blur that hides a thick neurite's texture.
    soma_radius = np.sqrt(np.median(np.bincount(somas.ravel())[1:]) / np.pi)
    zoom = max(soma_radius / _PAPER_SOMA_RADIUS_VOX, 1)
    smooth = ndimage.gaussian_filter(intensity, zoom)
    solid = _ridge_mask(mask, smooth, zoom) | (somas > 0)
    holes = ndimage.label(~solid)[0]
    solid |= (np.bincount(holes.ravel()) < _PINHOLE_VOX * zoom**2)[holes]

    # Lay a seed on each pixel of the skeleton, and note those that border on a soma.
    soma_distance, nearest = ndimage.distance_transform_edt(somas == 0, return_indices=True)
    points = np.argwhere(skeletonize(solid) & (soma_distance > _SOMA_MARGIN_VOX))
    pixels = tuple(points.T)
    borders_soma = soma_distance[pixels] <= _SOMA_MARGIN_VOX + 1.5
    soma = np.where(borders_soma, somas[*nearest[:, *pixels]], 0)
    radii = ndimage.distance_transform_edt(solid)[pixels]
    all_seeds = np.column_stack([points, radii, smooth[pixels].clip(0.05)])

    # Prune the skeleton twice, since removing spurs can leave new ones, and cut it into pieces.
    edges = pixel_edges(points)
    for _ in range(2):
        edges = _prune_spurs(edges, radii, soma, min_branch_vox)
    paths, end_pixels, junction = stretches(len(points), edges)
    seeds = [
        _trim_at_junctions(all_seeds[path], junction[pair] >= 0)
        for path, pair in zip(paths, end_pixels, strict=True)
    ]
    ends = np.array([_describe_start(piece[::step]) for piece in seeds for step in (1, -1)])
    ends = ends.reshape(-1, 6)
    pieces = Pieces(
        seeds=seeds,
        ends=ends[:, :4],
        headings=ends[:, 4:],
        junction=junction[end_pixels.ravel()],
        soma=soma[end_pixels.ravel()],
        solid=solid | mask,
    )
    return _merge_shared_stretches(pieces, np.array([len(path) for path in paths]))


def _ridge_mask(mask: np.ndarray, smooth: np.ndarray, zoom: float) -> np.ndarray:
    """Remove the mask's dim rims, which would join neighbours, and extend it along faint ridges."""
    # A difference of two pixels has √2 times the noise of one.
    noise = robust_deviation(smooth[:, 4:] - smooth[:, :-4]) / 2**0.5
    ridgeness = -ndimage.gaussian_laplace(smooth, 1.2 * zoom) * zoom**2
    is_faint_ridge = (smooth > _FAINT_INTENSITY + _FAINT_NOISES * noise) & (ridgeness > 0)
    is_rim = ridgeness < -_RIM_CURVATURE * (smooth + _RIM_NOISES * noise)
    core = mask & ~is_rim
    return ndimage.binary_propagation(core, mask=core | is_faint_ridge)


def _prune_spurs(
    edges: np.ndarray, radii: np.ndarray, soma: np.ndarray, min_branch_vox: float
) -> np.ndarray:
    """Return the skeleton's edges without its short stretches that have a free end."""
    paths, end_pixels, junction = stretches(len(radii), edges)
    is_pruned = np.zeros(len(radii), bool)
    for path, pair in zip(paths, end_pixels, strict=True):
        is_free = (junction[pair] < 0) & (soma[pair] == 0)
        if is_free.any() and len(path) < min_branch_vox / 2 + radii[pair].max():
            is_pruned[path[junction[path] < 0]] = True
    return edges[~is_pruned[edges].any(1)]


def _trim_at_junctions(seeds: np.ndarray, at_junction: np.ndarray) -> np.ndarray:
    """Drop about one radius of seeds from each end at a junction, where the skeleton bends."""
    counts = np.minimum(seeds[[0, -1], RADIUS] + 1, (len(seeds) - 2) // 3)
    first, last = (counts * at_junction).astype(int)
    return seeds[first : len(seeds) - last]


def _describe_start(seeds: np.ndarray) -> np.ndarray:
    """Return y, x, radius, intensity and the (2,) outward heading at the start of a piece.

    The position is that of the first seed, projected on a line fitted to the first few.
    """
    points = seeds[:_HEADING_SEEDS, POSITION]
    slope_weights = len(points) / 2 - 0.5 - np.arange(len(points))  # of a least-squares line
    heading = slope_weights @ points
    heading /= np.hypot(*heading) or 1
    middle = points.mean(0)
    position = middle + heading * ((points[0] - middle) @ heading)
    radius_and_intensity = np.median(seeds[: 2 * _HEADING_SEEDS, RADIUS_AND_INTENSITY], axis=0)
    return np.r_[position, radius_and_intensity, heading]


def _merge_shared_stretches(pieces: Pieces, lengths: np.ndarray) -> Pieces:
    """Remove each piece that two crossing neurites share, and merge the junctions at its ends.

    Neurites that cross at a low angle run together for a stretch. ``lengths`` holds each piece's
    pixels before it was trimmed.
    """
    junction = pieces.junction
    if not len(junction):
        return pieces
    junction_pairs = junction.reshape(-1, 2)
    is_crossing = _fans_out(pieces).reshape(-1, 2).all(1) & (lengths < _LONGEST_SHARED_VOX)
    is_shared = (junction_pairs >= 0).all(1) & ((lengths <= _SHORTEST_SEEDS) | is_crossing)
    merged = component_labels(junction.max() + 2, junction_pairs[is_shared])
    is_kept_end = np.repeat(~is_shared, 2)
    return Pieces(
        [seeds for seeds, shared in zip(pieces.seeds, is_shared, strict=True) if not shared],
        pieces.ends[is_kept_end],
        pieces.headings[is_kept_end],
        np.where(junction < 0, -1, merged[junction])[is_kept_end],
        pieces.soma[is_kept_end],
        pieces.solid,
    )


def _fans_out(pieces: Pieces) -> np.ndarray:
    """Return for each end whether all other arms of its junction lead away from its piece."""
    direction = pieces.ends[1::2, POSITION] - pieces.ends[::2, POSITION]
    direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-9)
    fans_out = np.zeros(len(pieces.junction), bool)
    for arms in rows_by_label(pieces.junction):
        if pieces.junction[arms[0]] < 0:
            continue
        for end in arms:
            into_piece = direction[end // 2] * (-1) ** end
            fans_out[end] = (pieces.headings[arms[arms != end]] @ into_piece > 0.3).all()
    return fans_out
