"""Smooth, centred centrelines along chains of linked columns."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.fields.sampling import Voxels, onto_ridge, sample
from gpurecon.graphs.traversal import chain_order
from gpurecon.structures.curves import Curves, unit
from gpurecon.tracing.centrelines.columns import Columns

_TIP_SHARE = 0.86  # fitted: of the field; it is 0.84 a voxel past a true end
_TIP_STEPS = 5  # voxels; about one column
_DOUBLE_VOX = 1.0  # closer centrelines lie on one ridge


def build_skeletons(columns: Columns, links: np.ndarray, field: Voxels) -> Curves:
    """One centreline for each chain of columns, with nodes a voxel apart on the field's ridge.

    Each end is followed along the ridge until the field falls or another centreline is reached. So
    later stages can tell from distance alone whether two centrelines meet.

    Parameters
    ----------
    columns
        From `enclose_columns`.
    links
        From `link_columns`.
    field
        The (z, y, x) distance field.

    Returns
    -------
    `Curves`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    entry, chain = chain_order(len(columns.centres), links)
    terminals, centres = columns.terminals.reshape(-1, 3), columns.centres[entry // 2]
    points = np.stack([terminals[entry] + centres, terminals[entry ^ 1] + centres], 1) / 2
    curves = Curves.from_runs(points.reshape(-1, 3), chain.repeat(2)).resampled()
    for _ in range(3):
        centred = onto_ridge(field, curves.points, curves.tangents())
        curves = Curves(centred, curves.curve, curves.values).smoothed()
    curves = _follow_ends(_without_doubles(curves).resampled(), field).resampled()
    curves.values[:, 0] = sample(field, curves.points)
    return curves


def _without_doubles(curves: Curves) -> Curves:
    """Where the end of a chain runs along a longer chain on the same ridge, cut it back."""
    pairs = KDTree(curves.points).query_pairs(_DOUBLE_VOX, output_type="ndarray")
    pairs = pairs[curves.curve[pairs[:, 0]] != curves.curve[pairs[:, 1]]]
    lengths = curves.lengths[curves.curve[pairs]]
    doubled = np.zeros(len(curves.curve), bool)
    doubled[np.where(lengths[:, 0] < lengths[:, 1], pairs[:, 0], pairs[:, 1])] = True
    own = np.cumsum(~doubled)
    first, last = curves.ends[curves.curve].T
    return curves.keep((own > own[first] - ~doubled[first]) & (own - ~doubled < own[last]))


def _follow_ends(curves: Curves, field: Voxels) -> Curves:
    rows = curves.ends.ravel()
    tips, headings = curves.points[rows], curves.headings(3).reshape(-1, 3)
    level = sample(field, tips)
    index, last = KDTree(curves.points), np.subtract(field.shape, 0.5)
    added, growing = (
        [(curves.points, curves.curve, np.arange(len(curves.curve)))],
        np.arange(len(rows)),
    )
    for step in range(1, 2 * _TIP_STEPS + 1):
        distance, near = index.query(tips[growing], 3, distance_upper_bound=0.9)
        met = (np.isfinite(distance) & (np.abs(near - rows[growing, None]) > 3)).any(1)
        near = np.minimum(near, len(curves.curve) - 1)
        met |= (np.isfinite(distance) & (curves.curve[near] != growing[:, None] // 2)).any(1)
        ahead = tips[growing] + 0.5 * headings[growing]
        moved = (ahead + onto_ridge(field, ahead, headings[growing])) / 2
        alive = ~met & ((ahead > -0.5) & (ahead < last)).all(1)
        alive &= sample(field, moved) >= _TIP_SHARE * level[growing]
        growing, moved = growing[alive], moved[alive]
        headings[growing] = unit(headings[growing] + 0.5 * (moved - tips[growing]))
        tips[growing] = moved
        added.append((moved, growing // 2, rows[growing] + step * (2 * (growing % 2) - 1)))
    points, curve, place = map(np.concatenate, zip(*added, strict=True))
    order = np.lexsort((place, curve))
    return Curves.from_runs(points[order], curve[order])
