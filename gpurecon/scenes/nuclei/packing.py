"""Where the cells of a tissue lie: scattered, in clumps, or packed in layers."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.scenes.draws import directions

_PUSHES = 12  # rounds, after which few balls still overlap
_LEAST_SHARE = 0.72  # of the summed radii: closer than this, two nuclei would be one


def pack_balls(
    radii: np.ndarray,
    extent: np.ndarray,
    rng: np.random.Generator,
    *,
    clumping: float = 0.0,
    closeness: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, 3) centres for balls in a box of ``extent``, and which of the balls have room.

    A share ``clumping`` lies against another ball. Neighbours are ``closeness`` times their summed
    radii apart, or more.
    """
    centres = rng.random((len(radii), 3)) * extent
    for row in np.flatnonzero(rng.random(len(radii)) < clumping)[1:]:
        other = rng.integers(row)
        centres[row] = centres[other] + directions(rng) * (radii[row] + radii[other]) * closeness
    has_room = np.ones(len(radii), bool)
    for _ in range(_PUSHES if len(radii) > 1 else 0):
        first, second = KDTree(centres).query_pairs(2 * radii.max(), output_type="ndarray").T
        apart = centres[second] - centres[first]
        distance, touching = np.linalg.norm(apart, axis=1), radii[first] + radii[second]
        overlap = (closeness * touching / distance - 1).clip(0)  # as a share of the distance
        push = apart * (0.45 * overlap)[:, None]  # each ball moves nearly half of the way
        has_room[:] = True
        has_room[second[distance < _LEAST_SHARE * touching]] = False
        np.add.at(centres, second, push)
        np.add.at(centres, first, -push)
    return centres, has_room
