"""Measurements along centrelines, from which the join model's inputs are taken."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from gpurecon.assembly.frame import Frame, stretched
from gpurecon.kernels.neighbours import nearest_in
from gpurecon.structures.curves import Curves, norm, unit

STRENGTH, CALIBRE, BRIGHTNESS, FORK, ALIGNMENT, CROWDING, BEND, BEADING = range(8)
WINDOWS = np.array([(0, 2), (2, 6), (6, 14), (14, 35), (35, 120)])  # nodes along an arm
TOUCH_VOX = 2.5  # an end this near another centreline has run into it
_FARTHEST_VOX = 12.0  # a neighbour matters up to the radius of the thickest trunks
_CONTEXT_CELL_VOX, _CONTEXT_CELLS, _CONTEXT_HOPS = 8, 40, 4  # by which surroundings are described
_RARE = 2e-3  # of an event, for each node
_CONTEXT_VOX = 60.0  # bounds how far a decision can depend on other places


class Survey:
    """Centrelines in their frame.

    Attributes
    ----------
    places, tangents : (n, 3)
        In true proportions.
    sparse_nodes
        An index of every third node, in voxels.
    neighbour, clearance : (n,)
        The nearest node that is not of the same stretch, and its distance in voxels.
    channels : (n, 8)
        By the constants of this module. Calibre and brightness are logarithms.
    """

    def __init__(self, curves: Curves, frame: Frame) -> None:
        self.curves, self.frame = curves, frame
        self.places = stretched(curves.points, frame.depth)
        self.tangents = unit(stretched(curves.tangents(3), frame.depth))
        self.sparse_nodes = KDTree(curves.points[::3])
        self.neighbour, self.clearance = _nearest_others(curves, self.sparse_nodes)
        self._dark = frame.noise / 2 or max(float(np.median(curves.contrast)) / 20, 1e-6)
        self._upright_gain = _upright_gain(curves, self._dark)
        rows, own = np.arange(len(curves.curve)), self.own_channels(curves)
        before, after = curves.shifted(rows, -2), curves.shifted(rows, 2)
        bend = norm(self.tangents[after] - self.tangents[before])
        beading = np.abs(own[after, BRIGHTNESS] - own[before, BRIGHTNESS])
        self.channels = np.column_stack([own, np.exp(-(self.clearance**2) / 12), bend, beading])
        self._sums = np.vstack([np.zeros(self.channels.shape[1]), self.channels.cumsum(0)])

    def own_channels(self, curves: Curves) -> np.ndarray:
        """(n, 5) the channels that need no other node."""
        brightness = np.log(curves.contrast.clip(0) + self._dark)
        brightness -= self._upright_gain * curves.tangents(3)[:, 0] ** 2
        calibre = np.log(curves.radius.clip(0.2))
        return np.nan_to_num(np.column_stack([curves.strength, calibre, brightness, curves.cues]))

    def room(self, rows: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """How many nodes follow each row, going up the rows (a way of 1) or down (-1)."""
        return np.abs(self.curves.ends[self.curves.curve[rows], (ways + 1) // 2] - rows)

    def windows(
        self, rows: np.ndarray, ways: np.ndarray, spans: np.ndarray = WINDOWS
    ) -> np.ndarray:
        """(..., windows, channels) means along arms. On a short arm, the windows move inward."""
        far = np.minimum(spans[:, 1], self.room(rows, ways)[..., None])
        near = np.clip(far - np.diff(spans)[:, 0], 0, spans[:, 0])
        one, other = (rows[..., None] + ways[..., None] * step for step in (near, far))
        low, high = np.minimum(one, other), np.maximum(one, other) + 1
        means = (self._sums.take(high, 0) - self._sums.take(low, 0)).astype(np.float32)
        return means / (high - low).astype(np.float32)[..., None]

    def headings(self, rows: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """Unit vectors in voxels, out of the arms that begin at ``rows``."""
        points = self.curves.points
        return unit(points[rows] - points[self.curves.shifted(rows, 6 * ways)])

    def setting(self, rows: np.ndarray, brightness: np.ndarray) -> np.ndarray:
        """(..., 17) what kind of image and tissue this is, for a neurite of ``brightness``."""
        cell, mixture = self._surroundings
        around, frame = mixture[cell[rows]], self.frame
        has_brightness = np.ptp(self.channels[:, BRIGHTNESS]) > 0
        own = [
            around[..., -1] - brightness,
            (brightness - np.log(frame.noise)) if frame.noise else 0 * brightness,
            np.isfinite(self.curves.values[rows, -1]) & (self.curves.values.shape[1] > 3),
            *np.broadcast_arrays(frame.noise > 0, has_brightness, np.log(frame.depth), rows)[:-1],
        ]
        return np.concatenate([around[..., :-1], np.stack(own, -1)], -1)

    @cached_property
    def cloud(self) -> tuple[KDTree, np.ndarray, np.ndarray]:
        """All nodes and trails: their index in voxels, their own channels and their tangents."""
        every = Curves.join([self.curves, self.frame.trails])
        return KDTree(every.points), self.own_channels(every), every.tangents()

    @cached_property
    def _surroundings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's cell; for each, how often cable near and far forks, ends and meets other.

        These are rates for each length of cable, so they hold in a small volume and at its faces.
        Cells, unlike every so many nodes, are the same however the volume is cut into regions.
        """
        curves, clearance = self.curves, self.clearance
        is_tip = (curves.to_ends == 0) & (self.frame.to_faces(curves.points) > TOUCH_VOX)
        passes = np.minimum(curves.to_ends, curves.to_ends[self.neighbour]) > 6
        touches, misses = clearance <= TOUCH_VOX, (clearance > TOUCH_VOX) & (clearance < 6)
        events = [is_tip & touches, is_tip & ~touches, passes & touches, passes & misses]
        measures = self.channels[:, [BEND, STRENGTH, BRIGHTNESS]]
        values = np.column_stack([self.places, *events, measures[:, -1] ** 2, measures])
        corners = ((curves.points + 0.5) // _CONTEXT_CELL_VOX).astype(np.int64)
        _, cell, counts = np.unique(
            corners @ (1 << 42, 1 << 21, 1), return_inverse=True, return_counts=True
        )
        means = np.column_stack([np.bincount(cell, column) / counts for column in values.T])
        blend, spacing = _neighbourhoods(means[:, :3], counts)
        close = blend @ means[:, 3:]
        wide = close[:, :4]
        for _ in range(_CONTEXT_HOPS):
            wide = blend @ wide
        rates = np.log(np.column_stack([close[:, :4], wide]) + _RARE)
        spread = np.sqrt(np.maximum(close[:, 4] - close[:, -1] ** 2, 0))
        return cell, np.column_stack([rates, spacing, spread, close[:, 5:]])


def _neighbourhoods(centres: np.ndarray, counts: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """The weights that average each cell's nearest, and (k, 2) how far off those lie, as logs."""
    distance, near = nearest_in(KDTree(centres), centres, _CONTEXT_CELLS, _CONTEXT_VOX)
    distance, near = distance.clip(max=_CONTEXT_VOX), near.clip(max=len(centres) - 1)
    weights = counts[near] * (1 - (distance / distance[:, -1:]) ** 4)
    starts = np.arange(0, near.size + 1, _CONTEXT_CELLS)
    shares = (weights / weights.sum(1, keepdims=True)).ravel()
    spacing = np.column_stack([distance[:, 3:12].mean(1), distance[:, 16:].mean(1)])
    return csr_array((shares, near.ravel(), starts), (len(centres),) * 2), np.log1p(spacing)


def _upright_gain(curves: Curves, dark: float) -> float:
    """How much brighter, on a log scale, a neurite looks along z, where the blur adds up."""
    rows = np.arange(len(curves.curve))
    values = np.column_stack(
        [curves.tangents(3)[:, 0] ** 2, np.log(curves.contrast.clip(0) + dark)]
    )
    tilt, change = (values[curves.shifted(rows, 12)] - values)[curves.to_ends > 3].T
    return float(tilt @ change / (tilt @ tilt + 1))


def _nearest_others(curves: Curves, sparse: KDTree) -> tuple[np.ndarray, np.ndarray]:
    """The nearest of every third node, and then of the nodes around that one."""
    points, rows = curves.points, np.arange(len(curves.curve))
    distance, near = nearest_in(sparse, points, 10, _FARTHEST_VOX)
    near = np.minimum(3 * near, len(rows) - 1)
    is_other = np.isfinite(distance) & curves.apart(rows[:, None], near, 2 * distance + 4)
    around = curves.shifted(near[rows, is_other.argmax(1)][:, None], np.arange(-2, 3))
    gaps, has_other = norm(points.take(around, 0) - points[:, None]), is_other.any(1)
    neighbour = np.where(has_other, around[rows, gaps.argmin(1)], rows)
    return neighbour, np.where(has_other, gaps.min(1), _FARTHEST_VOX)
