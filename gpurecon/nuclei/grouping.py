"""From each voxel's vote for its nucleus's centre to a label for each nucleus."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.graphs.basins import merge_summits
from gpurecon.kernels.filters import gaussian_blur, local_maximum

OFFSET_UNIT_VOX = 4.0  # keeps the network's outputs near 1
_BLUR_RADII, _LEAST_BLUR_VOX = 0.14, 0.5  # about the scatter of a nucleus's votes
_NECK_POWER = 22  # fitted: takes the default `neck_share` to 8% of the votes' density
_MERGE_RADII = 1.3  # centres further apart belong to two nuclei
_STRAY_RADII = 1.0  # a vote that ends further from every centre is for no nucleus


def group_votes(
    inside: torch.Tensor, offsets: torch.Tensor, radii: np.ndarray, neck: float, least: float
) -> np.ndarray:
    """(z, y, x) labels from booleans, and from (3, z, y, x) ``offsets`` in `OFFSET_UNIT_VOX`.

    A centre is a peak in the density of the votes that gets at least ``least`` of them.
    """
    labels, voxels = np.zeros(inside.shape, np.int32), inside.nonzero()
    last = voxels.new_tensor(inside.shape) - 1

    def followed(points: torch.Tensor) -> torch.Tensor:
        at = tuple(_voxels_at(points, last).T)
        return points + OFFSET_UNIT_VOX * (offsets[:, *at] * inside[at]).T

    votes = followed(voxels.float())
    counts = torch.zeros(inside.shape, device=inside.device)  # whole numbers add in any order
    counts.index_put_(tuple(_voxels_at(votes, last).T), counts.new_ones(len(votes)), True)
    density = gaussian_blur(counts, np.maximum(_BLUR_RADII * radii, _LEAST_BLUR_VOX).tolist())
    peaks = ((density == local_maximum(density, (1, 1, 1))) & (density > 0)).nonzero().cpu().numpy()
    if not len(peaks):
        return labels
    # The offsets near a centre are surer than those at the rim.
    ends = _voxels_at(followed(votes), last).cpu().numpy()
    places, place = np.unique(np.ravel_multi_index(ends.T, labels.shape), return_inverse=True)
    points = np.column_stack(np.unravel_index(places, labels.shape)) / radii
    centre = _merged(peaks, density.cpu().numpy(), radii, neck**_NECK_POWER)
    totals = np.bincount(centre[KDTree(peaks / radii).query(points)[1]][place], None, len(peaks))
    is_strong = totals[centre] >= least
    nearest = KDTree(peaks[is_strong] / radii).query(points, distance_upper_bound=_STRAY_RADII)[1]
    labels[*voxels.cpu().numpy().T] = np.r_[centre[is_strong] + 1, 0][nearest][place]
    return labels


def _voxels_at(points: torch.Tensor, last: torch.Tensor) -> torch.Tensor:
    return torch.minimum(points.round().long().clamp(min=0), last)


def _merged(peaks: np.ndarray, density: np.ndarray, radii: np.ndarray, dip: float) -> np.ndarray:
    """Each peak's centre: itself, or a higher peak that no ``dip`` in the density parts it from."""
    pairs = KDTree(peaks / radii).query_pairs(_MERGE_RADII, output_type="ndarray")
    between = np.linspace(peaks[pairs[:, 0]], peaks[pairs[:, 1]], 7).round().astype(int)
    passes = density[*np.moveaxis(between, -1, 0)].min(0)
    return merge_summits(density[*peaks.T], pairs, passes, lambda top, level: level >= dip * top)
