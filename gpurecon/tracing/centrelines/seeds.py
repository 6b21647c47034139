"""The points from which the columns grow: one every few voxels along each ridge of the field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.fields.sampling import Voxels, device_of, ridge_directions, ridge_tops
from gpurecon.runtime.compiled import compiled
from gpurecon.runtime.transfers import fetch_together, send
from gpurecon.tracing.centrelines.foreground import Foreground
from gpurecon.tracing.settings import TraceSettings

_RIDGE_HEIGHT = 0.93  # the field at 0.65 voxels from a centreline
_CUBE_KEY_FACTORS = (1 << 42, 1 << 21, 1)  # pack the index of a cube into one rising number


@dataclass(frozen=True)
class Seeds:
    """Where the columns start: (k, 3) ``points`` and the (k, 3) unit ``directions`` there."""

    points: np.ndarray
    directions: np.ndarray


def choose_seeds(
    foreground: Foreground, field: Voxels, settings: TraceSettings | None = None
) -> Seeds:
    """Take centreline points from the median density outward, each excluding those around it.

    The densest points lie in crossings and the sparsest at tips, so both come last. What a seed
    excludes is long along its neurite and narrow across, which leaves a neighbour its own seeds.

    Parameters
    ----------
    foreground
        From `find_foreground`.
    field
        The (z, y, x) distance field.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Seeds`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings = settings or TraceSettings()
    is_on_ridge = foreground.height >= _RIDGE_HEIGHT
    voxels = send(foreground.points[is_on_ridge], device_of(field))
    tops, tangents = voxels.double(), ridge_directions(field, voxels)
    for _ in range(2):  # or a broad ridge would get seeds on both of its sides
        tops = ridge_tops(field, tops, tangents)
    points, directions = map(np.ascontiguousarray, fetch_together([tops, tangents]))

    by_density = foreground.density[is_on_ridge].argsort(kind="stable")
    from_median = np.abs(np.arange(len(points)) - len(points) / 2)
    order = by_density[from_median.argsort(kind="stable")]

    # The points are sorted into cubes, so that a seed has to look only at the 27 around it.
    length, width = float(settings.column_length_vox), float(settings.column_width_vox)
    cubes = (1 + points / max(length, width)).astype(np.int64) @ _CUBE_KEY_FACTORS
    by_cube = cubes.argsort()
    is_seed = _take_in_turn(
        order, points, directions, length, width, cubes, by_cube, cubes[by_cube]
    )
    return Seeds(points[is_seed], directions[is_seed])


@compiled
def _take_in_turn(
    order: np.ndarray,
    points: np.ndarray,
    directions: np.ndarray,
    length: float,
    width: float,
    cubes: np.ndarray,
    by_cube: np.ndarray,
    sorted_cubes: np.ndarray,
) -> np.ndarray:
    """Return the mask of the points that no seed before them in ``order`` excludes.

    A seed excludes the points within a column's ``length`` of it and its ``width`` of its axis.
    """
    plane_step, row_step, _ = _CUBE_KEY_FACTORS
    is_seed, is_excluded = np.zeros(len(points), np.bool_), np.zeros(len(points), np.bool_)
    for seed in order:
        if is_excluded[seed]:
            continue
        is_seed[seed] = True
        for run in range(9):  # of three cubes along x, whose points are consecutive in `by_cube`
            middle = cubes[seed] + (run // 3 - 1) * plane_step + (run % 3 - 1) * row_step
            rank = _count_below(sorted_cubes, middle - 1)
            while rank < len(points) and sorted_cubes[rank] <= middle + 1:
                other = by_cube[rank]
                squared_distance, along = 0.0, 0.0
                for axis in range(3):
                    offset = points[other, axis] - points[seed, axis]
                    squared_distance += offset**2
                    along += offset * directions[seed, axis]
                is_near_axis = squared_distance - width**2 <= along**2  # by Pythagoras
                if is_near_axis and squared_distance <= max(length, width) ** 2:
                    is_excluded[other] = True
                rank += 1
    return is_seed


@compiled
def _count_below(rising: np.ndarray, value: int) -> int:
    """Do what `numpy.searchsorted` does, which takes seconds to compile."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low
