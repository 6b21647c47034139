"""K-means, with all restarts advanced together as one batch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError
from gpurecon.kernels.inputs import as_tensor
from gpurecon.runtime.devices import halving_on_oom

_SAMPLE = 8192  # points that the restarts run on, at least
_SAMPLE_A_CLUSTER = 256  # or so many for each cluster
_SECOND_SAMPLE = 12  # times the first
_PAIRS_AT_ONCE = 1 << 18  # stays in a CPU's cache
_PAIRS_AT_ONCE_ON_DEVICE = 1 << 25  # bounds memory
_MOST_ITERATIONS = 300  # scikit-learn's
_SAMPLE_TOLERANCE = 1e-5  # the least gain of a step, as a share of the cost
_TOLERANCE = 5e-5  # the same, on all points


@dataclass(frozen=True)
class Clusters:
    """(k, d) ``centres`` and (n,) ``labels`` on the points' device, and the squared error."""

    centres: torch.Tensor
    labels: torch.Tensor
    inertia: float


def kmeans(points: Any, k: int, restarts: int = 10, seed: int = 0) -> Clusters:
    """Cluster (n, d) points, on their device, from greedy k-means++ starts.

    With many points, the restarts run on a weighted sample that favours far points, so that small
    distant clusters are in it, and only the best is then polished on all points. A cluster that
    loses all its points starts again at the point that is worst served.

    Parameters
    ----------
    points
        An array or a tensor.
    k
        The number of clusters.
    restarts
        How many starts to try, all in one batch.
    seed
        Of the random draws.

    Returns
    -------
    The ``centres``, the ``labels`` of the points, and the ``inertia``.

    Examples
    --------
    >>> kmeans([[0.0], [1.0], [10.0], [11.0]], 2).inertia
    1.0
    """
    is_single = getattr(points, "dtype", None) in (np.float32, torch.float32)
    points = as_tensor(points, torch.float32 if is_single else torch.float64)
    if points.ndim != 2 or not 1 <= k <= len(points) or restarts < 1:
        raise InputError(
            f"K-means needs (n, d) points, 1 to n clusters and a restart; got "
            f"{tuple(points.shape)} points, {k} clusters and {restarts} restarts"
        )
    origin = points[:: len(points) // _SAMPLE + 1].mean(0)
    # Coordinates in rows, under a row of ones: one product then gives distances, another sums.
    table = points.new_ones((1 + points.shape[1], len(points)), dtype=torch.float32)
    table[1:] = (points - origin).T
    norms = table[1:].square().sum(0)
    if not norms.sum().isfinite():
        raise InputError("the points hold NaN or infinity; drop those rows first")

    rng = np.random.default_rng(seed)
    rows, weights = _sample(norms, max(_SAMPLE, _SAMPLE_A_CLUSTER * k), rng)
    sample = _Points(table[:, rows], norms[rows], weights)
    centres, costs, _ = sample.lloyd(_plus_plus(sample, k, restarts, rng), _SAMPLE_TOLERANCE)
    best = centres[costs.argmin()][None]
    if len(points) > 4 * _SECOND_SAMPLE * len(rows):  # most steps on all points are spared
        more, weights = _sample(norms, _SECOND_SAMPLE * len(rows), rng)
        best = _Points(table[:, more], norms[more], weights).lloyd(best, _SAMPLE_TOLERANCE)[0]
    centres, costs, labels = _Points(table, norms, None).lloyd(
        best, _TOLERANCE if len(rows) < len(points) else 0
    )
    centres = centres[0].to(points.dtype) + origin
    if len(rows) == len(points):  # few enough to measure without the product's rounding
        costs = (points - centres[labels[0]]).square().sum()
    return Clusters(centres, labels[0], float(costs))


def nearest_centres(points: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    """(n,) the row of ``centres`` nearest to each of (n, d) points."""
    return torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2).argmin(1)


def _sample(
    norms: torch.Tensor, count: int, rng: np.random.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    """Rows, drawn half evenly and half by squared distance from the mean, and their weights."""
    if len(norms) <= count:
        return torch.arange(len(norms), device=norms.device), torch.ones_like(norms)
    chances = norms + norms.mean().clamp(min=1e-30)
    bounds = chances.cumsum(0, dtype=torch.float64)
    draws = torch.from_numpy((np.arange(count) + rng.random(count)) / count).to(norms.device)
    rows = torch.searchsorted(bounds, draws * bounds[-1]).clamp(max=len(norms) - 1)
    return rows, chances.mean() / chances[rows]


def _plus_plus(sample: _Points, k: int, restarts: int, rng: np.random.Generator) -> torch.Tensor:
    """(restarts, k, d): each centre is the best of a few drawn by squared distance."""
    assert sample.weights is not None
    points, trials = sample.table[1:].T, 2 + int(math.log(k))
    draws = torch.from_numpy(rng.random((k, restarts, trials))).to(points.device)
    nearest = points.new_full((restarts, len(points)), 1e30)
    each, chosen = torch.arange(restarts, device=points.device), []
    for turn, draw in enumerate(draws):  # each centre depends on all before it
        chances = sample.weights * (nearest if turn else torch.ones_like(nearest))
        bounds = chances.cumsum(1, dtype=torch.float64)
        rows = torch.searchsorted(bounds, draw * bounds[:, -1:]).clamp(max=len(points) - 1)
        rows = rows if turn else rows[:, :1]
        distances = (_terms(points[rows]) @ sample.table + sample.norms).clamp(min=0)
        distances = torch.minimum(distances, nearest[:, None])
        best = (distances @ sample.weights).argmin(1)
        nearest = distances[each, best]
        chosen.append(points[rows[each, best]])
    return torch.stack(chosen, 1)


def _terms(centres: torch.Tensor) -> torch.Tensor:
    """Times a point's column of the table, its squared distance less its own squared norm."""
    return torch.cat([centres.square().sum(-1, keepdim=True), -2 * centres], -1)


@dataclass
class _Points:
    table: torch.Tensor
    norms: torch.Tensor
    weights: torch.Tensor | None

    def lloyd(
        self, centres: torch.Tensor, tolerance: float
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Centres, costs and labels of each restart, once no step would gain ``tolerance``."""
        pairs = _PAIRS_AT_ONCE if centres.device.type == "cpu" else _PAIRS_AT_ONCE_ON_DEVICE
        step = max(pairs // (len(centres) * centres.shape[1]), 1)
        for turn in range(_MOST_ITERATIONS):
            sums, costs, labels, worst = halving_on_oom(partial(self._assign, centres), step)
            mass = sums[:, :, :1]
            empty = mass == 0
            first_empty = empty & (empty.cumsum(1) == 1)
            means = torch.where(empty, centres, (sums[:, :, 1:] / mass).float())
            gain = (mass * (means - centres).square()).sum((1, 2))
            settled = (gain <= (tolerance + 1e-12) * costs) & ~(empty.any(1)[:, 0] & (turn < 10))
            if settled.all() or turn == _MOST_ITERATIONS - 1:  # the one wait
                break
            centres = torch.where(first_empty, worst[:, None], means)
        return centres, costs, labels

    def _assign(self, centres: torch.Tensor, step: int) -> tuple[torch.Tensor, ...]:
        """For each restart: (k, 1 + d) sums, the cost, the labels, and the worst served point."""
        terms, (restarts, k, _) = _terms(centres), centres.shape
        ranks = torch.arange(k, 0, -1, device=centres.device, dtype=torch.float32)[:, None]
        sums, winners, errors = [], [], []
        for start in range(0, len(self.norms), step):
            part = self.table[:, start : start + step]
            distances = terms @ part
            least = distances.amin(1, keepdim=True)
            # Several times faster than argmin across rows; a tie goes to the first centre.
            winner = distances.eq_(least).mul_(ranks).amax(1, keepdim=True)
            if self.weights is not None:
                part = part * self.weights[start : start + step]
            sums.append(distances.eq_(winner) @ part.T)
            winners.append(winner[:, 0])
            errors.append(least[:, 0])
        error = (torch.cat(errors, 1) + self.norms).clamp(min=0)
        costs = (error if self.weights is None else error * self.weights).sum(1)
        labels = (k - torch.cat(winners, 1)).long().reshape(restarts, -1)
        return torch.stack(sums).double().sum(0), costs, labels, self.table[1:, error.argmax(1)].T
