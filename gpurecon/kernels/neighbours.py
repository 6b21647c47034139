"""The nearest sites to each of many points."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.runtime.devices import halving_on_oom

_PAIRS_AT_ONCE = 1 << 25  # bounds memory


def nearest_sites(points: torch.Tensor, sites: torch.Tensor, count: int) -> torch.Tensor:
    """(n, count) rows of ``sites``, nearest first. Both inputs are float64 and near the origin."""
    # Voxel grids are full of equal distances. A nudge breaks the ties alike on every device.
    nudge = np.random.default_rng(0).uniform(-1e-7, 1e-7, tuple(sites.shape))
    sites = sites + torch.from_numpy(nudge).to(sites.device) * sites.abs().max()
    if points.device.type == "cpu":
        rows = KDTree(sites.numpy()).query(points.numpy(), count)[1]
        return torch.from_numpy(rows.reshape(len(points), count))
    norms = sites.square().sum(1)

    def search(step: int) -> torch.Tensor:
        return torch.cat(
            [
                torch.addmm(norms, part, sites.T, alpha=-2).topk(count, largest=False).indices
                for part in points.split(step)
            ]
        )

    return halving_on_oom(search, max(_PAIRS_AT_ONCE // len(sites), 1))
