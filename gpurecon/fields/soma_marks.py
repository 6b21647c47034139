"""Marking the supervoxels of one block that look like soma. `somas` makes somas of the marks.

Marks are (m, 3) indices in the grid of supervoxels.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gpurecon.fields.maps import Maps
from gpurecon.fields.plan import FieldPlan
from gpurecon.fields.sampling import Voxels
from gpurecon.fields.somas import ball_filling
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels
from gpurecon.imaging.binning import binned
from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.runtime.devices import host_array
from gpurecon.structures.curves import Curves, dot, unit
from gpurecon.structures.somas import SUPERVOXEL_VOX

_SURE_LOGIT = 1.7  # a probability of 0.85; fitted, as swollen trunks and specks reach about 1.5
_DOUBTFUL_LOGIT = -0.7
_STAR_ARMS = 6  # three neurites hardly ever cross in one point
_STAR_SHELL_VOX = (5.0, 13.0)  # in which the arms are counted
_STAR_COSINE = 0.96  # of an arm that aims at the centre
_PASSING_WEIGHT = 0.5  # against a star: in a knot of neurites, some aim anywhere by chance


def soma_marks(curves: Curves, maps: Maps, pixels: np.ndarray, plan: FieldPlan) -> np.ndarray:
    """Mark somas by the network's map, or without one by the best means that the input allows."""
    if maps.soma is not None:
        return network_marks(maps.soma)
    if plan.method == "field":
        return _star_marks(curves, is_plane=len(pixels) == 1)
    if plan.method == "mask":
        return _thick_marks(pixels > 0, 0.5)  # a resampled mask counts wherever it has any share
    return _thick_marks(pixels, plan.levels.background + plan.levels.signal / 2)


def network_marks(logits: Voxels) -> np.ndarray:
    """Threshold the network's soma map with hysteresis: a body counts if any part of it is sure.

    In a stack the lower threshold is under even odds, as a saturated or flat body is doubtful over
    much of its extent.
    """
    if logits.max() <= _SURE_LOGIT:
        return np.zeros((0, 3), np.int64)
    logits = host_array(logits)
    bodies = ndimage.label(logits > (_DOUBTFUL_LOGIT if len(logits) > 1 else 0))[0]
    return np.argwhere(np.isin(bodies, np.unique(bodies[logits > _SURE_LOGIT])))


def _thick_marks(pixels: np.ndarray, level: float) -> np.ndarray:
    """Mark where the image is above ``level`` over 3 × 3 supervoxels in the plane."""
    is_bright = np.asarray(binned(pixels, (SUPERVOXEL_VOX,) * 3)) > level
    if is_bright.any():
        is_bright = ndimage.minimum_filter(is_bright, (1, 3, 3))
    return np.argwhere(is_bright)


def _star_marks(curves: Curves, is_plane: bool) -> np.ndarray:
    """Mark a ball around each point from which many centrelines run straight out.

    That is all that a bare field shows of a soma.
    """
    if is_plane or not len(curves):  # in a plane, crossings pile up by chance
        return np.zeros((0, 3), np.int64)
    inner, outer = _STAR_SHELL_VOX
    points = curves.points
    to_many_nodes = PointIndex(points).nearest(points, 4 * _STAR_ARMS, inner)[0][:, -1]
    candidates = points[to_many_nodes < inner]

    # An arm through the shell has one node for each voxel of the shell's thickness.
    pairs = KDTree(candidates).sparse_distance_matrix(KDTree(points), outer, output_type="ndarray")
    pairs = pairs[pairs["v"] > inner]
    candidate, node = pairs["i"], pairs["j"]
    outward = unit(points[node] - candidates[candidate])
    aims_at_centre = np.abs(dot(outward, curves.tangents()[node])) > _STAR_COSINE
    arms = np.bincount(candidate, aims_at_centre, len(candidates)) / (outer - inner)
    passing = np.bincount(candidate, ~aims_at_centre, len(candidates)) / (outer - inner)
    is_star = arms - _PASSING_WEIGHT * passing > _STAR_ARMS - 0.5

    candidates, arms = candidates[is_star], arms[is_star]
    close = KDTree(candidates).query_pairs(inner, output_type="ndarray")
    centres = candidates[best_rows(component_labels(len(candidates), close), -arms)]
    voxels = (centres[:, None] + 0.5 + ball_filling(inner)).reshape(-1, 3)
    return np.unique(voxels // SUPERVOXEL_VOX, axis=0).astype(int)
