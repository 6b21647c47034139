"""The distance field: what the network predicts and the tracer reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.structures.forest import Forest

__all__ = ["render_field"]

FIELD_SIGMA_VOX = 1.7  # the field crosses 0.5 at two voxels from the centreline
FIELD_REACH_VOX = 5  # PointTree's
_PIECES_AT_ONCE = 1024  # bounds memory


def render_field(
    forest: Forest, shape: Sequence[int], *, origin: Sequence[int] = (0, 0, 0)
) -> np.ndarray:
    """The Gaussian distance field of a tracing, as in PointTree's training targets.

    Parameters
    ----------
    forest
        A tracing in voxels, or in µm with its voxel size.
    shape, origin
        The (z, y, x) box to render.

    Returns
    -------
    (z, y, x) float32: exp(-d² / 2σ²) at distance d from the nearest centreline, with σ = 1.7
    voxels, and 0 beyond 5 voxels.

    Examples
    --------
    >>> line = Forest([[4, 4, 0], [4, 4, 8]], [-1, 0])
    >>> render_field(line, (9, 9, 9))[4, 4:7, 4].round(2)
    array([1.  , 0.84, 0.5 ], dtype=float32)
    """
    if forest.units == "um":
        forest = forest.in_units("voxel")
    middles, lengths, node = forest.sample_cable(2.0)
    middles = middles - origin
    reach = FIELD_REACH_VOX + 1
    near = ((middles > -reach) & (middles < np.add(shape, reach - 1))).all(1)
    middles, lengths, node = middles[near], lengths[near], node[near]
    axes = forest.points[forest.parent[node]] - forest.points[node]
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)

    pad = 2 * reach
    padded = np.add(shape, 2 * pad)
    strides = np.array([padded[1] * padded[2], padded[2], 1])
    ball = np.argwhere(np.ones((2 * reach + 1,) * 3)) - reach
    ball = ball[(ball**2).sum(1) <= reach**2]
    if shape[0] == 1 and not middles[:, 0].any():  # a plane, with its own tracing
        ball = ball[ball[:, 0] == 0]
    offsets = ball.T.astype(np.float32)
    field = np.zeros(padded.prod(), np.float32)
    for start in range(0, len(middles), _PIECES_AT_ONCE):
        rows = slice(start, start + _PIECES_AT_ONCE)
        voxels = middles[rows].round()
        shift, axis = (voxels - middles[rows]).astype(np.float32), axes[rows].astype(np.float32)
        along = axis @ offsets + (axis * shift).sum(1, keepdims=True)
        half = lengths[rows, None].astype(np.float32) / 2
        foot = np.clip(along, -half, half)
        squared = 2 * shift @ offsets + (offsets**2).sum(0) + (shift**2).sum(1, keepdims=True)
        squared += foot * (foot - 2 * along)
        values = np.exp(squared / (-2 * FIELD_SIGMA_VOX**2)) * (squared <= FIELD_REACH_VOX**2)
        index = ((voxels.astype(np.int64) + pad) @ strides)[:, None] + ball @ strides
        np.maximum.at(field, index.ravel(), values.ravel())
    return np.minimum(field.reshape(padded)[pad:-pad, pad:-pad, pad:-pad], 1)
