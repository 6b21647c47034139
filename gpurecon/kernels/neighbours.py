"""The nearest sites to each of many points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.runtime.devices import halving_on_oom

_PAIRS_AT_ONCE = 1 << 25  # bounds memory
_LEAF = 64  # the most points that are searched for, or passed over, together
_FIRST_LEAVES, _WIDENING = 12, 3  # of sites, around each leaf of points
_POINTS_A_THREAD = 1000  # for fewer, starting a thread takes longer than the search


def nearest_in(
    index: KDTree, points: np.ndarray, count: int = 1, reach: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """`KDTree.query`, on as many threads as torch may use."""
    threads = min(torch.get_num_threads(), points[..., 0].size // _POINTS_A_THREAD + 1)
    distance, rows = index.query(points, count, distance_upper_bound=reach, workers=threads)
    return distance, rows


def nearest_sites(points: torch.Tensor, sites: torch.Tensor, count: int) -> torch.Tensor:
    """(n, count) rows of ``sites``, nearest first. Both inputs are float64 and near the origin."""
    # Voxel grids are full of equal distances. A nudge breaks the ties alike on every device.
    nudge = np.random.default_rng(0).uniform(-1e-7, 1e-7, tuple(sites.shape))
    sites = sites + torch.from_numpy(nudge).to(sites.device) * sites.abs().max()
    if points.device.type == "cpu":
        rows = nearest_in(KDTree(sites.numpy()), points.numpy(), count)[1]
        return torch.from_numpy(rows.reshape(len(points), count))
    if len(sites) > _FIRST_LEAVES * _LEAF and len(points) * len(sites) > _PAIRS_AT_ONCE:
        return _among_near_leaves(_Leaves.of(points), _Leaves.of(sites), count)[: len(points)]
    norms = sites.square().sum(1)

    def search(step: int) -> torch.Tensor:
        return torch.cat(
            [
                torch.addmm(norms, part, sites.T, alpha=-2).topk(count, largest=False).indices
                for part in points.split(step)
            ]
        )

    return halving_on_oom(search, max(_PAIRS_AT_ONCE // len(sites), 1))


@dataclass(frozen=True)
class _Leaves:
    """The (leaves, size) ``rows`` of the points in each leaf of a balanced k-d tree.

    Spare slots have rows past the last, repeat a point, and have an infinite squared norm.
    """

    rows: torch.Tensor
    points: torch.Tensor
    norms: torch.Tensor
    low: torch.Tensor
    high: torch.Tensor

    @classmethod
    def of(cls, points: torch.Tensor) -> _Leaves:
        halvings = ((len(points) - 1) // _LEAF).bit_length()
        slots = len(points) + -len(points) % 2**halvings
        rows = torch.arange(slots, device=points.device)[None]
        for _ in range(halvings):
            placed = points[rows % len(points)]
            widest = (placed.amax(1) - placed.amin(1)).argmax(1)
            order = placed.take_along_dim(widest[:, None, None], 2)[:, :, 0].argsort(stable=True)
            rows = rows.gather(1, order).reshape(2 * len(rows), -1)
        placed = points[rows % len(points)]
        norms = placed.square().sum(2).masked_fill(rows >= len(points), torch.inf)
        return cls(rows, placed, norms, placed.amin(1), placed.amax(1))


def _among_near_leaves(points: _Leaves, sites: _Leaves, count: int) -> torch.Tensor:
    """Exact: a leaf of points is searched more widely until no other leaf of sites can matter."""
    found = points.rows.new_empty((points.rows.numel(), count))
    unsettled = torch.arange(len(points.rows), device=found.device)
    width = _FIRST_LEAVES + count // sites.rows.shape[1]

    def search(step: int) -> torch.Tensor:
        parts = unsettled.split(step)
        return torch.cat([_search_leaves(points, part, sites, width, found) for part in parts])

    while len(unsettled):
        width = min(width, len(sites.rows))
        pairs = width * _LEAF**2 + sites.low.numel()
        unsettled = unsettled[halving_on_oom(search, max(_PAIRS_AT_ONCE // pairs, 1))]  # waits
        width *= _WIDENING
    return found


def _search_leaves(
    points: _Leaves, leaves: torch.Tensor, sites: _Leaves, width: int, found: torch.Tensor
) -> torch.Tensor:
    """Fill in ``found`` from the ``width`` nearest leaves, and say where that may be too few."""
    count = found.shape[1]
    gaps = torch.maximum(
        sites.low - points.high[leaves, None], points.low[leaves, None] - sites.high
    )
    near = gaps.clamp_(min=0).square_().sum(2).topk(min(width + 1, len(sites.rows)), largest=False)
    chosen, placed = near.indices[:, :width], points.points[leaves]
    norms, candidates = sites.norms[chosen].flatten(1), sites.points[chosen].flatten(1, 2)
    best = torch.baddbmm(norms[:, None], placed, candidates.mT, alpha=-2).topk(count, largest=False)
    rows = sites.rows[chosen].flatten(1).gather(1, best.indices.flatten(1))
    found[points.rows[leaves].flatten()] = rows.reshape(-1, count)
    furthest = (best.values[:, :, -1] + placed.square().sum(2)).amax(1)
    return (furthest > near.values[:, -1]) & (width < len(sites.rows))
