"""What kind of image and tissue a node lies in: dense or sparse, branched or straight, dim or not.

The same contact means a fork in a lone arbor, and a crossing in a mesh of passing axons.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from gpurecon.assembly.features.nodes import BEND, BRIGHTNESS, STRENGTH, TOUCH_VOX, NodeFeatures
from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.structures.curves import ALIGNMENT_COLUMN

_CUBE_VOX = 8  # nodes are pooled in cubes of this side
_NEAREST_CUBES = 40  # which are averaged
_REACH_VOX = 60.0  # of one such average
_WIDENING_STEPS = 4  # further averages, for the wider surroundings; each reaches that much further
_NEAR_MISS_VOX = 6
_RARE_RATE = 2e-3  # added to a rate of events for each node, before its logarithm is taken

# The model asks for a few thousand nodes at a time, and all of them share one set of statistics.
_statistics: WeakKeyDictionary[NodeFeatures, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def context_inputs(features: NodeFeatures, nodes: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Return (..., 19) inputs for ``nodes`` on neurites of the given log ``brightness``."""
    if features not in _statistics:
        _statistics[features] = _tissue_statistics(features)
    cube, of_cubes = _statistics[features]
    tissue = of_cubes[cube[nodes]]

    frame, values = features.frame, features.curves.values
    has_cues = values.shape[1] > ALIGNMENT_COLUMN and np.isfinite(values[nodes, ALIGNMENT_COLUMN])
    of_image = np.broadcast_arrays(
        tissue[..., -1] - brightness,  # how much brighter the other cable is
        (brightness - np.log(frame.noise)) if frame.noise else 0 * brightness,
        has_cues,
        frame.noise > 0,  # whether the noise is known
        np.ptp(features.channels[:, BRIGHTNESS]) > 0,  # whether the brightness is
        np.log(frame.depth),
    )
    return np.concatenate([tissue[..., :-1], np.stack(of_image, -1)], -1)


def _tissue_statistics(features: NodeFeatures) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's cube, and (cubes, 14) statistics of the cable around each cube.

    The columns are the log rates of four `_events` nearby and in the wider surroundings, two
    distances to other cable, the spread of the brightness, and the mean bend, strength and
    brightness. Rates are for each length of cable, so they hold at a volume's faces too.
    """
    measures = features.channels[:, [BEND, STRENGTH, BRIGHTNESS]]
    squared_brightness = features.channels[:, BRIGHTNESS] ** 2
    values = np.column_stack([features.positions, *_events(features), squared_brightness, measures])

    # Cubes, unlike every so many nodes, are the same however the volume is cut into regions.
    corners = ((features.curves.points + 0.5) // _CUBE_VOX).astype(np.int64)
    keys = corners @ (1 << 42, 1 << 21, 1)
    _, cube, counts = np.unique(keys, return_inverse=True, return_counts=True)
    cube_means = np.column_stack([np.bincount(cube, column) / counts for column in values.T])

    average, spacing = _averaging_matrix(cube_means[:, :3], counts)
    nearby = average @ cube_means[:, 3:]
    near_rates, mean_square, near_measures = nearby[:, :4], nearby[:, 4], nearby[:, 5:]
    wide_rates = near_rates
    for _ in range(_WIDENING_STEPS):
        wide_rates = average @ wide_rates
    log_rates = np.log(np.column_stack([near_rates, wide_rates]) + _RARE_RATE)
    spread = np.sqrt(np.maximum(mean_square - near_measures[:, -1] ** 2, 0))
    return cube, np.column_stack([log_rates, spacing, spread, near_measures])


def _events(features: NodeFeatures) -> list[np.ndarray]:
    """Return four (n,) masks: forks, free tips, crossings and near misses."""
    curves, clearance = features.curves, features.clearance
    is_tip = (curves.to_ends == 0) & (features.frame.to_faces(curves.points) > TOUCH_VOX)
    both_go_on = np.minimum(curves.to_ends, curves.to_ends[features.neighbour]) > 6
    touches = clearance <= TOUCH_VOX
    nearly_touches = (clearance > TOUCH_VOX) & (clearance < _NEAR_MISS_VOX)
    return [is_tip & touches, is_tip & ~touches, both_go_on & touches, both_go_on & nearly_touches]


def _averaging_matrix(centres: np.ndarray, counts: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """Return the (k, k) matrix that averages each cube's nearest, by their ``counts`` of nodes.

    Also returns (k, 2) log distances: to the nearer and to the farther of those cubes.
    """
    distance, near = PointIndex(centres).nearest(centres, _NEAREST_CUBES, _REACH_VOX)
    distance, near = distance.clip(max=_REACH_VOX), near.clip(max=len(centres) - 1)
    closeness = 1 - np.square(np.square(distance / distance[:, -1:]))  # 0 for the farthest
    weights = counts[near] * closeness
    shares = weights / weights.sum(1, keepdims=True)
    row_starts = np.arange(0, near.size + 1, _NEAREST_CUBES)
    matrix = csr_array((shares.ravel(), near.ravel(), row_starts), (len(centres),) * 2)
    spacing = np.column_stack([distance[:, 3:12].mean(1), distance[:, 16:].mean(1)])
    return matrix, np.log1p(spacing)
