"""The measures of each node that the solver keeps once the joins are scored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.assembly.features.nodes import BRIGHTNESS, CALIBRE, NodeFeatures
from gpurecon.structures.curves import Curves

# The columns of `CableFeatures.integrals`. Each is a measure, integrated along the cable.
LENGTH = 0  # 1, which gives the length in voxels
BRIGHTNESS_SUM = 1  # the logarithm of the contrast
BRIGHTNESS_SQUARES = 2
CALIBRE_SUM = 3  # the logarithm of the radius
VOLUME = 4  # the squared radius
VOLUME_BRIGHTNESS = 5  # that times the brightness, since thick cable shows its dye best
NEURITE_SUM = 6  # the probability of being a neurite

_FACE_VOX = 1.5  # how far ahead an end must meet a face to count as leaving the volume


@dataclass(frozen=True)
class CableFeatures:
    """Three arrays, with one row for each of n nodes.

    Attributes
    ----------
    root_probability : (n,)
        By the join model: that the node is a root, supposing that it is a loose end.
    leaves_volume : (n,) bool
        Whether it is an end that points through a face of the volume.
    integrals : (n, 7)
        Over the cable from the node before it; see this module's constants. They are 0 at the
        first node of a centreline. So the rows of any stretch add up to its integrals.
    """

    root_probability: np.ndarray
    leaves_volume: np.ndarray
    integrals: np.ndarray

    @classmethod
    def empty(cls) -> CableFeatures:
        return cls(np.zeros(0), np.zeros(0, bool), np.zeros((0, NEURITE_SUM + 1)))

    @classmethod
    def of(
        cls,
        curves: Curves,
        features: NodeFeatures,
        root_probability: np.ndarray,
        neurite_probability: np.ndarray,
    ) -> CableFeatures:
        """Measure centrelines, given the join model's two (n,) probabilities.

        ``curves`` have the nodes of ``features``, but may have been broken since.
        """
        ahead = curves.points[curves.ends] + _FACE_VOX * curves.headings(6)
        leaves_volume = np.zeros(len(curves.curve), bool)
        leaves_volume[curves.ends] = features.frame.to_faces(ahead) <= 0

        brightness, calibre = features.channels[:, [BRIGHTNESS, CALIBRE]].T
        volume = np.exp(2 * calibre)
        measures = np.column_stack(
            [
                np.ones_like(brightness),
                brightness,
                brightness**2,
                calibre,
                volume,
                volume * brightness,
                neurite_probability,
            ]
        )
        earlier, later = curves.edges.T
        integrals = np.zeros_like(measures)
        lengths = np.diff(curves.arc)[earlier]
        integrals[later] = lengths[:, None] * (measures[earlier] + measures[later]) / 2
        return cls(root_probability, leaves_volume, integrals)

    @property
    def lengths(self) -> np.ndarray:
        """(n,) the length of cable from the node before, in voxels."""
        return self.integrals[:, LENGTH]
