"""The E-step of the Gaussian mixture, on the packed rows that `kernels.mixture` describes.

``terms`` is (rows, terms, width), ``factors`` is (components, terms), and ``candidates`` is
(rows, neighbours). A spare slot has a weight of 0.
"""

from __future__ import annotations

import numpy as np

from gpurecon.runtime.compiled import vectorised

LOWEST_LOG = -80.0  # keeps exp away from subnormal numbers, which are very slow
_SQUARINGS, _SERIES_TERMS = 9, 10  # give the exponential to 12 digits over that range


@vectorised
def row_moments(
    start: int,
    stop: int,
    terms: np.ndarray,
    candidates: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill some rows of (rows, neighbours, terms) ``sums``: the terms, summed by responsibility."""
    neighbours, (_, term_count, width) = candidates.shape[1], terms.shape
    shares, highest, scale = np.empty((neighbours, width)), np.empty(width), np.empty(width)
    for row in range(start, stop):
        _log_densities(terms[row], candidates[row], factors, shares)
        for slot in range(width):
            highest[slot], scale[slot] = -np.inf, 0
        for neighbour in range(neighbours):
            for slot in range(width):
                log_density = shares[neighbour, slot]
                highest[slot] = log_density if log_density > highest[slot] else highest[slot]
        for neighbour in range(neighbours):
            for slot in range(width):
                shares[neighbour, slot] = _exp_of_negative(shares[neighbour, slot] - highest[slot])
                scale[slot] += shares[neighbour, slot]
        for slot in range(width):
            scale[slot] = weights[row, slot] / scale[slot]
        for neighbour in range(neighbours):
            for slot in range(width):
                shares[neighbour, slot] *= scale[slot]
            for term in range(term_count):
                total = 0.0
                for slot in range(width):
                    total += shares[neighbour, slot] * terms[row, term, slot]
                sums[row, neighbour, term] = total


@vectorised
def _log_densities(
    terms: np.ndarray, candidates: np.ndarray, factors: np.ndarray, log_densities: np.ndarray
) -> None:
    """Fill the (neighbours, width) ``log_densities`` of one row."""
    term_count, width = terms.shape
    for neighbour in range(len(candidates)):
        for slot in range(width):
            log_densities[neighbour, slot] = 0
        for term in range(term_count):
            factor = factors[candidates[neighbour], term]
            for slot in range(width):
                log_densities[neighbour, slot] += factor * terms[term, slot]


@vectorised
def _exp_of_negative(value: float) -> float:
    """Return exp(value), as a power of a short series. The library's exp is not vectorised."""
    small = (value if value > LOWEST_LOG else LOWEST_LOG) / (1 << _SQUARINGS)
    result = 1.0
    for term in range(_SERIES_TERMS):  # Horner's rule
        result = 1 + result * small * (1 / (_SERIES_TERMS - term))
    for _ in range(_SQUARINGS):
        result *= result
    return result
