"""K-means, with all restarts advanced together as one batch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError
from gpurecon.kernels.cpu import clustering as on_cpu
from gpurecon.kernels.inputs import as_tensor
from gpurecon.runtime.compiled import over_ranges
from gpurecon.runtime.devices import halving_on_oom, large_empty

# The restarts run on a sample of the larger of these two sizes.
_MIN_SAMPLE = 8192
_SAMPLE_PER_CLUSTER = 256
# With very many points, the best restart is then refined on a sample this many times as large.
_SECOND_SAMPLE_FACTOR = 12
_PAIRS_AT_ONCE = 1 << 25  # bounds memory
_MOST_COMPILED_AXES = 8  # with more, the matrix products are faster on a CPU too
_PAIRS_PER_THREAD = 1 << 19  # for fewer, waking a thread takes longer than the work
_MAX_ITERATIONS = 300  # scikit-learn's
_SAMPLE_TOLERANCE = 1e-5  # stop when a step would lower the cost by less than this share
_TOLERANCE = 5e-5  # the same, on all points


@dataclass(frozen=True)
class Clusters:
    """The result of `kmeans`, on the device of the points.

    Attributes
    ----------
    centres : (k, d)
    labels : (n,)
        The cluster of each point.
    inertia
        The sum of the squared distances from the points to their centres.
    """

    centres: torch.Tensor
    labels: torch.Tensor
    inertia: float


def kmeans(points: Any, k: int, restarts: int = 10, seed: int = 0) -> Clusters:
    """Cluster (n, d) points, on their device, from greedy k-means++ starts.

    With many points, the restarts run on a weighted sample that favours far points, so that small
    distant clusters are in it, and only the best is then polished on all points. A cluster that
    loses all its points starts again at the point that is furthest from its centre.

    Parameters
    ----------
    points
        An array or a tensor.
    k
        The number of clusters.
    restarts
        How many starts to try, all in one batch.
    seed
        The seed of the random draws.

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
    origin = points[:: len(points) // _MIN_SAMPLE + 1].mean(0)
    table, norms = _centred_table(points, origin)
    if not norms.sum().isfinite():
        raise InputError("the points hold NaN or infinity; drop those rows first")

    rng = np.random.default_rng(seed)
    rows, weights = _importance_sample(norms, max(_MIN_SAMPLE, _SAMPLE_PER_CLUSTER * k), rng)
    sample = _Points(table.index_select(1, rows), norms[rows], weights)
    centres, costs, _ = sample.lloyd(_kmeans_plus_plus(sample, k, restarts, rng), _SAMPLE_TOLERANCE)
    best = centres[costs.argmin()][None]
    if len(points) > 4 * _SECOND_SAMPLE_FACTOR * len(rows):  # saves steps on all points
        more_rows, weights = _importance_sample(norms, _SECOND_SAMPLE_FACTOR * len(rows), rng)
        larger_sample = _Points(table.index_select(1, more_rows), norms[more_rows], weights)
        best = larger_sample.lloyd(best, _SAMPLE_TOLERANCE)[0]
    centres, costs, labels = _Points(table, norms, None).lloyd(
        best, _TOLERANCE if len(rows) < len(points) else 0
    )
    centres = centres[0].to(points.dtype) + origin
    if len(rows) == len(points):  # few enough to measure without the product's rounding
        costs = (points - centres[labels[0]]).square().sum()
    return Clusters(centres, labels[0], float(costs))


def nearest_centres(points: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    """Return the (n,) row of the nearest of (k, d) ``centres`` to each of (n, d) points."""
    return torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2).argmin(1)


def _centred_table(points: torch.Tensor, origin: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return `_Points.table` and `_Points.norms` of (n, d) points, less the ``origin``."""
    table = large_empty((1 + points.shape[1], len(points)), origin.float())
    if points.is_cpu:
        norms = large_empty((len(points),), table)
        arrays = (tensor.contiguous().numpy() for tensor in (points, origin, table, norms))
        over_ranges(on_cpu.fill_table, len(points), *arrays, least=_PAIRS_PER_THREAD // len(table))
        return table, norms
    table[0] = 1
    table[1:] = (points - origin).T
    return table, table[1:].square().sum(0)


def _importance_sample(
    norms: torch.Tensor, count: int, rng: np.random.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw ``count`` rows, half uniformly and half in proportion to ``norms``, the squared norms.

    Returns them with the weights that undo this bias. If there are no more points than ``count``,
    all are returned.
    """
    if len(norms) <= count:
        return torch.arange(len(norms), device=norms.device), torch.ones_like(norms)
    # In double precision, the same rows are drawn on any device and with any number of threads.
    if norms.is_cpu:
        mean = torch.tensor(norms.numpy().mean(dtype=np.float64))  # torch would copy the norms
    else:
        mean = norms.mean(dtype=torch.float64)
    floor = mean.float().clamp(min=1e-30)  # added to each norm, which gives the uniform half
    # The draws are stratified: one falls in each of `count` equal intervals.
    shares = (np.arange(count) + rng.random(count)) / count
    if norms.is_cpu:
        totals = shares * (2 * len(norms) * float(floor))
        rows = torch.from_numpy(on_cpu.rows_at_totals(norms.numpy(), float(floor), totals))
    else:
        drawn = torch.from_numpy(shares).to(norms.device) * (2 * len(norms) * floor.double())
        rows = torch.searchsorted((norms.double() + floor).cumsum(0), drawn)
        rows = rows.clamp(max=len(norms) - 1)
    return rows, 2 * floor / (norms[rows] + floor)


def _kmeans_plus_plus(
    sample: _Points, k: int, restarts: int, rng: np.random.Generator
) -> torch.Tensor:
    """Return (restarts, k, d) initial centres, by greedy k-means++.

    For each centre after the first, a few points are drawn in proportion to their squared distance
    from the centres so far. The one that lowers the cost most is kept.
    """
    assert sample.weights is not None
    points = sample.table[1:].T
    trials = 2 + int(math.log(k))  # as in scikit-learn
    draws = torch.from_numpy(rng.random((k, restarts, trials))).to(points.device)
    nearest = points.new_full((restarts, len(points)), 1e30)  # squared distances to a centre
    restart = torch.arange(restarts, device=points.device)
    centres = []
    for number, draw in enumerate(draws):  # each centre depends on all before it
        is_first = number == 0
        probabilities = sample.weights * (torch.ones_like(nearest) if is_first else nearest)
        cumulative = probabilities.cumsum(1, dtype=torch.float64)
        rows = torch.searchsorted(cumulative, draw * cumulative[:, -1:]).clamp(max=len(points) - 1)
        rows = rows[:, :1] if is_first else rows
        # (restarts, trials, points)
        distances = (_distance_terms(points[rows]) @ sample.table + sample.norms).clamp(min=0)
        distances = torch.minimum(distances, nearest[:, None])
        best = (distances @ sample.weights).argmin(1)
        nearest = distances[restart, best]
        centres.append(points[rows[restart, best]])
    return torch.stack(centres, 1)


def _distance_terms(centres: torch.Tensor) -> torch.Tensor:
    """Return (|c|², -2c) for each centre c, as (..., 1 + d).

    Its product with a point's column (1, x) is |x - c|² - |x|².
    """
    return torch.cat([centres.square().sum(-1, keepdim=True), -2 * centres], -1)


@dataclass
class _Points:
    """Weighted points, laid out so that each half of a K-means step is one matrix product.

    Attributes
    ----------
    table : (1 + d, n)
        Each point x as a column (1, x). A product with `_distance_terms` gives distances, and one
        with the assignments gives each cluster's size and sum.
    norms : (n,)
        The squared norm of each point.
    weights : (n,)
        The weight of each point, or None for 1.
    """

    table: torch.Tensor
    norms: torch.Tensor
    weights: torch.Tensor | None

    def lloyd(
        self, centres: torch.Tensor, tolerance: float
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Run Lloyd's algorithm from (restarts, k, d) ``centres``.

        It stops when no restart's next step would lower its cost by more than the share
        ``tolerance``. Returns the centres, the (restarts,) costs and the (restarts, n) labels.
        """
        step = max(_PAIRS_AT_ONCE // (len(centres) * centres.shape[1]), 1)
        for iteration in range(_MAX_ITERATIONS):
            if centres.is_cpu and 0 < centres.shape[2] <= _MOST_COMPILED_AXES:
                sums, costs, labels = self._assign_on_cpu(centres)
            else:
                sums, costs, labels = halving_on_oom(partial(self._assign, centres), step)
            mass = sums[:, :, :1]
            is_empty = mass == 0
            means = torch.where(is_empty, centres, (sums[:, :, 1:] / mass).float())
            gain = (mass * (means - centres).square()).sum((1, 2))
            # An empty cluster delays convergence only at first, as there may be no way to fill it.
            is_refilling = is_empty.any(1)[:, 0] & (iteration < 10)
            has_converged = (gain <= (tolerance + 1e-12) * costs) & ~is_refilling
            flags = torch.stack([has_converged.all(), is_empty.any()])
            is_done, has_empty = flags.tolist()  # the iteration's only wait for the device
            if is_done or iteration == _MAX_ITERATIONS - 1:
                break
            if has_empty:  # one cluster is restarted in each step
                is_first_empty = is_empty & (is_empty.cumsum(1) == 1)
                means = torch.where(is_first_empty, self._furthest(centres, labels)[:, None], means)
            centres = means
        return centres, costs, labels

    def _furthest(self, centres: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        """Return for each restart the (d,) point that is furthest from its centre."""
        errors = self.norms.new_zeros(labels.shape)
        for coordinates, of_centres in zip(self.table[1:], centres.unbind(2), strict=True):
            errors += (coordinates - of_centres.gather(1, labels)).square()
        return self.table[1:, errors.argmax(1)].T

    def _assign_on_cpu(self, centres: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return the same as `_assign`, from a compiled loop."""
        terms = _distance_terms(centres).contiguous().numpy()
        weights = self.norms[:0] if self.weights is None else self.weights
        chunks = -(-len(self.norms) // on_cpu.CHUNK)
        labels = np.empty((len(centres), len(self.norms)), np.int64)
        sums, costs = np.empty((chunks, *terms.shape)), np.empty((chunks, len(centres)))
        points = tuple(self.table[1:].numpy()), self.norms.numpy(), weights.numpy()
        least = _PAIRS_PER_THREAD // (on_cpu.CHUNK * terms[..., 0].size) + 1
        over_ranges(on_cpu.assign_chunks, chunks, *points, terms, labels, sums, costs, least=least)
        return tuple(map(torch.from_numpy, (sums.sum(0), costs.sum(0), labels)))

    def _assign(self, centres: torch.Tensor, step: int) -> tuple[torch.Tensor, ...]:
        """Assign each point to its nearest centre, ``step`` points at a time.

        Returns, for each restart, the clusters' (k, 1 + d) weighted sums of (1, x), the cost and
        the (n,) labels.
        """
        restarts, k, _ = centres.shape
        terms = _distance_terms(centres)
        ranks = torch.arange(k, 0, -1, device=centres.device, dtype=torch.float32)[:, None]
        sums, winners, errors = [], [], []
        for start in range(0, len(self.norms), step):
            chunk = self.table[:, start : start + step]
            distances = terms @ chunk
            least = distances.amin(1, keepdim=True)
            # The nearest centre has the highest rank (k - label) among those at the least distance.
            # This is several times as fast as argmin across rows. A tie goes to the first centre.
            winner = distances.eq_(least).mul_(ranks).amax(1, keepdim=True)
            if self.weights is not None:
                chunk = chunk * self.weights[start : start + step]
            one_hot = distances.eq_(winner)  # `distances` was overwritten with ranks above
            sums.append(one_hot @ chunk.T)
            winners.append(winner[:, 0])
            errors.append(least[:, 0])
        error = (torch.cat(errors, 1) + self.norms).clamp(min=0)
        costs = (error if self.weights is None else error * self.weights).sum(1)
        labels = (k - torch.cat(winners, 1)).long().reshape(restarts, -1)
        return torch.stack(sums).double().sum(0), costs, labels
