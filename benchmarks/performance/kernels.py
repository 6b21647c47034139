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

_CLUSTERS, _SAME_INERTIA = 6, 1.001
_FAISS_EFFORTS = (256, 4096, 65_536), (25, 100), (1, 10)  # points a cluster, iterations, restarts
_COMPONENTS, _ITERATIONS, _NEIGHBOURS, _SEARCH_EVERY = 1000, 40, 16, 4
_GROUPS, _GROUP_SIZE, _TOLERANCE = 5000, 60, 1e-3


def _faiss_inertia(points: np.ndarray, sample: int, iterations: int, restarts: int) -> float:
    options = {"max_points_per_centroid": sample, "niter": iterations, "nredo": restarts}
    model = faiss.Kmeans(points.shape[1], _CLUSTERS, **options)
    model.train(points)
    return float(model.assign(points)[0].sum(dtype=float))


def _kmeans(device: str) -> str:
    rng = np.random.default_rng(0)
    points = (rng.standard_t(4, (2_000_000, 4)) * (3, 1, 1, 2)).astype(np.float32)
    placed = torch.from_numpy(points).to(resolve_device(device))
    ours, seconds = timed(gpurecon.kernels.kmeans, placed, _CLUSTERS)
    runs = [timed(_faiss_inertia, points, *effort) for effort in itertools.product(*_FAISS_EFFORTS)]
    enough = max(_SAME_INERTIA * ours.inertia, min(inertia for inertia, _ in runs))
    theirs, inertia = min((time, inertia) for inertia, time in runs if inertia <= enough)
    peer = f"faiss, at the fastest of {len(runs)} settings that does as well,"
    return f"{against(seconds, peer, theirs)}; inertia × {ours.inertia / inertia:.4f}"


def _mixture(device: str) -> str:
    rng = np.random.default_rng(0)
    means = 6.0 * np.argwhere(np.ones((10, 10, 10))) + rng.normal(size=(_COMPONENTS, 3))
    points = (means + rng.normal(size=(60, _COMPONENTS, 3)) * (1, 1, 2)).reshape(-1, 3)
    placed = torch.from_numpy(points).to(resolve_device(device))
    options: dict[str, Any] = {
        "neighbours": _NEIGHBOURS,
        "tolerance": 0,
        "max_iterations": _ITERATIONS,
    }
    found, ours = timed(lambda: gpurecon.kernels.fit_mixture(placed, means, **options).means.cpu())
    centres, theirs = timed(sparse_em, points, means, _ITERATIONS, _NEIGHBOURS, _SEARCH_EVERY)
    apart = np.median(np.linalg.norm(found.numpy() - centres, axis=1))
    speed = against(ours, "NumPy and a SciPy k-d tree", theirs)
    return f"{speed}; means {apart:.0e} apart at the median"


def _ellipsoids(device: str) -> str:
    points = np.random.default_rng(0).random((_GROUPS, _GROUP_SIZE, 3)) * (3, 3, 8)
    placed = torch.from_numpy(points.reshape(-1, 3)).to(resolve_device(device))
    groups, enclose = np.arange(_GROUPS).repeat(_GROUP_SIZE), gpurecon.kernels.enclosing_ellipsoids
    shapes, ours = timed(lambda: enclose(placed, groups, tolerance=_TOLERANCE).shapes.cpu())
    volumes, theirs = timed(away_step_volumes, points, _TOLERANCE)
    ratio = (np.linalg.det(shapes.numpy()) ** -0.5 / volumes).mean()
    return f"{against(ours, 'a batched away-step solver in NumPy', theirs)}; volume × {ratio:.4f}"


def run(device: str) -> Rows:
    yield "K-means: centres and labels of 2 million × 4, K = 6", _kmeans(device)
    yield "EM: 40 iterations, 60,000 points, each among 16 of 1,000 components", _mixture(device)
    yield "5,000 ellipsoids of 60 points, proved within 0.1% of the least", _ellipsoids(device)
