"""How thick a neurite is at each node."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from gpurecon.fields.sampling import Voxels, sample
from gpurecon.structures.curves import Curves, normals

_STEP_VOX = 0.75  # between samples of a profile
_STEPS = 16  # so radii reach 11 voxels
_GROUND_QUANTILE = 0.2  # of a profile, which is averaged with four others against noise
_NODES_AT_ONCE = 1 << 14  # bounds memory
_THINNEST_VOX = 0.5  # nothing thinner can be seen


def measure_radii(curves: Curves, image: Voxels, signal: float = 0.0) -> Curves:
    """The same centrelines, with half the width at half height of ``image`` as their radii.

    The width is taken in the image plane, where a microscope blurs least. Given the ``signal`` of
    the image's brightest structures, the height is kept too, as a share of it.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    image
        A (z, y, x) array.
    signal
        In its grey values; with 0, every contrast is 1.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    across, rows = normals(curves.tangents())[:, 0], np.arange(len(curves.curve))
    steps = np.outer([-1, 1], _STEP_VOX * np.arange(_STEPS)).reshape(-1, 1, 1)
    parts = (slice(start, start + _NODES_AT_ONCE) for start in rows[::_NODES_AT_ONCE])
    profiles = np.vstack([sample(image, curves.points[at] + steps * across[at]).T for at in parts])
    profiles[~np.isfinite(profiles)] = 0
    nearby = curves.shifted(rows[:, None], np.arange(-2, 3))
    starts, share = np.arange(0, nearby.size + 1, nearby.shape[1]), 1 / nearby.shape[1]
    profiles = csr_array((np.full(nearby.size, share), nearby.ravel(), starts)) @ profiles
    rank, rest = divmod(_GROUND_QUANTILE * (2 * _STEPS - 1), 1)
    height = profiles[:, 0] - np.sort(profiles)[:, int(rank) : int(rank) + 2] @ (1 - rest, rest)
    profiles = profiles.reshape(-1, 2, _STEPS)
    above = profiles - profiles[:, :1, :1] + height[:, None, None] / 2
    outer = np.where((above < 0).any(2), (above < 0).argmax(2), _STEPS - 1).clip(1)[:, :, None]
    last, first = (np.take_along_axis(above, outer - back, 2) for back in (1, 0))
    reach = _STEP_VOX * (outer - 1 + np.clip(last / np.maximum(last - first, 1e-12), 0, 1))
    # One side may run into a neighbour or along a branch, so the narrower side has the say.
    radii = np.minimum(reach.mean(1), 1.3 * reach.min(1))[:, 0]
    radii = np.maximum(np.median(radii[nearby], axis=1), _THINNEST_VOX)
    contrast = height / signal if signal else np.ones(len(rows))
    return Curves(curves.points, curves.curve, np.column_stack([curves.strength, radii, contrast]))
