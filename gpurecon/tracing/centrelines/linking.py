"""Linking columns end to end by the 0–1 assignment model (PointTree, eq. 46–51)."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.costs.paper import link_cost
from gpurecon.fields.sampling import Voxels, sample
from gpurecon.graphs.assignment import pair_off
from gpurecon.tracing.centrelines.columns import Columns
from gpurecon.tracing.settings import TraceSettings

_REACH_VOX = 4.0  # under one column, so that none is skipped
_DEEPEST_DIP = 0.8  # fitted: of the field between two columns of one neurite


def link_columns(
    columns: Columns, field: Voxels, settings: TraceSettings | None = None
) -> np.ndarray:
    """Return the (m, 2) pairs of terminals that are linked. Column c has terminals 2c and 2c + 1.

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
    costs = link_cost(tips, centres)  # eq. 47

    # Sample the field on the line between the two columns, from halfway along each one's end.
    halfway = (tips + centres) / 2
    fractions = np.linspace(0, 1, 7)[:, None]
    profile = sample(field, halfway[:, :1] * (1 - fractions) + halfway[:, 1:] * fractions)
    has_valley = profile.min(1) < _DEEPEST_DIP * profile[:, [0, -1]].min(1)
    costs[has_valley] = np.inf
    return pairs[pair_off(pairs, costs, settings.no_link_cost)]
