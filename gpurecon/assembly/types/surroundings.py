"""What lies around a node in space, whatever it is joined to.

A dendrite that broke off, or that the tracer hung from an axon, still lies among its cell's other
dendrites. Its own path from the soma then misleads, and those of its neighbours do not.
"""

from __future__ import annotations

import numpy as np

from gpurecon.kernels.cpu.point_index import PointIndex

# The model was trained with these values.
_NEIGHBOURS = 32
_FALLOFF_VOX, _FARTHEST_VOX = 30.0, 100.0
_OWN_WEIGHT = 0.05  # of the node itself, which keeps the mean steady where neighbours are few


class Surroundings:
    """The nodes of an outline, each with its (n,) ``limb`` and its (n, j) ``traits``."""

    def __init__(self, points: np.ndarray, limb: np.ndarray, traits: np.ndarray) -> None:
        self._points, self._limb, self._traits = points, limb, traits
        self._index = PointIndex(points)

    def around(self, rows: np.ndarray) -> np.ndarray:
        """Describe the nearby nodes of other limbs, weighted by nearness, as (rows, 1 + j).

        The first column is log(1 + their total weight), and the rest are their mean traits.
        """
        rows, copies = np.unique(rows, return_inverse=True)
        distance, near = self._index.nearest(self._points[rows], _NEIGHBOURS, _FARTHEST_VOX)
        near = np.where(np.isfinite(distance), near, rows[:, None])  # (rows, neighbours)
        weights = np.exp(-distance / _FALLOFF_VOX) * (self._limb[near] != self._limb[rows, None])
        total = weights.sum(1, keepdims=True)
        sums = np.einsum("rk,rkj->rj", weights.astype(np.float32), self._traits[near])
        means = (sums + _OWN_WEIGHT * self._traits[rows]) / (total + _OWN_WEIGHT)
        return np.hstack([np.log1p(total), means], dtype=np.float32)[copies]
