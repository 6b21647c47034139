"""Smooth, centred centrelines along chains of linked columns."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import chain_order
from gpurecon.tracing.columns import Columns
from gpurecon.tracing.curves import Curves, normals, unit
from gpurecon.tracing.foreground import sample

_PROBE_VOX = 0.8
_TIP_SHARE = 0.86
_TIP_STEPS = 5


def build_skeletons(columns: Columns, links: np.ndarray, field: np.ndarray) -> Curves:
    """One centreline for each chain of columns, with nodes a voxel apart on the field's crest.

    Each end is followed along the crest until the field falls or another centreline is reached. So
    later stages can tell from distance alone whether two centrelines meet.
    """
    entry, chain = chain_order(len(columns.centres), links)
    terminals, centres = columns.terminals.reshape(-1, 3), columns.centres[entry // 2]
    points = np.stack([terminals[entry] + centres, terminals[entry ^ 1] + centres], 1) / 2
    curves = Curves.from_runs(points.reshape(-1, 3), chain.repeat(2)).resampled()
    for _ in range(3):
        centred = _onto_crest(field, curves.points, curves.tangents())
        curves = Curves(centred, curves.curve, curves.values).smoothed()
    curves = _follow_ends(curves, field).resampled()
    curves.values[:, 0] = sample(field, curves.points)
    return curves


def _onto_crest(field: np.ndarray, points: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Move points across their tangents to the top of a parabola through the field's logarithm."""
    across = normals(tangents)
    middle = np.log(sample(field, points) + 1e-3)[:, None]
    ahead, behind = (
        np.log(sample(field, points[:, None] + side * _PROBE_VOX * across) + 1e-3)
        for side in (1, -1)
    )
    bend = np.maximum(2 * middle - ahead - behind, 0.15)
    steps = np.clip(_PROBE_VOX * (ahead - behind) / (2 * bend), -0.6, 0.6)
    return np.clip(points + (steps[:, :, None] * across).sum(1), 0, np.subtract(field.shape, 1))


def _follow_ends(curves: Curves, field: np.ndarray) -> Curves:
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
        moved = (ahead + _onto_crest(field, ahead, headings[growing])) / 2
        alive = ~met & ((ahead > -0.5) & (ahead < last)).all(1)
        alive &= sample(field, moved) >= _TIP_SHARE * level[growing]
        growing, moved = growing[alive], moved[alive]
        headings[growing] = unit(headings[growing] + 0.5 * (moved - tips[growing]))
        tips[growing] = moved
        added.append((moved, growing // 2, rows[growing] + step * (2 * (growing % 2) - 1)))
    points, curve, place = map(np.concatenate, zip(*added, strict=True))
    order = np.lexsort((place, curve))
    return Curves.from_runs(points[order], curve[order])
