"""From each voxel's vote for its nucleus's centre to a label for each nucleus."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.kernels.filters import gaussian_blur, local_maximum

OFFSET_UNIT_VOX = 4.0  # keeps the network's outputs near 1
_BLUR_RADII = 0.14  # about the scatter of a nucleus's votes
_LEAST_BLUR_VOX = 0.5  # votes are rounded to whole voxels
_NECK_POWER = 22  # fitted: takes the default `neck_share` to 8% of the votes' density
_MERGE_RADII = 1.3  # centres further apart belong to two nuclei
_MOST_SIZE_RATIO = 1.3  # fitted to held-out images: of the volume that the network expects
_STRAY_RADII = 1.0  # a vote that ends further from every centre is for no nucleus


def group_votes(
    inside: torch.Tensor,
    offsets: torch.Tensor,
    radii: np.ndarray,
    neck: float,
    least: float,
    sizes: np.ndarray | None = None,
) -> np.ndarray:
    """Return (z, y, x) labels for the voxels that are ``inside`` a nucleus.

    Each such voxel votes for the place that its (3, z, y, x) ``offsets`` point to, in units of
    `OFFSET_UNIT_VOX`. A centre is a peak in the density of the votes that gets at least ``least``
    of them. ``radii`` are a typical nucleus's, and ``neck`` is the setting ``neck_share``.
    ``sizes`` are the volumes that the network expects of the nucleus at each supervoxel, if it
    gives any. Peaks then do not merge into a nucleus that is much larger than that.
    """
    labels = np.zeros(inside.shape, np.int32)
    voxels = inside.nonzero()
    last_voxel = voxels.new_tensor(inside.shape) - 1

    def follow_offsets(points: torch.Tensor) -> torch.Tensor:
        at = tuple(_nearest_voxels(points, last_voxel).T)
        return points + OFFSET_UNIT_VOX * (offsets[:, *at] * inside[at]).T

    votes = follow_offsets(voxels.float())
    density = _vote_density(_nearest_voxels(votes, last_voxel), inside.shape, radii)
    is_peak = (density == local_maximum(density, (1, 1, 1))) & (density > 0)
    peaks = is_peak.nonzero().cpu().numpy()
    if not len(peaks):
        return labels

    # Offsets near a centre are more accurate than those at the rim, so each vote takes two steps.
    ends = _nearest_voxels(follow_offsets(votes), last_voxel).cpu().numpy()
    # Many votes end in the same voxel, which is then looked up only once.
    flat_ends, end_of_vote = np.unique(
        np.ravel_multi_index(ends.T, labels.shape), return_inverse=True
    )
    end_points = np.column_stack(np.unravel_index(flat_ends, labels.shape)) / radii
    nearest_peak = KDTree(peaks / radii).query(end_points)[1]
    peak_votes = np.bincount(nearest_peak[end_of_vote], minlength=len(peaks))

    most_votes = np.full(len(peaks), np.inf)
    if sizes is not None:
        most_votes = _MOST_SIZE_RATIO * sizes[*(peaks // 2).T]
    centre_of_peak = _merge_peaks(
        peaks, density.cpu().numpy(), radii, neck**_NECK_POWER, peak_votes, most_votes
    )
    totals = np.bincount(centre_of_peak, peak_votes, len(peaks))

    is_strong = totals[centre_of_peak] >= least
    strong_peaks = KDTree(peaks[is_strong] / radii)
    nearest_strong = strong_peaks.query(end_points, distance_upper_bound=_STRAY_RADII)[1]
    # With no peak in reach, the query gives the row after the last, which holds label 0.
    label_of_peak = np.r_[centre_of_peak[is_strong] + 1, 0]
    labels[*voxels.cpu().numpy().T] = label_of_peak[nearest_strong][end_of_vote]
    return labels


def _vote_density(votes: torch.Tensor, shape: torch.Size, radii: np.ndarray) -> torch.Tensor:
    """Count the (n, 3) ``votes`` in each voxel, and blur the counts."""
    counts = torch.zeros(shape, device=votes.device)  # whole numbers add alike in any order
    counts.index_put_(tuple(votes.T), counts.new_ones(len(votes)), accumulate=True)
    return gaussian_blur(counts, np.maximum(_BLUR_RADII * radii, _LEAST_BLUR_VOX).tolist())


def _nearest_voxels(points: torch.Tensor, last: torch.Tensor) -> torch.Tensor:
    return torch.minimum(points.round().long().clamp(min=0), last)


def _merge_peaks(
    peaks: np.ndarray,
    density: np.ndarray,
    radii: np.ndarray,
    dip: float,
    votes: np.ndarray,
    most_votes: np.ndarray,
) -> np.ndarray:
    """Return the row of each peak's centre: the peak itself, or a higher one nearby.

    Two peaks merge, those with the highest saddle first, unless the density between them falls
    below ``dip`` times the lower one, or their ``votes`` exceed the higher one's ``most_votes``.
    """
    pairs = KDTree(peaks / radii).query_pairs(_MERGE_RADII, output_type="ndarray")
    # (7, pairs, 3): the voxels on the straight line between the two peaks of each pair
    between = np.linspace(peaks[pairs[:, 0]], peaks[pairs[:, 1]], 7).round().astype(int)
    saddles = density[*np.moveaxis(between, -1, 0)].min(0)
    order = np.argsort(-saddles, kind="stable")
    heights, totals = density[*peaks.T].tolist(), votes.tolist()
    centres = list(range(len(peaks)))

    def centre_of(peak: int) -> int:
        while centres[peak] != peak:
            peak = centres[peak]
        return peak

    for pair, saddle in zip(pairs[order].tolist(), saddles[order].tolist(), strict=True):
        low, high = sorted(map(centre_of, pair), key=heights.__getitem__)
        fits = totals[low] + totals[high] <= most_votes[high]
        if low != high and saddle >= dip * heights[low] and fits:
            centres[low] = high
            totals[high] += totals[low]
    return np.array([centre_of(peak) for peak in range(len(peaks))])
