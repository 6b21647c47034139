"""Smooth, centred centrelines along chains of linked columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree

from gpurecon.fields.sampling import (
    Voxels,
    device_of,
    last_voxel,
    onto_ridge,
    ridge_tops,
    sample,
    unit_vectors,
    values_at,
)
from gpurecon.graphs.traversal import chain_order
from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.runtime.transfers import fetch_together, send_together
from gpurecon.structures.curves import Curves, dot, norm
from gpurecon.tracing.centrelines.columns import Columns

_TIP_SHARE = 0.86  # fitted: of the field; it is 0.84 a voxel past a true end
_TIP_STEP_VOX = 0.5
_TIP_STEPS = 10  # about one column in all
_MEETING_VOX = 0.9  # a tip this near a node has reached it
_DOUBLE_VOX = 1.0  # closer centrelines lie on one ridge
_BROAD_RIDGE_VOX = 4.0  # and those up to this far apart may; the network parts no closer neurites
_PARALLEL_COSINE = 0.9  # 25°; a branch that leaves at a wider angle is no double


def build_skeletons(columns: Columns, links: np.ndarray, field: Voxels) -> Curves:
    """Draw a centreline for each chain of columns, with nodes a voxel apart on the field's ridge.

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
    # Each column gives two points: halfway to the terminal that is entered, and to the other.
    points = np.stack([terminals[entry] + centres, terminals[entry ^ 1] + centres], 1) / 2
    curves = Curves.from_runs(points.reshape(-1, 3), chain.repeat(2)).resampled()
    for _ in range(3):
        curves = replace(curves, points=onto_ridge(field, curves.points, curves.tangents()))
        curves = curves.smoothed()
    curves = _without_doubles(curves, field).resampled()
    curves = _follow_ends(curves, field).resampled()
    return curves.with_values(strength=sample(field, curves.points))


def _without_doubles(curves: Curves, field: Voxels) -> Curves:
    """Cut back each end of a chain that lies on the ridge of a longer chain, or the whole chain.

    A thick neurite has a broad ridge, which can hold two chains a few voxels apart. The field is
    then higher between them, whereas it dips between two neurites.
    """
    pairs = KDTree(curves.points).query_pairs(_BROAD_RIDGE_VOX, output_type="ndarray")
    pairs = pairs[curves.curve[pairs[:, 0]] != curves.curve[pairs[:, 1]]]
    first_points, second_points = curves.points[pairs].swapaxes(0, 1)
    first, between, second = sample(
        field, np.stack([first_points, (first_points + second_points) / 2, second_points])
    )
    has_no_dip = between > (first + second) / 2
    are_parallel = np.abs(dot(*curves.tangents()[pairs].swapaxes(0, 1))) > _PARALLEL_COSINE
    pairs = pairs[(has_no_dip & are_parallel) | (norm(first_points - second_points) <= _DOUBLE_VOX)]
    lengths = curves.lengths[curves.curve[pairs]]
    is_alone = np.ones(len(curves.curve), bool)
    is_alone[np.where(lengths[:, 0] < lengths[:, 1], pairs[:, 0], pairs[:, 1])] = False

    # Keep each chain from its first node that is alone on its ridge to its last, by counting those
    # nodes up to each row.
    alone_through = np.cumsum(is_alone)
    alone_before = alone_through - is_alone
    first_rows, last_rows = curves.ends[curves.curve].T
    is_past_first = alone_through > alone_before[first_rows]
    is_before_last = alone_before < alone_through[last_rows]
    return curves.keep(is_past_first & is_before_last)


def _follow_ends(curves: Curves, field: Voxels) -> Curves:
    """Grow all ends along the ridge at once. Polyline c has the ends 2c and 2c + 1."""
    end_nodes = curves.ends.ravel()
    tips, headings = curves.points[end_nodes], curves.headings(3).reshape(-1, 3)
    paths, is_on_ridge = _paths_along_ridge(field, tips, headings)  # (steps, ends, ...)
    has_met_cable = _has_met_cable(curves, np.concatenate([tips[None], paths[:-1]]), end_nodes)
    step, end = np.nonzero(np.logical_and.accumulate(is_on_ridge & ~has_met_cable))

    # Each point gets its polyline, and a rank that orders the points along it.
    outward = np.where(end % 2, 1, -1)
    points = np.concatenate([curves.points, paths[step, end]])
    polyline = np.concatenate([curves.curve, end // 2])
    rank = np.concatenate([np.arange(len(curves.curve)), end_nodes[end] + (step + 1) * outward])
    order = np.lexsort((rank, polyline))
    return Curves.from_runs(points[order], polyline[order])


def _paths_along_ridge(
    field: Voxels, starts: np.ndarray, first_headings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Step along the ridge from (n, 3) ``starts``, and return the (steps, n, 3) points.

    Also returns the (steps, n) mask of the steps that stay in the volume and on a high field.
    """
    tips, headings = send_together([starts, first_headings], device_of(field))
    least_field = _TIP_SHARE * values_at(field, tips)
    aims, paths = [], []
    for _ in range(_TIP_STEPS):
        aims.append(tips + _TIP_STEP_VOX * headings)
        paths.append((aims[-1] + ridge_tops(field, aims[-1], headings)) / 2)
        headings = unit_vectors(headings + 0.5 * (paths[-1] - tips))
        tips = paths[-1]
    aimed, reached = torch.stack(aims), torch.stack(paths)
    is_inside = ((aimed > -0.5) & (aimed < last_voxel(field) + 0.5)).all(2)
    is_on_ridge = is_inside & (values_at(field, reached) >= least_field)
    points, flags = fetch_together([reached, is_on_ridge.double()])
    return points, flags > 0


def _has_met_cable(curves: Curves, tips: np.ndarray, end_nodes: np.ndarray) -> np.ndarray:
    """Return which (..., ends, 3) tips lie on another centreline, or far back on their own."""
    distance, near = PointIndex(curves.points).nearest(tips, 3, _MEETING_VOX)
    near = np.minimum(near, len(curves.curve) - 1)
    return np.asarray((np.isfinite(distance) & curves.apart(near, end_nodes[:, None], 3)).any(-1))
