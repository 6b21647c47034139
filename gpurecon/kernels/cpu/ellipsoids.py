"""The least enclosing ellipsoids, one group at a time. `kernels.ellipsoids` explains the method.

The points of a group are columns, so that the innermost loops run along them.
"""

from __future__ import annotations

import numpy as np

from gpurecon.runtime.compiled import vectorised

_TERMS = 10  # the distinct elements of a symmetric 4 × 4 matrix


@vectorised
def optimal_moments(
    first_group: int,
    stop_group: int,
    points: np.ndarray,
    starts: np.ndarray,
    flat: np.ndarray,
    tolerance: float,
    most_iterations: int,
    moments: np.ndarray,
) -> None:
    """Fill in some groups' rows of the (g, 4, 4) ``moments``, as `_optimal_moments` gives them.

    The (n, 3) whitened ``points`` of group i are the rows from ``starts[i]`` to ``starts[i + 1]``.
    """
    for group in range(first_group, stop_group):
        size = starts[group + 1] - starts[group]
        lifted = np.ones((4, size))
        for point in range(size):
            for axis in range(3):
                lifted[axis, point] = points[starts[group] + point, axis]
        filler = np.zeros(4)  # keeps the moments invertible in a direction without extent
        for axis in range(3):
            filler[axis] = flat[group, axis]
        filler[3] = size == 0
        _solve_group(lifted, filler, tolerance, most_iterations, moments[group])


@vectorised
def _solve_group(
    lifted: np.ndarray,
    filler: np.ndarray,
    tolerance: float,
    most_iterations: int,
    moments: np.ndarray,
) -> None:
    """Take Newton steps on the (4, m) ``lifted`` points, and leave the result in ``moments``."""
    size = lifted.shape[1]
    rank = 4 - (filler[0] + filler[1] + filler[2] + filler[3])
    duals, slacks = np.empty(size), np.empty(size)
    for point in range(size):
        duals[point], slacks[point] = 4 / size, 0.5
    whitened, products = np.empty((4, size)), np.empty((_TERMS, size))
    squared_radii, factor = np.empty(size), np.empty((4, 4))
    for _ in range(most_iterations):
        _weighted_gram(lifted, duals, moments)
        for axis in range(4):
            moments[axis, axis] += filler[axis]
        _cholesky(moments, factor)
        _whiten(factor, lifted, whitened, squared_radii)

        # Khachiyan's bound on how far the volume is above the least.
        furthest, total = 0.0, 0.0
        for point in range(size):
            furthest = max(furthest, squared_radii[point])
            total += duals[point]
        if max((furthest * total - 1) / max(rank - 1, 1), 1) ** 1.5 - 1 <= tolerance:
            return
        _pair_products(whitened, products)
        _newton_step(products, squared_radii, duals, slacks)


@vectorised
def _newton_step(
    products: np.ndarray, squared_radii: np.ndarray, duals: np.ndarray, slacks: np.ndarray
) -> None:
    """Move the (m,) ``duals`` and ``slacks`` by eq. 43–44, with the Woodbury identity."""
    size = len(duals)
    barrier = 0.0
    for point in range(size):
        barrier += duals[point] * slacks[point] / (10 * size)
    gain, residual = np.empty(size), np.empty(size)
    for point in range(size):
        gain[point] = duals[point] / slacks[point]
        residual[point] = squared_radii[point] - 1 + barrier / duals[point]

    system, solution = np.empty((_TERMS, _TERMS)), np.empty(_TERMS)
    _weighted_gram(products, gain, system)
    for term in range(_TERMS):
        system[term, term] += 1
        total = 0.0
        for point in range(size):
            total += products[term, point] * gain[point] * residual[point]
        solution[term] = total
    _solve_in_place(system, solution)
    for term in range(_TERMS):
        for point in range(size):
            residual[point] -= products[term, point] * solution[term]

    # Step at most 95% of the way to where the first dual or slack would reach 0.
    dual_step, slack_step, shrink = np.empty(size), np.empty(size), 0.0
    for point in range(size):
        dual_step[point] = gain[point] * residual[point]
        new_slack = (barrier - slacks[point] * dual_step[point]) / duals[point]
        slack_step[point] = new_slack - slacks[point]
    for point in range(size):
        shrink = max(shrink, -dual_step[point] / duals[point], -slack_step[point] / slacks[point])
    length = min(0.95 / shrink, 1.0)
    for point in range(size):
        duals[point] += length * dual_step[point]
        slacks[point] += length * slack_step[point]


@vectorised
def _weighted_gram(columns: np.ndarray, weights: np.ndarray, gram: np.ndarray) -> None:
    """Set ``gram`` to the weighted sum of the outer products of (d, m) ``columns``."""
    for first in range(len(columns)):
        for second in range(first + 1):
            total = 0.0
            for point in range(len(weights)):
                total += columns[first, point] * weights[point] * columns[second, point]
            gram[first, second] = gram[second, first] = total


@vectorised
def _whiten(
    factor: np.ndarray, lifted: np.ndarray, whitened: np.ndarray, squared_radii: np.ndarray
) -> None:
    """Solve ``factor @ whitened = lifted`` for a lower triangular factor, and sum the squares."""
    size = len(squared_radii)
    for point in range(size):
        squared_radii[point] = 0
    for axis in range(4):
        scale = 1 / factor[axis, axis]
        for point in range(size):
            whitened[axis, point] = scale * lifted[axis, point]
        for earlier in range(axis):
            weight = scale * factor[axis, earlier]
            for point in range(size):
                whitened[axis, point] -= weight * whitened[earlier, point]
        for point in range(size):
            squared_radii[point] += whitened[axis, point] ** 2


@vectorised
def _pair_products(whitened: np.ndarray, products: np.ndarray) -> None:
    """Fill (10, m) with the upper triangle of each column's outer product, √2 off the diagonal."""
    term = 0
    for first in range(4):
        for second in range(first, 4):
            weight = 1.0 if first == second else np.sqrt(2.0)
            for point in range(whitened.shape[1]):
                products[term, point] = weight * whitened[first, point] * whitened[second, point]
            term += 1


@vectorised
def _cholesky(matrix: np.ndarray, factor: np.ndarray) -> None:
    """Fill the lower triangle of ``factor``, which may be ``matrix`` itself."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for earlier in range(column):
                rest -= factor[row, earlier] * factor[column, earlier]
            factor[row, column] = np.sqrt(rest) if row == column else rest / factor[column, column]


@vectorised
def _solve_in_place(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Replace ``vector`` by the solution of a positive definite system. ``matrix`` is used up."""
    _cholesky(matrix, matrix)
    count = len(vector)
    for row in range(count):
        for earlier in range(row):
            vector[row] -= matrix[row, earlier] * vector[earlier]
        vector[row] /= matrix[row, row]
    for row in range(count - 1, -1, -1):
        for later in range(row + 1, count):
            vector[row] -= matrix[later, row] * vector[later]
        vector[row] /= matrix[row, row]
