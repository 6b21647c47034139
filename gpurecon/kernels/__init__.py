"""Batched torch maths. Each kernel runs on the device of its input."""

from gpurecon.kernels.chords import chord_lengths
from gpurecon.kernels.clustering import Clusters, kmeans
from gpurecon.kernels.ellipsoids import Ellipsoids, enclosing_ellipsoids
from gpurecon.kernels.mixture import Mixture, fit_mixture

__all__ = [
    "Clusters",
    "Ellipsoids",
    "Mixture",
    "chord_lengths",
    "enclosing_ellipsoids",
    "fit_mixture",
    "kmeans",
]
