"""Batched torch maths. Each kernel runs on the device of its input."""

from gpurecon.kernels.clustering import Clusters, kmeans
from gpurecon.kernels.ellipsoids import Ellipsoids, enclosing_ellipsoids
from gpurecon.kernels.mixture import Mixture, fit_mixture

__all__ = ["Clusters", "Ellipsoids", "Mixture", "enclosing_ellipsoids", "fit_mixture", "kmeans"]
