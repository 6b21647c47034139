"""The batched kernels beside their peers. The ray caster is under spines."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

import gpurecon
from benchmarks.common import Rows, against, timed
from gpurecon.runtime.devices import resolve_device

_COMPONENTS = 1000
_GROUPS, _GROUP_SIZE = 5000, 60
_PEER_GROUPS = 50


def _kmeans(device: str) -> str:
    rng = np.random.default_rng(0)
    points = (rng.standard_t(4, (2_000_000, 4)) * (3, 1, 1, 2)).astype(np.float32)
    ours, seconds = timed(
        gpurecon.kernels.kmeans, torch.from_numpy(points).to(resolve_device(device)), 6
    )
    theirs, peer_seconds = timed(KMeans(6, n_init=10, random_state=0).fit, points)
    ratio = ours.inertia / theirs.inertia_
    return f"{against(seconds, 'scikit-learn', peer_seconds)}; inertia × {ratio:.4f}"


def _mixture(device: str) -> str:
    rng = np.random.default_rng(0)
    means = 6.0 * np.argwhere(np.ones((10, 10, 10))) + rng.normal(size=(_COMPONENTS, 3))
    points = (means + rng.normal(size=(60, _COMPONENTS, 3)) * (1, 1, 2)).reshape(-1, 3)
    placed = torch.from_numpy(points).to(resolve_device(device))

    def ours(iterations: int) -> gpurecon.kernels.Mixture:
        return gpurecon.kernels.fit_mixture(placed, means, tolerance=0, max_iterations=iterations)

    def theirs(iterations: int) -> GaussianMixture:
        model = GaussianMixture(
            _COMPONENTS,
            max_iter=iterations,
            init_params="random_from_data",
            weights_init=np.full(_COMPONENTS, 1 / _COMPONENTS),
            means_init=means,
            precisions_init=np.tile(np.eye(3), (_COMPONENTS, 1, 1)),
        )
        with warnings.catch_warnings(action="ignore"):
            return model.fit(points)

    (_, first), (model, third) = timed(theirs, 1), timed(theirs, 3)
    apart = np.abs(ours(3).means.cpu().numpy() - model.means_).max()
    speed = against(timed(ours, 40)[1] / 40, "scikit-learn", (third - first) / 2)
    return f"{speed}; means within {apart:.0e}"


def _khachiyan(points: np.ndarray, tolerance: float) -> float:
    """The volume of the enclosing ellipsoid, over that of the unit ball."""
    lifted, weights = (
        np.column_stack([points, np.ones(len(points))]),
        np.full(len(points), 1 / len(points)),
    )
    while True:
        reach = ((lifted @ np.linalg.inv(lifted.T * weights @ lifted)) * lifted).sum(1)
        far = reach.argmax()
        if reach[far] <= 4 * (1 + tolerance):
            spread = np.cov(points.T, aweights=weights, bias=True)
            return float(np.sqrt(np.linalg.det(spread * (reach[far] - 1))))
        step = (reach[far] - 4) / (4 * (reach[far] - 1))
        weights *= 1 - step
        weights[far] += step


def _ellipsoids(device: str) -> str:
    points = np.random.default_rng(0).random((_GROUPS, _GROUP_SIZE, 3)) * (3, 3, 8)
    placed = torch.from_numpy(points.reshape(-1, 3)).to(resolve_device(device))
    found, ours = timed(
        gpurecon.kernels.enclosing_ellipsoids, placed, np.arange(_GROUPS).repeat(_GROUP_SIZE)
    )
    volumes, theirs = timed(lambda: [_khachiyan(group, 1e-3) for group in points[:_PEER_GROUPS]])
    ratio = (np.linalg.det(found.shapes[:_PEER_GROUPS].cpu().numpy()) ** -0.5 / volumes).mean()
    peer = f"a NumPy Khachiyan loop, scaled up from {_PEER_GROUPS} groups,"
    return f"{against(ours, peer, theirs * _GROUPS / _PEER_GROUPS)}; volume × {ratio:.4f}"


def run(device: str) -> Rows:
    yield "K-means, 2 million × 4, K = 6", _kmeans(device)
    yield "one EM iteration, 60,000 points, 1,000 components", _mixture(device)
    yield "5,000 ellipsoids of 60 points", _ellipsoids(device)
