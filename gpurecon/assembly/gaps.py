"""Bridging the gaps that faint stretches leave in a neurite."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.ends import Ends
from gpurecon.assembly.frame import Frame, stretched
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import find_stems
from gpurecon.graphs.assignment import pair_off
from gpurecon.structures.curves import Curves, norm

_NO_BRIDGE_COST = 6.7
_COST_A_VOXEL = 0.2
_STRENGTH_COST = 2.0
_TOUCHING_COST = 2.0
_CURL_NODES = 3


def bridge_gaps(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Curves:
    """Join ends that point at one another across at most ``gap_vox``.

    An end where the field fades out is likelier to go on than one where it stops at full strength.
    Two that both lie on other centrelines are more likely branches, and one that leaves the volume
    of ``shape``, or touches a soma, is left alone.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    shape
        The volume's (z, y, x) shape, or a `Frame`.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Curves`.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    ends, inner = Ends.of(curves), Ends.of(curves, _CURL_NODES, frame.depth)
    is_settled = ends.leaving(frame.shape) | find_stems(curves, frame, settings).touches
    places = stretched(ends.points, frame.depth)
    pairs = KDTree(places).query_pairs(settings.gap_vox, output_type="ndarray")
    pairs = pairs[(pairs[:, 0] // 2 != pairs[:, 1] // 2) & ~is_settled[pairs].any(1)]
    gap = norm(places[pairs[:, 0]] - places[pairs[:, 1]])
    rows = curves.ends.ravel()
    costs = inner.bending(pairs) + _COST_A_VOXEL * gap
    costs += _TOUCHING_COST * (nearest_other(curves, rows, 2.0) >= 0)[pairs].all(1)
    costs += _STRENGTH_COST * (np.minimum(curves.strength[rows], 0.9)[pairs].mean(1) - 0.3).clip(0)
    links = pairs[pair_off(pairs, costs, _NO_BRIDGE_COST)]
    return curves.linked(links).resampled()


def nearest_other(curves: Curves, rows: np.ndarray, reach: float) -> np.ndarray:
    """For each of ``rows``, the nearest node within reach that is not its own neighbour, or -1."""
    distance, near = KDTree(curves.points).query(
        curves.points[rows], int(2 * reach) + 4, distance_upper_bound=reach
    )
    near = np.minimum(near, len(curves.curve) - 1)
    other = np.isfinite(distance) & curves.apart(rows[:, None], near, 2 * reach + 1)
    return np.where(other.any(1), near[np.arange(len(rows)), other.argmax(1)], -1)
