"""Peers in NumPy and SciPy for two kernels whose jobs no library does."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree


def sparse_em(
    points: np.ndarray, means: np.ndarray, iterations: int, neighbours: int, search_every: int
) -> np.ndarray:
    """Fit a Gaussian mixture to (n, d) points by EM, and return its (k, d) means.

    Each point is shared among its nearest ``neighbours`` components, which are looked up again
    every ``search_every`` iterations.
    """
    count, dimensions = means.shape
    covariances, weights = np.tile(np.eye(dimensions), (count, 1, 1)), np.full(count, 1 / count)
    # A log density is linear in the terms 1, x and x xᵀ, and the M step needs their weighted sums.
    products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    terms = np.column_stack([np.ones(len(points)), points, products])
    starts = neighbours * np.arange(len(points) + 1)
    for iteration in range(iterations):
        if iteration % search_every == 0:
            near = KDTree(means).query(points, neighbours, workers=-1)[1]

        # E step: the (n, neighbours) shares of each point.
        precisions = np.linalg.inv(covariances)
        linear = np.einsum("kij,kj->ki", precisions, means)
        constant = np.log(weights * np.linalg.det(precisions) ** 0.5) - (linear * means).sum(1) / 2
        factors = np.column_stack([constant, linear, -precisions.reshape(count, -1) / 2])
        logs = np.einsum("nkt,nt->nk", factors.take(near, 0), terms)
        shares = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -80))
        shares /= shares.sum(1, keepdims=True)

        # M step: the (components, terms) sums give the weights, means and covariances.
        sums = csr_array((shares.ravel(), near.ravel(), starts), (len(points), count)).T @ terms
        weights, moments = sums[:, 0] / len(points), sums[:, 1:] / sums[:, :1]
        means = moments[:, :dimensions]
        covariances = moments[:, dimensions:].reshape(count, dimensions, dimensions)
        covariances += 1e-6 * np.eye(dimensions) - means[:, :, None] * means[:, None]
    return means


def away_step_volumes(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Enclose each group of (groups, n, 3) points, and return the volumes in unit balls.

    The method is Frank–Wolfe with away steps and rank-one updates (Todd and Yildirim 2007), on all
    groups at once. Like our kernel, it stops when a volume is proved to be within ``tolerance`` of
    the least.
    """
    # With a fourth coordinate of 1, the ellipsoids are centred on the origin.
    lifted = np.concatenate([points, np.ones_like(points[:, :, :1])], 2)
    weights = np.full(points.shape[:2], 1 / points.shape[1])
    inverse = np.linalg.inv(lifted.mT @ lifted / points.shape[1])
    reach = (lifted @ inverse * lifted).sum(2)  # (groups, n) squared Mahalanobis distances
    volumes, groups = np.zeros(len(points)), np.arange(len(points))
    while True:
        furthest = reach.max(1)
        is_done = ((furthest - 1) / 3) ** 1.5 <= 1 + tolerance
        if is_done.any():
            squares = (furthest[is_done] - 1) ** 3 / np.linalg.det(inverse[is_done])
            volumes[groups[is_done]] = np.sqrt(squares)
            state = groups, lifted, weights, inverse, reach
            groups, lifted, weights, inverse, reach = (part[~is_done] for part in state)
        if not len(groups):
            return volumes

        # Move weight to the furthest point, or away from the nearest that has any. At the optimum,
        # all points with weight have a reach of 4.
        rows = np.arange(len(groups))
        far, near = reach.argmax(1), np.where(weights > 1e-12, reach, np.inf).argmin(1)
        point = np.where(reach[rows, far] - 4 > 4 - reach[rows, near], far, near)
        point_reach = reach[rows, point]
        weight = weights[rows, point]
        step = np.maximum((point_reach - 4) / (4 * (point_reach - 1)), -weight / (1 - weight))

        # Update the inverse and the distances by the Sherman–Morrison formula.
        pull = np.einsum("gij,gj->gi", inverse, lifted[rows, point])
        gain = (step / (1 - step + step * point_reach))[:, None]
        kept = (1 - step)[:, None]
        inverse = (inverse - (gain * pull)[:, :, None] * pull[:, None]) / kept[:, None]
        reach = (reach - gain * (lifted @ pull[:, :, None])[:, :, 0] ** 2) / kept
        weights *= kept
        weights[rows, point] += step
