"""A Gaussian mixture with many local components, fitted by EM (PointTree, eq. 1–17)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from gpurecon.errors import InputError
from gpurecon.kernels.groups import group_sums, pack_groups
from gpurecon.kernels.inputs import as_column, as_points, as_tensor
from gpurecon.kernels.matrices import identity_like, inverse_cholesky, longest_axes, outer
from gpurecon.kernels.neighbours import nearest_sites
from gpurecon.runtime.devices import halving_on_oom, on_cpu_if_full

_ROW_WIDTH = 32  # points of one component in a packed row
_PAIRS_AT_ONCE = 1 << 19  # stays in a CPU's cache
_PAIRS_AT_ONCE_ON_DEVICE = 1 << 24  # bounds memory
_SEARCH_EVERY = 4  # iterations between searches for each point's components
_SPLIT_UNTIL = 3 * _SEARCH_EVERY  # bounds the count of components, and lets the last ones settle


@dataclass(frozen=True)
class Mixture:
    """A fitted mixture, in float64 on the device of its points.

    Attributes
    ----------
    means : (k, d)
    covariances : (k, d, d)
    weights : (k,)
    labels : (n,)
        The likeliest component of each point.
    iterations
        EM steps taken.
    """

    means: torch.Tensor
    covariances: torch.Tensor
    weights: torch.Tensor
    labels: torch.Tensor
    iterations: int


@dataclass(frozen=True)
class _Components:
    means: torch.Tensor
    covariances: torch.Tensor
    weights: torch.Tensor


def fit_mixture(
    points: Any,
    means: Any,
    *,
    covariances: Any = None,
    point_weights: Any = None,
    max_determinant: float | None = None,
    is_foreground: Callable[[torch.Tensor], torch.Tensor] | None = None,
    neighbours: int = 16,
    ridge: float = 1e-6,
    tolerance: float = 1e-4,
    max_iterations: int = 200,
) -> Mixture:
    """Fit all components at once, giving each point only to the components near it.

    Parameters
    ----------
    points : (n, d)
        Their device is used, or the CPU if that has too little memory.
    means : (k, d)
        Where the components start, with equal weights.
    covariances : (k, d, d)
        How they start; the identity by default.
    point_weights : (n,)
        How much each point counts; 1 by default.
    max_determinant
        A covariance with a larger determinant is scaled down to it (eq. 16).
    is_foreground
        Maps (k, d) means to (k,) booleans. A component whose mean is not on the foreground is split
        along its longest axis (eq. 12–15), so more components may come out than went in.
    neighbours
        Components that a point can belong to. With k or more, this is the exact, dense EM.
    ridge
        Added to the diagonal of each covariance.
    tolerance, max_iterations
        Stop when means and covariances change by less than ``tolerance`` in the root mean square
        (eq. 17). A mean's step is measured against its component's size, not against its distance
        from the origin as in the paper.

    Returns
    -------
    The ``means``, ``covariances`` and ``weights``, and the ``labels`` of the points.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.

    Examples
    --------
    >>> fit_mixture([[0.0], [1.0], [10.0], [11.0]], [[2.0], [8.0]]).labels
    tensor([0, 0, 1, 1])
    """
    home = points.device if isinstance(points, torch.Tensor) else torch.device("cpu")

    def fit_on(device: torch.device) -> Mixture:
        placed = as_points(points if device == home else points.to(device), "points")
        starts = as_points(means, "means", placed.shape[1], placed)
        if not len(placed) or not len(starts) or min(neighbours, max_iterations) < 1:
            raise InputError("a mixture needs at least one point, mean, neighbour and iteration")
        weights = placed.new_ones(len(placed)) if point_weights is None else point_weights
        weights = as_column(weights, "point_weights", torch.float64, placed)
        origin = placed.mean(0)
        now = _first_components(starts - origin, covariances)
        rows = _Rows(placed - origin, weights, now.means, neighbours)

        for iteration in range(1, max_iterations + 1):
            before, now = now, _maximise(rows.moments(now), now, ridge, max_determinant)
            stray = torch.zeros_like(now.weights, dtype=torch.bool)
            if is_foreground is not None and iteration <= min(_SPLIT_UNTIL, max_iterations - 1):
                stray = ~is_foreground((now.means + origin).to(home)).to(device) & (now.weights > 0)
            change, strays = torch.stack([_change(before, now), stray.sum()]).tolist()  # the wait
            if change < tolerance and not strays:
                break
            if iteration % _SEARCH_EVERY == 0:
                if is_foreground is not None:
                    now = _split(now, stray, int(strays))
                rows.search(now.means)
        parts = now.means + origin, now.covariances, now.weights, rows.labels(now)
        centres, spreads, shares, labels = (part.to(home) for part in parts)
        return Mixture(centres, spreads, shares, labels, iteration)

    return on_cpu_if_full(fit_on, home)


def _first_components(means: torch.Tensor, covariances: Any) -> _Components:
    count, dimensions = means.shape
    if covariances is None:
        covariances = identity_like(means).repeat(count, 1, 1)
    covariances = as_tensor(covariances, torch.float64, means)
    if covariances.shape != (count, dimensions, dimensions):
        raise InputError(
            f"covariances must have shape {(count, dimensions, dimensions)}, "
            f"not {tuple(covariances.shape)}"
        )
    return _Components(means, covariances, means.new_full((count,), 1 / count))


class _Rows:
    """Points in rows of close neighbours, each row with one short list of components.

    A log density is linear in a point's terms (1, x, x xᵀ), and the M-step needs only the weighted
    sums of the same terms. So each half of an iteration is one batched matrix product.
    """

    def __init__(
        self, points: torch.Tensor, weights: torch.Tensor, means: torch.Tensor, neighbours: int
    ) -> None:
        self.neighbours = neighbours
        self.packing = pack_groups(nearest_sites(points, means, 1)[:, 0], len(means), _ROW_WIDTH)
        placed, filled = points[self.packing.point], self.packing.filled
        self.weights = (weights[self.packing.point] * filled)[:, None]
        self.centres = (placed * filled[:, :, None]).sum(1) / filled.sum(1, keepdim=True)
        self.upper = tuple(torch.triu_indices(*points.shape[1:] * 2, device=points.device))
        products = placed[:, :, self.upper[0]] * placed[:, :, self.upper[1]]
        self.terms = torch.cat([torch.ones_like(placed[:, :, :1]), placed, products], 2)
        on_cpu = points.device.type == "cpu"
        pairs = _PAIRS_AT_ONCE if on_cpu else _PAIRS_AT_ONCE_ON_DEVICE
        self.step = max(pairs // (_ROW_WIDTH * neighbours), 1)
        self.search(means)

    def search(self, means: torch.Tensor) -> None:
        self.candidates = nearest_sites(self.centres, means, min(self.neighbours, len(means)))

    def moments(self, components: _Components) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """E-step (eq. 8): each component's sums of 1, x and x xᵀ, weighted by responsibility."""
        count, dimensions = components.means.shape

        def accumulate(step: int) -> torch.Tensor:
            self.step = step
            parts = []
            for rows, logs in self._log_densities(components):
                # The floor keeps exp away from subnormal numbers, which are very slow.
                shares = logs.sub_(logs.amax(1, keepdim=True)).clamp_(min=-80).exp_()
                shares *= self.weights[rows] / shares.sum(1, keepdim=True)
                parts.append((shares @ self.terms[rows]).flatten(0, 1))
            return group_sums(torch.cat(parts), self.candidates.flatten(), count)

        sums = halving_on_oom(accumulate, self.step)
        second = torch.empty_like(components.covariances)
        second[:, self.upper[0], self.upper[1]] = sums[:, 1 + dimensions :]
        second[:, self.upper[1], self.upper[0]] = sums[:, 1 + dimensions :]
        return sums[:, 0], sums[:, 1 : 1 + dimensions], second

    def labels(self, components: _Components) -> torch.Tensor:
        best = torch.cat([logs.max(1).indices for _, logs in self._log_densities(components)])
        return self.candidates.gather(1, best).flatten()[self.packing.slot]

    def _log_densities(self, components: _Components) -> Iterator[tuple[slice, torch.Tensor]]:
        """Chunks of (rows, candidates, width) weighted log densities, up to a constant."""
        whiten = inverse_cholesky(components.covariances)
        precision = whiten.mT @ whiten
        linear = (precision * components.means[:, None]).sum(2)
        constant = whiten.diagonal(dim1=1, dim2=2).log().sum(1)
        constant += components.weights.clamp(min=1e-300).log()
        constant -= (linear * components.means).sum(1) / 2
        quadratic = (precision * (identity_like(precision) / 2 - 1))[:, *self.upper]
        factors = torch.cat([constant[:, None], linear, quadratic], 1)
        for start in range(0, len(self.terms), self.step):
            rows = slice(start, start + self.step)
            yield rows, factors[self.candidates[rows]] @ self.terms[rows].mT


