"""Each kernel beside a peer that does the same job on the same cores. Rays are under spines."""

from __future__ import annotations

import itertools
from typing import Any

import faiss
import numpy as np
import torch

import gpurecon
from benchmarks.common import Rows, against, timed
from benchmarks.performance.peers import away_step_volumes, sparse_em
from gpurecon.runtime.devices import resolve_device

# K-means
_CLUSTERS = 6
_SAME_INERTIA = 1.001  # a peer's inertia within this factor of ours counts as equally good
_FAISS_EFFORTS = (256, 4096, 65_536), (25, 100), (1, 10)  # points a cluster, iterations, restarts

# The Gaussian mixture
_COMPONENTS = 1000
_ITERATIONS = 40
_NEIGHBOURS = 16  # components among which each point is shared
_SEARCH_EVERY = 4  # iterations between the peer's searches for those

# The enclosing ellipsoids
_GROUPS = 5000
_GROUP_SIZE = 60
_TOLERANCE = 1e-3  # by which share a volume may exceed the least


def _faiss_inertia(points: np.ndarray, sample: int, iterations: int, restarts: int) -> float:
    """Cluster with faiss, and return the sum of the squared distances to the centres."""
    options = {"max_points_per_centroid": sample, "niter": iterations, "nredo": restarts}
    model = faiss.Kmeans(points.shape[1], _CLUSTERS, **options)
    model.train(points)
    return float(model.assign(points)[0].sum(dtype=float))


def _kmeans(points: np.ndarray, device: str) -> str:
    """Time K-means beside the fastest setting of faiss that clusters as well.

    If none does, the setting that comes closest counts.
    """
    points = points.astype(np.float32)
    on_device = torch.from_numpy(points).to(resolve_device(device))
    ours, seconds = timed(gpurecon.kernels.kmeans, on_device, _CLUSTERS)
    runs = [timed(_faiss_inertia, points, *effort) for effort in itertools.product(*_FAISS_EFFORTS)]
    inertia_bound = max(_SAME_INERTIA * ours.inertia, min(inertia for inertia, _ in runs))
    theirs, inertia = min((time, inertia) for inertia, time in runs if inertia <= inertia_bound)
    peer = f"faiss, at the fastest of {len(runs)} settings that does as well,"
    return f"{against(seconds, peer, theirs)}; inertia × {ours.inertia / inertia:.4f}"


def _mixture(device: str) -> str:
    """Time the Gaussian mixture beside `sparse_em`, and compare the means."""
    rng = np.random.default_rng(0)
    means = 6.0 * np.argwhere(np.ones((10, 10, 10))) + rng.normal(size=(_COMPONENTS, 3))
    points = (means + rng.normal(size=(60, _COMPONENTS, 3)) * (1, 1, 2)).reshape(-1, 3)
    on_device = torch.from_numpy(points).to(resolve_device(device))
    options: dict[str, Any] = {
        "neighbours": _NEIGHBOURS,
        "tolerance": 0,
        "max_iterations": _ITERATIONS,
    }
    fit_mixture = gpurecon.kernels.fit_mixture
    our_means, ours = timed(lambda: fit_mixture(on_device, means, **options).means.cpu())
    peer_means, theirs = timed(sparse_em, points, means, _ITERATIONS, _NEIGHBOURS, _SEARCH_EVERY)
    apart = np.median(np.linalg.norm(our_means.numpy() - peer_means, axis=1))
    speed = against(ours, "NumPy and a SciPy k-d tree", theirs)
    return f"{speed}; means {apart:.0e} apart at the median"


def _ellipsoids(device: str) -> str:
    """Time the enclosing ellipsoids beside `away_step_volumes`, and compare the volumes."""
    points = np.random.default_rng(0).random((_GROUPS, _GROUP_SIZE, 3)) * (3, 3, 8)
    on_device = torch.from_numpy(points.reshape(-1, 3)).to(resolve_device(device))
    groups = np.arange(_GROUPS).repeat(_GROUP_SIZE)
    enclose = gpurecon.kernels.enclosing_ellipsoids
    shapes, ours = timed(lambda: enclose(on_device, groups, tolerance=_TOLERANCE).shapes.cpu())
    volumes, theirs = timed(away_step_volumes, points, _TOLERANCE)
    ratio = (np.linalg.det(shapes.numpy()) ** -0.5 / volumes).mean()
    return f"{against(ours, 'a batched away-step solver in NumPy', theirs)}; volume × {ratio:.4f}"


def run(device: str) -> Rows:
    rng, shape = np.random.default_rng(0), (2_000_000, 4)
    heavy_tailed = rng.standard_t(4, shape) * (3, 1, 1, 2)
    yield "K-means: centres and labels of 2 million × 4, K = 6", _kmeans(heavy_tailed, device)
    yield "the same, of lognormal points", _kmeans(rng.lognormal(size=shape), device)
    yield "EM: 40 iterations, 60,000 points, each among 16 of 1,000 components", _mixture(device)
    yield "5,000 ellipsoids of 60 points, proved within 0.1% of the least", _ellipsoids(device)
