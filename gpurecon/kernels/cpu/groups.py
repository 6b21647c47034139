"""Products of (n, 3) vectors with the 3 × 3 matrices of their (n,) groups."""

from __future__ import annotations

import numpy as np

from gpurecon.runtime.compiled import compiled


@compiled
def add_outer_products(vectors: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> None:
    """Add each vector's outer product with itself to its group's row of ``sums``."""
    for row in range(len(vectors)):
        for first in range(3):
            for second in range(3):
                sums[groups[row], first, second] += vectors[row, first] * vectors[row, second]


@compiled
def transform_by_group(
    vectors: np.ndarray, groups: np.ndarray, matrices: np.ndarray, products: np.ndarray
) -> None:
    """Fill ``products`` with each vector, multiplied by its group's matrix."""
    for row in range(len(vectors)):
        for axis in range(3):
            total = 0.0
            for other in range(3):
                total += matrices[groups[row], axis, other] * vectors[row, other]
            products[row, axis] = total
