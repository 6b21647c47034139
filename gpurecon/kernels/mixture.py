"""A Gaussian mixture with many local components, fitted by EM (PointTree, eq. 1–17)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from gpurecon.errors import InputError
from gpurecon.kernels.cpu.mixture import LOWEST_LOG, row_moments
from gpurecon.kernels.groups import group_sums, pack_groups
from gpurecon.kernels.inputs import as_column, as_points, as_tensor
from gpurecon.kernels.matrices import identity_like, inverse_cholesky, longest_axes, outer
from gpurecon.kernels.neighbours import nearest_sites
from gpurecon.runtime.compiled import over_ranges
from gpurecon.runtime.devices import halving_on_oom, on_cpu_if_full

_ROW_WIDTH = 32  # points of one component in a packed row
_PAIRS_AT_ONCE = 1 << 19  # stays in a CPU's cache
_PAIRS_AT_ONCE_ON_DEVICE = 1 << 24  # bounds memory
_ROWS_PER_THREAD = 200  # for fewer, waking a thread takes longer than the work
_SEARCH_EVERY = 4  # iterations between searches for each point's components
_SPLIT_UNTIL = 3 * _SEARCH_EVERY  # no splits after this iteration, so the last ones can converge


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
        The initial covariances; the identity by default.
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
    input_device = points.device if isinstance(points, torch.Tensor) else torch.device("cpu")

    def fit_on(device: torch.device) -> Mixture:
        coordinates = as_points(points if device == input_device else points.to(device), "points")
        starts = as_points(means, "means", coordinates.shape[1], coordinates)
        if not len(coordinates) or not len(starts) or min(neighbours, max_iterations) < 1:
            raise InputError("a mixture needs at least one point, mean, neighbour and iteration")
        weights = coordinates.new_ones(len(coordinates)) if point_weights is None else point_weights
        weights = as_column(weights, "point_weights", torch.float64, coordinates)
        origin = coordinates.mean(0)  # the fit is done about it, which keeps rounding small
        current = _initial_components(starts - origin, covariances)
        packed = _PackedPoints(coordinates - origin, weights, current.means, neighbours)

        for iteration in range(1, max_iterations + 1):
            previous = current
            current = _maximise(packed.moments(previous), previous, ridge, max_determinant)
            # A stray component is one whose mean is off the foreground.
            is_stray = torch.zeros_like(current.weights, dtype=torch.bool)
            if is_foreground is not None and iteration <= min(_SPLIT_UNTIL, max_iterations - 1):
                is_inside = is_foreground((current.means + origin).to(input_device)).to(device)
                is_stray = ~is_inside & (current.weights > 0)
            progress = torch.stack([_rms_change(previous, current), is_stray.sum()])
            change, stray_count = progress.tolist()  # synchronises
            if change < tolerance and not stray_count:
                break
            if iteration % _SEARCH_EVERY == 0:
                if is_foreground is not None:
                    current = _split(current, is_stray, int(stray_count))
                packed.find_candidates(current.means)
        return Mixture(
            means=(current.means + origin).to(input_device),
            covariances=current.covariances.to(input_device),
            weights=current.weights.to(input_device),
            labels=packed.labels(current).to(input_device),
            iterations=iteration,
        )

    return on_cpu_if_full(fit_on, input_device)


def _initial_components(means: torch.Tensor, covariances: Any) -> _Components:
    """Return components of equal weight at (k, d) ``means``, with checked ``covariances``."""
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


class _PackedPoints:
    """The points, packed into rows of close neighbours that share a short list of components.

    A log density is linear in a point's terms (1, x, x xᵀ), and the M-step needs only the weighted
    sums of the same terms. So each half of an iteration is one batched matrix product with
    ``terms``, which is (rows, terms, width).
    """

    def __init__(
        self, points: torch.Tensor, weights: torch.Tensor, means: torch.Tensor, neighbours: int
    ) -> None:
        self.neighbours = neighbours
        self.packing = pack_groups(nearest_sites(points, means, 1)[:, 0], len(means), _ROW_WIDTH)
        coordinates = points[self.packing.point]  # (rows, width, d)
        filled = self.packing.filled
        self.weights = (weights[self.packing.point] * filled)[:, None]  # (rows, 1, width)
        self.centres = (coordinates * filled[:, :, None]).sum(1) / filled.sum(1, keepdim=True)
        dimensions = points.shape[1]
        # The indices of the upper triangle, which is all that is kept of the symmetric x xᵀ.
        self.upper = tuple(torch.triu_indices(dimensions, dimensions, device=points.device))
        columns = coordinates.mT.contiguous()
        products = columns.index_select(1, self.upper[0]) * columns.index_select(1, self.upper[1])
        self.terms = torch.cat([torch.ones_like(columns[:, :1]), columns, products], 1)
        on_cpu = points.device.type == "cpu"
        pairs = _PAIRS_AT_ONCE if on_cpu else _PAIRS_AT_ONCE_ON_DEVICE
        self.step = max(pairs // (_ROW_WIDTH * neighbours), 1)
        self.find_candidates(means)

    def find_candidates(self, means: torch.Tensor) -> None:
        """List, for each row, the components whose means are nearest to the row's centre."""
        self.candidates = nearest_sites(self.centres, means, min(self.neighbours, len(means)))

    def moments(self, components: _Components) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return each component's sums of 1, x and x xᵀ by responsibility (E-step, eq. 8)."""
        count, dimensions = components.means.shape
        factors = self._factors(components)
        if factors.device.type == "cpu":
            of_rows = self._row_sums_on_cpu(factors)
        else:
            of_rows = halving_on_oom(partial(self._row_sums, factors), self.step)
        sums = group_sums(of_rows.flatten(0, 1), self.candidates.flatten(), count)
        second = torch.empty_like(components.covariances)
        second[:, self.upper[0], self.upper[1]] = sums[:, 1 + dimensions :]
        second[:, self.upper[1], self.upper[0]] = sums[:, 1 + dimensions :]
        return sums[:, 0], sums[:, 1 : 1 + dimensions], second

    def labels(self, components: _Components) -> torch.Tensor:
        """Return the (n,) likeliest component of each point, among the candidates of its row."""
        chunks = self._log_densities(self._factors(components))
        best = torch.cat([chunk.max(1).indices for _, chunk in chunks])
        return self.candidates.gather(1, best).flatten()[self.packing.slot]

    def _row_sums(self, factors: torch.Tensor, step: int) -> torch.Tensor:
        """Return (rows, candidates, terms) sums by responsibility, ``step`` rows at a time."""
        self.step = step
        parts = []
        for rows, log_densities in self._log_densities(factors):
            log_densities.sub_(log_densities.amax(1, keepdim=True))
            responsibilities = log_densities.clamp_(min=LOWEST_LOG).exp_()
            responsibilities *= self.weights[rows] / responsibilities.sum(1, keepdim=True)
            parts.append(responsibilities @ self.terms[rows].mT)
        return torch.cat(parts)

    def _row_sums_on_cpu(self, factors: torch.Tensor) -> torch.Tensor:
        """Return the same as `_row_sums`, from a compiled loop."""
        sums = factors.new_empty((*self.candidates.shape, factors.shape[1]))
        tensors = self.terms, self.candidates, factors, self.weights[:, 0], sums
        arrays = (tensor.contiguous().numpy() for tensor in tensors)
        over_ranges(row_moments, len(sums), *arrays, least=_ROWS_PER_THREAD)
        return sums

    def _log_densities(self, factors: torch.Tensor) -> Iterator[tuple[slice, torch.Tensor]]:
        """Yield slices of rows with their (rows, candidates, width) weighted log densities."""
        for start in range(0, len(self.terms), self.step):
            rows = slice(start, start + self.step)
            yield rows, factors[self.candidates[rows]] @ self.terms[rows]

    def _factors(self, components: _Components) -> torch.Tensor:
        """Return the (components, terms) factors that turn terms into a weighted log density.

        A constant that is the same for all components is left out.
        """
        whiten = inverse_cholesky(components.covariances)
        precision = whiten.mT @ whiten
        linear = (precision * components.means[:, None]).sum(2)
        constant = whiten.diagonal(dim1=1, dim2=2).log().sum(1)
        constant += components.weights.clamp(min=1e-300).log()
        constant -= (linear * components.means).sum(1) / 2
        # -xᵀ P x / 2, over the upper triangle: -1/2 on the diagonal, and -1 for each pair off it.
        quadratic = (precision * (identity_like(precision) / 2 - 1))[:, *self.upper]
        return torch.cat([constant[:, None], linear, quadratic], 1)


