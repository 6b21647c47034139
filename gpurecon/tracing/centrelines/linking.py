"""Linking columns end to end by the 0–1 assignment model (PointTree, eq. 46–51)."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.fields.sampling import Voxels, sample
from gpurecon.graphs.assignment import pair_off
from gpurecon.structures.curves import dot, norm, unit
from gpurecon.tracing.centrelines.columns import Columns
from gpurecon.tracing.settings import TraceSettings

_REACH_VOX = 4.0  # under one column, so that none is skipped
_DEEPEST_DIP = 0.8  # fitted: of the field between two columns of one neurite


def link_columns(
    columns: Columns, field: Voxels, settings: TraceSettings | None = None
) -> np.ndarray:
    """(m, 2) pairs of linked terminals; terminal t is end ``t % 2`` of column ``t // 2``.

    Only terminals with no valley in the field between their columns are candidates, which keeps
    neurites that run side by side apart.

    Parameters
    ----------
    columns
        From `enclose_columns`.
    field
        The (z, y, x) distance field.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    An array of pairs.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings = settings or TraceSettings()
    terminals = columns.terminals.reshape(-1, 3)
    pairs = KDTree(terminals).query_pairs(_REACH_VOX, output_type="ndarray")
    pairs = pairs[pairs[:, 0] // 2 != pairs[:, 1] // 2]
    tips, centres = terminals[pairs], columns.centres[pairs // 2]
    outward, across = unit(tips - centres), unit(tips[:, ::-1] - centres)
    straightness = dot(outward, across).sum(1) - dot(outward[:, 0], outward[:, 1])  # eq. 48
    distance = norm(tips[:, 0] - tips[:, 1]) + 0.5  # so that direction counts for touching ends
    costs = distance / (0.5 * (straightness / 3 + 1.001)) ** 4  # eq. 47

    near = (tips + centres) / 2
    along = np.linspace(0, 1, 7)[:, None]
    values = sample(field, near[:, :1] * (1 - along) + near[:, 1:] * along)
    costs[values.min(1) < _DEEPEST_DIP * values[:, [0, -1]].min(1)] = np.inf
    return pairs[pair_off(pairs, costs, settings.no_link_cost)]
