"""From a distance field to the points that the columns are fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.errors import InputError
from gpurecon.fields.sampling import neighbourhoods
from gpurecon.tracing.settings import TraceSettings

_POINTS_AT_ONCE = 1 << 15  # bounds memory
_SLAB_VOXELS = 1 << 22  # bounds memory
_MOST_FOREGROUND = 0.5  # no separate neurites fill more
_SMALL_VOLUME = 32**3  # which one neurite may fill


@dataclass(frozen=True)
class Foreground:
    """The voxels near centrelines, in raster order.

    Attributes
    ----------
    points : (n, 3) int
        As z, y, x.
    height : (n,)
        The field over its highest neighbouring value: near 1 on a centreline, bright or faint.
    density : (n,)
        The mean field around each point.
    """

    points: np.ndarray
    height: np.ndarray
    density: np.ndarray


def find_foreground(field: np.ndarray, settings: TraceSettings | None = None) -> Foreground:
    """The voxels of a (z, y, x) field above ``threshold``, thinned to each neurite's core.

    Parameters
    ----------
    field
        The (z, y, x) distance field.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Foreground`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings = settings or TraceSettings()
    flat = field.reshape(-1)
    starts = range(0, flat.size, _SLAB_VOXELS)
    above, found = [], 0
    for start in starts:
        above.append(
            start + np.flatnonzero(flat[start : start + _SLAB_VOXELS] > settings.threshold)
        )
        found += len(above[-1])
        if found > max(_MOST_FOREGROUND * flat.size, _SMALL_VOLUME):
            raise InputError(
                f"over {_MOST_FOREGROUND:.0%} of the volume is foreground, so it shows no separate "
                "neurites; check that neurites are bright on dark, or raise threshold"
            )
    index = np.concatenate(above)
    parts = []
    for rows in np.array_split(index, len(index) // _POINTS_AT_ONCE + 1):
        points = np.column_stack(np.unravel_index(rows, field.shape))
        around = neighbourhoods(field, points)
        height = flat[rows] / around.max(0)
        core = height >= settings.core_share
        parts.append((points[core], height[core], around.mean(0)[core]))
    return Foreground(*map(np.concatenate, zip(*parts, strict=True)))
