"""Rendering a tracing as a distance field: what the network predicts and the tracer reads.

Despite its name, the field is 1 on a centreline and falls to 0 with the distance from it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.structures.forest import Forest, require_forest

__all__ = ["render_field"]

FIELD_SIGMA_VOX = 1.7  # the field crosses 0.5 at two voxels from the centreline
FIELD_REACH_VOX = 5  # the field is 0 beyond this distance, as in PointTree
_SEGMENT_VOX = 2.0  # edges are cut into segments of at most this length
_SEGMENTS_PER_CHUNK = 1024  # bounds memory


def render_field(
    forest: Forest, shape: Sequence[int], *, origin: Sequence[int] = (0, 0, 0)
) -> np.ndarray:
    """Render the Gaussian distance field of a tracing, as in PointTree's training targets.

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
    require_forest(forest)
    if forest.units == "um":
        forest = forest.in_units("voxel")
    # Cut the edges into short segments, and keep those that can reach the box.
    midpoints, lengths, nodes = forest.sample_cable(_SEGMENT_VOX)
    midpoints = midpoints - origin
    reach = FIELD_REACH_VOX + 1  # from a midpoint, so half a segment more
    is_near = ((midpoints > -reach) & (midpoints < np.add(shape, reach - 1))).all(1)
    midpoints, lengths, nodes = midpoints[is_near], lengths[is_near], nodes[is_near]
    directions = forest.points[forest.parent[nodes]] - forest.points[nodes]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    # Each segment writes a ball of voxels into a flat array, padded so that every ball fits.
    pad = 2 * reach
    padded_shape = np.add(shape, 2 * pad)
    strides = np.array([padded_shape[1] * padded_shape[2], padded_shape[2], 1])
    ball = np.argwhere(np.ones((2 * reach + 1,) * 3)) - reach  # (k, 3) offsets
    ball = ball[(ball**2).sum(1) <= reach**2]
    if shape[0] == 1 and not midpoints[:, 0].any():  # for a tracing within a plane, a disc will do
        ball = ball[ball[:, 0] == 0]
    offsets = ball.T.astype(np.float32)
    field = np.zeros(padded_shape.prod(), np.float32)
    for start in range(0, len(midpoints), _SEGMENTS_PER_CHUNK):
        chunk = slice(start, start + _SEGMENTS_PER_CHUNK)
        centres = midpoints[chunk].round()
        shifts = centres - midpoints[chunk]
        squared = _squared_distances(shifts, directions[chunk], lengths[chunk], offsets)
        values = np.exp(squared / (-2 * FIELD_SIGMA_VOX**2)) * (squared <= FIELD_REACH_VOX**2)
        index = ((centres.astype(np.int64) + pad) @ strides)[:, None] + ball @ strides
        np.maximum.at(field, index.ravel(), values.ravel())
    return np.minimum(field.reshape(padded_shape)[pad:-pad, pad:-pad, pad:-pad], 1)


def _squared_distances(
    shifts: np.ndarray, directions: np.ndarray, lengths: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Return the (m, k) squared distances from each of m segments to k voxels around it.

    Seen from a segment's midpoint, its voxels are at v = shift + offset, for (m, 3) ``shifts`` and
    (3, k) ``offsets``. The segments have (m, 3) unit ``directions`` and (m,) ``lengths``.
    """
    shifts = shifts.astype(np.float32)
    directions = directions.astype(np.float32)
    half_lengths = lengths[:, None].astype(np.float32) / 2
    along = directions @ offsets + (directions * shifts).sum(1, keepdims=True)  # v · direction
    nearest = np.clip(along, -half_lengths, half_lengths)  # the closest point of the segment
    # |v - nearest × direction|² = |v|² + nearest × (nearest - 2 along)
    squared = 2 * shifts @ offsets + (offsets**2).sum(0) + (shifts**2).sum(1, keepdims=True)
    squared += nearest * (nearest - 2 * along)
    return np.asarray(squared)
