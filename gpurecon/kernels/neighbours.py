"""Finding the nearest *sites* to each of many query points.

The CPU uses a k-d tree. A GPU compares all pairs if they are few. Otherwise it groups both
sets into the leaves of k-d trees, and compares each leaf of points with the nearest leaves of
sites.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.runtime.devices import halving_on_oom

_PAIRS_AT_ONCE = 1 << 25  # bounds memory
_LEAF_SIZE = 64  # the most points in a leaf
_FIRST_LEAVES = 12  # leaves of sites that each leaf of points is first compared with
_WIDENING = 3  # that number grows by this factor wherever it was not enough
_POINTS_PER_THREAD = 1000  # for fewer, starting a thread takes longer than the search


def query_tree(
    index: KDTree, points: np.ndarray, count: int = 1, reach: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and rows of each point's ``count`` nearest neighbours within ``reach``.

    This is `KDTree.query`, on as many threads as torch may use.
    """
    threads = min(torch.get_num_threads(), points[..., 0].size // _POINTS_PER_THREAD + 1)
    distance, rows = index.query(points, count, distance_upper_bound=reach, workers=threads)
    return distance, rows


def nearest_sites(points: torch.Tensor, sites: torch.Tensor, count: int) -> torch.Tensor:
    """Return (n, count): the rows of the nearest ``sites`` to each point, nearest first.

    Both inputs must be float64 and near the origin, as distances are computed from dot products.
    """
    # Voxel grids are full of equal distances. A fixed jitter breaks ties alike on every device.
    jitter = np.random.default_rng(0).uniform(-1e-7, 1e-7, tuple(sites.shape))
    sites = sites + torch.from_numpy(jitter).to(sites.device) * sites.abs().max()
    if points.device.type == "cpu":
        if points.shape[1] == 3:
            rows = PointIndex(sites.numpy()).nearest(points.numpy(), count)[1]
        else:
            rows = query_tree(KDTree(sites.numpy()), points.numpy(), count)[1]
        return torch.from_numpy(rows.reshape(len(points), count))
    if len(sites) > _FIRST_LEAVES * _LEAF_SIZE and len(points) * len(sites) > _PAIRS_AT_ONCE:
        return _among_near_leaves(_Leaves.of(points), _Leaves.of(sites), count)[: len(points)]
    norms = sites.square().sum(1)

    def search(step: int) -> torch.Tensor:
        # |site|² - 2 point · site ranks the sites as the squared distance does.
        return torch.cat(
            [
                torch.addmm(norms, part, sites.T, alpha=-2).topk(count, largest=False).indices
                for part in points.split(step)
            ]
        )

    return halving_on_oom(search, max(_PAIRS_AT_ONCE // len(sites), 1))


@dataclass(frozen=True)
class _Leaves:
    """Points, grouped into the leaves of a balanced k-d tree.

    Attributes
    ----------
    rows : (leaves, size)
        The row of each point in the input. Spare slots have rows past the last.
    points : (leaves, size, d)
        Their coordinates. A spare slot repeats a point.
    norms : (leaves, size)
        Their squared norms, which are infinite in spare slots so that those are never nearest.
    low, high : (leaves, d)
        Each leaf's bounding box.
    """

    rows: torch.Tensor
    points: torch.Tensor
    norms: torch.Tensor
    low: torch.Tensor
    high: torch.Tensor

    @classmethod
    def of(cls, points: torch.Tensor) -> _Leaves:
        """Halve (n, d) points along their widest axis, again and again, until the leaves fit."""
        depth = ((len(points) - 1) // _LEAF_SIZE).bit_length()
        slots = len(points) + -len(points) % 2**depth
        rows = torch.arange(slots, device=points.device)[None]
        for _ in range(depth):
            coordinates = points[rows % len(points)]
            widest = (coordinates.amax(1) - coordinates.amin(1)).argmax(1)
            along_widest = coordinates.take_along_dim(widest[:, None, None], 2)[:, :, 0]
            order = along_widest.argsort(stable=True)
            rows = rows.gather(1, order).reshape(2 * len(rows), -1)
        coordinates = points[rows % len(points)]
        norms = coordinates.square().sum(2).masked_fill(rows >= len(points), torch.inf)
        return cls(rows, coordinates, norms, coordinates.amin(1), coordinates.amax(1))


def _among_near_leaves(points: _Leaves, sites: _Leaves, count: int) -> torch.Tensor:
    """Return (slots of ``points``, count): the rows of each point's nearest sites, exactly.

    A leaf of points is compared with more and more leaves of sites, until no other can be nearer.
    """
    result = points.rows.new_empty((points.rows.numel(), count))
    pending = torch.arange(len(points.rows), device=result.device)
    width = _FIRST_LEAVES + count // sites.rows.shape[1]

    def search(step: int) -> torch.Tensor:
        parts = pending.split(step)
        return torch.cat([_search_leaves(points, part, sites, width, result) for part in parts])

    while len(pending):
        width = min(width, len(sites.rows))
        pairs = width * _LEAF_SIZE**2 + sites.low.numel()
        needs_more = halving_on_oom(search, max(_PAIRS_AT_ONCE // pairs, 1))
        pending = pending[needs_more]  # synchronises
        width *= _WIDENING
    return result


def _search_leaves(
    points: _Leaves, leaves: torch.Tensor, sites: _Leaves, width: int, result: torch.Tensor
) -> torch.Tensor:
    """Fill in ``result`` for some ``leaves`` of points, from the ``width`` nearest leaves of sites.

    Returns a mask of those ``leaves`` for which a further leaf of sites may hold a nearer site.
    """
    count = result.shape[1]
    # (leaves, leaves of sites, d): the gaps between the bounding boxes along each axis.
    gaps = torch.maximum(
        sites.low - points.high[leaves, None], points.low[leaves, None] - sites.high
    )
    # One more leaf than is searched: its squared distance is a bound for all that are left out.
    near = gaps.clamp_(min=0).square_().sum(2).topk(min(width + 1, len(sites.rows)), largest=False)
    chosen = near.indices[:, :width]
    queries = points.points[leaves]
    norms = sites.norms[chosen].flatten(1)
    candidates = sites.points[chosen].flatten(1, 2)
    scores = torch.baddbmm(norms[:, None], queries, candidates.mT, alpha=-2)  # distance² - |query|²
    best = scores.topk(count, largest=False)
    rows = sites.rows[chosen].flatten(1).gather(1, best.indices.flatten(1))
    result[points.rows[leaves].flatten()] = rows.reshape(-1, count)
    furthest = (best.values[:, :, -1] + queries.square().sum(2)).amax(1)  # a squared distance
    return (furthest > near.values[:, -1]) & (width < len(sites.rows))
