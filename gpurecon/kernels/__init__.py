"""Batched numerical routines in torch. Each kernel runs on the device of its input.

In go points, meshes or image tiles, and out come tensors or small records of tensors. Nothing here
reads files. Work is done in chunks, to bound memory. To *synchronise* is to make the host wait for
a value from the GPU; the iterative kernels try to do so only once an iteration.

Read the helpers first: ``inputs`` (checking arguments), ``matrices`` (small symmetric matrices),
``groups`` (groups of unequal size), ``selection`` and ``neighbours`` (nearest neighbours). The rest
can then be read in any order:

- ``clustering``: `kmeans`.
- ``mixture``: `fit_mixture`, a Gaussian mixture by expectation maximisation.
- ``ellipsoids``: `enclosing_ellipsoids`, of minimum volume.
- ``chords``: `chord_lengths`, by casting rays through a mesh.
- ``filters``: blurs, derivatives and ridge detection in volumes.
- ``directional``: shearlets and other oriented filters in planes.
- ``noise``: whether a tile holds nothing but smooth noise.
"""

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
