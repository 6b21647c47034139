"""Measurements at each node of some centrelines, and their means along arms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.frame import Frame, isotropic
from gpurecon.kernels.neighbours import query_tree
from gpurecon.structures.curves import Curves, norm, unit

# The columns of `NodeFeatures.channels`.
STRENGTH = 0  # the distance field
CALIBRE = 1  # the logarithm of the radius
BRIGHTNESS = 2  # the logarithm of the contrast, corrected for the neurite's tilt
FORK = 3  # the network's probability of a fork
ALIGNMENT = 4  # how well the network's direction agrees with the centreline
CROWDING = 5  # 1 where another centreline touches, falling to 0 with the distance
BEND = 6  # the change of the unit tangent over four nodes
BEADING = 7  # the change of the brightness over four nodes

TOUCH_VOX = 2.5  # an end this near another centreline has run into it
SPARSE_STEP = 3  # searches for neighbours look at every third node
ARM_WINDOWS = np.array([(0, 2), (2, 6), (6, 14), (14, 35), (35, 120)])  # nodes along an arm
_HEADING_NODES = 6
_FARTHEST_VOX = 12.0  # a neighbour matters up to the radius of the thickest trunks


@dataclass(frozen=True)
class Ridges:
    """Everywhere that the field has a ridge: the centrelines, and then the frame's trails.

    ``index`` holds their points, and ``channels`` the first five of `NodeFeatures.channels`.
    """

    curves: Curves
    index: KDTree
    channels: np.ndarray
    tangents: np.ndarray


class NodeFeatures:
    """Centrelines in their frame, with what is measured at each of their n nodes.

    Attributes
    ----------
    positions, tangents : (n, 3)
        The points and the unit tangents, in true proportions.
    sparse_index
        A k-d tree of every `SPARSE_STEP`-th node, in voxels.
    neighbour : (n,)
        The nearest node on another centreline, or far along the same one; else the node itself.
    clearance : (n,)
        The distance to that neighbour in voxels, or 12 if there is none so near.
    channels : (n, 8)
        The measurements that this module's constants name.
    """

    def __init__(self, curves: Curves, frame: Frame) -> None:
        self.curves = curves
        self.frame = frame
        self.positions = isotropic(curves.points, frame.depth)
        self.tangents = unit(isotropic(curves.tangents(3), frame.depth))
        self.sparse_index = KDTree(curves.points[::SPARSE_STEP])
        self.neighbour, self.clearance = _nearest_others(curves, self.sparse_index)

        # Added to a contrast before its logarithm is taken, so that noise does not dominate that.
        self._contrast_floor = frame.noise / 2 or max(float(np.median(curves.contrast)) / 20, 1e-6)
        self._axial_gain = _axial_gain(curves, self._contrast_floor)
        local = self._local_channels(curves)

        nodes = np.arange(len(curves.curve))
        before, after = curves.shifted(nodes, -2), curves.shifted(nodes, 2)
        crowding = np.exp(-(self.clearance**2) / 12)
        bend = norm(self.tangents[after] - self.tangents[before])
        beading = np.abs(local[after, BRIGHTNESS] - local[before, BRIGHTNESS])
        self.channels = np.column_stack([local, crowding, bend, beading])
        # The mean over any range of rows is then a difference of two rows.
        zeros = np.zeros(self.channels.shape[1])
        self._running_sums = np.vstack([zeros, self.channels.cumsum(0)])

    def arm_lengths(self, nodes: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Count the nodes that follow each node on its centreline, in the given direction."""
        which_end = (directions + 1) // 2
        return np.abs(self.curves.ends[self.curves.curve[nodes], which_end] - nodes)

    def arm_means(
        self, nodes: np.ndarray, directions: np.ndarray, windows: np.ndarray = ARM_WINDOWS
    ) -> np.ndarray:
        """Return the (..., windows, channels) means along the arms that start at ``nodes``.

        A window is a range of steps from the node. On a short arm it slides inward to fit.
        """
        far = np.minimum(windows[:, 1], self.arm_lengths(nodes, directions)[..., None])
        near = np.clip(far - (windows[:, 1] - windows[:, 0]), 0, windows[:, 0])
        near_row = nodes[..., None] + directions[..., None] * near
        far_row = nodes[..., None] + directions[..., None] * far
        start, stop = np.minimum(near_row, far_row), np.maximum(near_row, far_row) + 1
        sums = self._running_sums.take(stop, 0) - self._running_sums.take(start, 0)
        return sums.astype(np.float32) / (stop - start).astype(np.float32)[..., None]

    def headings(self, nodes: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return unit vectors, in voxels, that point out of the arms that start at ``nodes``."""
        inner_nodes = self.curves.shifted(nodes, _HEADING_NODES * directions)
        return unit(self.curves.points[nodes] - self.curves.points[inner_nodes])

    @cached_property
    def ridges(self) -> Ridges:
        """The centrelines together with the trails, for looking into gaps."""
        curves = Curves.join([self.curves, self.frame.trails])
        index = KDTree(curves.points)
        return Ridges(curves, index, self._local_channels(curves), curves.tangents())

    def _local_channels(self, curves: Curves) -> np.ndarray:
        """Return the (n, 5) channels that depend on no other node. An unknown value is 0."""
        calibre = np.log(curves.radius.clip(0.2))
        brightness = np.log(curves.contrast.clip(0) + self._contrast_floor)
        brightness -= self._axial_gain * curves.tangents(3)[:, 0] ** 2
        return np.nan_to_num(np.column_stack([curves.strength, calibre, brightness, curves.cues]))


def _axial_gain(curves: Curves, contrast_floor: float) -> float:
    """Estimate how much brighter, on a log scale, a neurite looks when it runs along z.

    The microscope's blur is longest along z, and adds up there. The gain is the slope of brightness
    against tilt, fitted to pairs of nodes that lie 12 apart on one centreline.
    """
    tilt = curves.tangents(3)[:, 0] ** 2
    brightness = np.log(curves.contrast.clip(0) + contrast_floor)
    values = np.column_stack([tilt, brightness])
    further = curves.shifted(np.arange(len(values)), 12)
    tilt_change, brightness_change = (values[further] - values)[curves.to_ends > 3].T
    return float(tilt_change @ brightness_change / (tilt_change @ tilt_change + 1))


def _nearest_others(curves: Curves, sparse_index: KDTree) -> tuple[np.ndarray, np.ndarray]:
    """Return `NodeFeatures.neighbour` and `NodeFeatures.clearance`."""
    points, nodes = curves.points, np.arange(len(curves.curve))
    distance, sparse_rows = query_tree(sparse_index, points, 10, _FARTHEST_VOX)
    near = np.minimum(SPARSE_STEP * sparse_rows, len(nodes) - 1)  # (n, 10), the nearest first
    # A node of the same centreline counts if the way along it is over twice the distance.
    is_other = np.isfinite(distance) & curves.apart(nodes[:, None], near, 2 * distance + 4)
    has_other = is_other.any(1)

    # The very nearest node lies within two rows of the nearest sparse one.
    around = curves.shifted(near[nodes, is_other.argmax(1)][:, None], np.arange(-2, 3))
    gaps = norm(points.take(around, 0) - points[:, None])
    neighbour = np.where(has_other, around[nodes, gaps.argmin(1)], nodes)
    return neighbour, np.where(has_other, gaps.min(1), _FARTHEST_VOX)