def _maximise(
    moments: tuple[torch.Tensor, torch.Tensor, torch.Tensor],
    previous: _Components,
    ridge: float,
    max_determinant: float | None,
) -> _Components:
    """Return the components that fit the ``moments`` best (M-step, eq. 9–11 and 16).

    A component that has lost all its points stays where it was, with a weight of 0.
    """
    mass, first, second = moments
    has_points = mass > 1e-14 * mass.sum()
    means = torch.where(has_points[:, None], first / mass[:, None], previous.means)
    # Far from the origin the subtraction below rounds, by about this much.
    rounding = 1e-14 * means.square().sum(1)[:, None, None]
    covariances = second / mass[:, None, None] - outer(means)
    covariances += rounding.clamp(min=ridge) * identity_like(covariances)
    covariances = torch.where(has_points[:, None, None], covariances, previous.covariances)
    if max_determinant is not None:
        roots = torch.linalg.cholesky_ex(covariances).L.diagonal(dim1=1, dim2=2)
        scale = (max_determinant / roots.prod(1).square()).clamp(max=1) ** (1 / means.shape[1])
        covariances = covariances * scale[:, None, None]
    return _Components(means, covariances, has_points * mass / mass.sum())


def _rms_change(previous: _Components, current: _Components) -> torch.Tensor:
    """Return the relative change of the means or of the covariances, whichever is larger (eq. 17).

    Each is a root mean square over the components.
    """
    size = previous.covariances.square().sum((1, 2))
    moved = (current.means - previous.means).square().sum(1) / size.sqrt()
    reshaped = (current.covariances - previous.covariances).square().sum((1, 2)) / size
    return torch.maximum(moved.mean(), reshaped.mean()).sqrt()


def _split(components: _Components, is_stray: torch.Tensor, stray_count: int) -> _Components:
    """Replace each stray component by two, half a deviation to either side (eq. 12–13).

    The halves keep the parent's spread between them. Eq. 14–15 would widen each instead, and they
    would slide back together.
    """
    variance, axes = longest_axes(components.covariances)
    step = axes * (is_stray * variance.sqrt() / 2)[:, None]
    covariances = components.covariances - outer(step)
    weights = components.weights / (1 + is_stray)
    stray_rows = (~is_stray).byte().argsort(stable=True)[:stray_count]  # nonzero() synchronises
    return _Components(
        torch.cat([components.means + step, (components.means - step)[stray_rows]]),
        torch.cat([covariances, covariances[stray_rows]]),
        torch.cat([weights, weights[stray_rows]]),
    )