def _maximise(
    moments: tuple[torch.Tensor, torch.Tensor, torch.Tensor],
    before: _Components,
    ridge: float,
    max_determinant: float | None,
) -> _Components:
    """M-step (eq. 9–11, 16). A component that lost all its points stays where it was."""
    mass, first, second = moments
    alive = mass > 1e-14 * mass.sum()
    means = torch.where(alive[:, None], first / mass[:, None], before.means)
    # Far from the origin the subtraction below rounds, by about this much.
    rounding = 1e-14 * means.square().sum(1)[:, None, None]
    covariances = second / mass[:, None, None] - outer(means)
    covariances += rounding.clamp(min=ridge) * identity_like(covariances)
    covariances = torch.where(alive[:, None, None], covariances, before.covariances)
    if max_determinant is not None:
        roots = torch.linalg.cholesky_ex(covariances).L.diagonal(dim1=1, dim2=2)
        scale = (max_determinant / roots.prod(1).square()).clamp(max=1) ** (1 / means.shape[1])
        covariances = covariances * scale[:, None, None]
    return _Components(means, covariances, alive * mass / mass.sum())


def _change(before: _Components, now: _Components) -> torch.Tensor:
    size = before.covariances.square().sum((1, 2))
    moved = (now.means - before.means).square().sum(1) / size.sqrt()
    reshaped = (now.covariances - before.covariances).square().sum((1, 2)) / size
    return torch.maximum(moved.mean(), reshaped.mean()).sqrt()


def _split(components: _Components, stray: torch.Tensor, strays: int) -> _Components:
    """Replace each stray component by two, half a deviation to either side (eq. 12–13).

    The halves keep the parent's spread between them. Eq. 14–15 would widen each instead, and they
    would slide back together.
    """
    variance, axes = longest_axes(components.covariances)
    step = axes * (stray * variance.sqrt() / 2)[:, None]
    covariances = components.covariances - outer(step)
    weights = components.weights / (1 + stray)
    twins = (~stray).byte().argsort(stable=True)[:strays]  # nonzero() would wait
    return _Components(
        torch.cat([components.means + step, (components.means - step)[twins]]),
        torch.cat([covariances, covariances[twins]]),
        torch.cat([weights, weights[twins]]),
    )
