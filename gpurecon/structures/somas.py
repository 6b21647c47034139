"""Cell bodies, each as a centre and the points that fill it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

SUPERVOXEL_VOX = (
    2  # the side of a supervoxel: the cube of voxels for which the network marks a soma
)


@dataclass(frozen=True)
class Somas:
    """In voxels, as z, y, x.

    Attributes
    ----------
    centres : (k, 3)
    radii : (k,)
        Of the disc with the area of the widest section in the image plane. A radius of 0 marks a
        user's point on a neurite, which has no filling: the solver roots a tree there too.
    filling : (m, 3)
        The middles of the supervoxels that lie in a soma.
    owner : (m,) int
        The soma of each.
    are_given
        Whether a soma without neurites is kept, as it is if the user named them.
    neuron : (k,) int
        The number, from 1, of the user's neuron that each belongs to; 0 for one that was found.
    are_seeds
        Whether only the user's neurons are wanted.
    """

    centres: np.ndarray
    radii: np.ndarray
    filling: np.ndarray
    owner: np.ndarray
    are_given: bool = False
    neuron: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    are_seeds: bool = False

    def __post_init__(self) -> None:
        if not len(self.neuron):
            object.__setattr__(self, "neuron", np.zeros(len(self), np.int64))

    @classmethod
    def of(cls, bodies: Sequence[np.ndarray], centres: np.ndarray | None = None) -> Somas:
        """Make somas from each one's (m, 3) filling, and the ``centres`` if the user named them."""
        areas = [np.unique(body[:, 0], return_counts=True)[1].max() for body in bodies]
        means = np.reshape([body.mean(0) for body in bodies], (-1, 3))
        return cls(
            means if centres is None else centres,
            SUPERVOXEL_VOX * np.sqrt(np.divide(areas, np.pi)),
            np.concatenate([np.zeros((0, 3)), *bodies]),
            np.repeat(np.arange(len(bodies)), [len(body) for body in bodies]).astype(np.int64),
            centres is not None,
        )

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def is_point(self) -> np.ndarray:
        """(k,) whether each is a user's point on a neurite, and has no body."""
        return self.radii == 0

    def select(self, kept: np.ndarray) -> Somas:
        """Keep the somas in a (k,) mask."""
        is_its_filling = kept[self.owner]
        owner = (kept.cumsum() - 1)[self.owner[is_its_filling]]
        return replace(
            self,
            centres=self.centres[kept],
            radii=self.radii[kept],
            filling=self.filling[is_its_filling],
            owner=owner,
            neuron=self.neuron[kept],
        )

    def followed_by(self, others: Somas) -> Somas:
        """Return these somas and then the ``others``."""
        return replace(
            self,
            centres=np.vstack([self.centres, others.centres]),
            radii=np.append(self.radii, others.radii),
            filling=np.vstack([self.filling, others.filling]),
            owner=np.append(self.owner, others.owner + len(self)),
            neuron=np.append(self.neuron, others.neuron),
        )

    def moved(self, offset: np.ndarray) -> Somas:
        return replace(self, centres=self.centres + offset, filling=self.filling + offset)

    def in_plane(self) -> Somas:
        """Put the somas of a plane at z = 0. The middle of a supervoxel lies at z = 0.5."""
        return replace(self, centres=self.centres * (0, 1, 1), filling=self.filling * (0, 1, 1))

    def nearest(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's distance from a soma's surface, and the row of the nearest `filling`.

        The distance is at most 0 inside, and infinite beyond ``reach``.
        """
        if not len(self.filling):
            return np.full(len(points), np.inf), np.zeros(len(points), np.int64)
        half = SUPERVOXEL_VOX * 3**0.5 / 2  # a supervoxel's half diagonal
        distance, rows = self._index.query(points, distance_upper_bound=reach + half)
        return distance - half, np.minimum(rows, len(self.owner) - 1)

    @cached_property
    def _index(self) -> KDTree:
        return KDTree(self.filling)
