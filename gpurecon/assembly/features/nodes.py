"""Measurements at each node of some centrelines, and their means along arms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.frame import Frame, isotropic
from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.runtime.compiled import compiled
from gpurecon.structures.curves import Curves, dot, norm, unit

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
FACE_VOX = 10.0  # further from a face or a soma, the distance says nothing
SPARSE_STEP = 3  # searches for neighbours look at every third node
ARM_WINDOWS = np.array([(0, 2), (2, 6), (6, 14), (14, 35), (35, 120)])  # nodes along an arm
_HEADING_NODES = 6
_FARTHEST_VOX = 12.0  # a neighbour matters up to the radius of the thickest trunks


@dataclass(frozen=True)
class Ridges:
    """Everywhere that the field has a ridge: the centrelines, and then the frame's trails.

    ``index`` holds their points, and ``channels`` the first five of `NodeFeatures.channels`. Some
    trails repeat nodes of the centrelines. The join model was trained with SciPy's choice among
    such equal points, so this is no `PointIndex`.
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
        tangents_vox = curves.tangents(3)
        self.tangents = unit(isotropic(tangents_vox, frame.depth))
        self.sparse_index = PointIndex(curves.points[::SPARSE_STEP])
        self.neighbour, self.clearance = _nearest_others(curves, self.sparse_index)

        # Added to a contrast before its logarithm is taken, so that noise does not dominate that.
        self._contrast_floor = frame.noise / 2 or max(float(np.median(curves.contrast)) / 20, 1e-6)
        self._axial_gain = _axial_gain(curves, tangents_vox, self._contrast_floor)
        local = self._local_channels(curves, tangents_vox)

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
        lengths = self.arm_lengths(nodes, directions)
        arms = np.stack(np.broadcast_arrays(nodes, directions, lengths), -1).reshape(-1, 3)
        means = np.empty((len(arms), len(windows), self.channels.shape[1]), np.float32)
        _fill_arm_means(self._running_sums, arms, windows, means)
        return means.reshape(*lengths.shape, *means.shape[1:])

    def headings(self, nodes: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return unit vectors, in voxels, that point out of the arms that start at ``nodes``."""
        inner_nodes = self.curves.shifted(nodes, _HEADING_NODES * directions)
        return unit(self.curves.points[nodes] - self.curves.points[inner_nodes])

    @cached_property
    def ridges(self) -> Ridges:
        """The centrelines together with the trails, for looking into gaps."""
        curves = Curves.join([self.curves, self.frame.trails])
        index = KDTree(curves.points)
        channels = self._local_channels(curves, curves.tangents(3))
        return Ridges(curves, index, channels, curves.tangents())

    @cached_property
    def to_somas(self) -> np.ndarray:
        """(n,) each node's distance from a soma's surface, up to `FACE_VOX`."""
        return self.frame.somas.nearest(self.curves.points, FACE_VOX)[0].clip(max=FACE_VOX)

    def _local_channels(self, curves: Curves, tangents: np.ndarray) -> np.ndarray:
        """Return the (n, 5) channels that depend on no other node. An unknown value is 0."""
        calibre = np.log(curves.radius.clip(0.2))
        brightness = np.log(curves.contrast.clip(0) + self._contrast_floor)
        brightness -= self._axial_gain * tangents[:, 0] ** 2
        return np.nan_to_num(np.column_stack([curves.strength, calibre, brightness, curves.cues]))


def _axial_gain(curves: Curves, tangents: np.ndarray, contrast_floor: float) -> float:
    """Estimate how much brighter, on a log scale, a neurite looks when it runs along z.

    The microscope's blur is longest along z, and adds up there. The gain is the slope of brightness
    against tilt, fitted to pairs of nodes that lie 12 apart on one centreline.
    """
    tilt = tangents[:, 0] ** 2
    brightness = np.log(curves.contrast.clip(0) + contrast_floor)
    values = np.column_stack([tilt, brightness])
    further = curves.shifted(np.arange(len(values)), 12)
    tilt_change, brightness_change = (values[further] - values)[curves.to_ends > 3].T
    return float(dot(tilt_change, brightness_change) / (dot(tilt_change, tilt_change) + 1))


@compiled
def _fill_arm_means(
    running_sums: np.ndarray, arms: np.ndarray, windows: np.ndarray, means: np.ndarray
) -> None:
    """Fill `NodeFeatures.arm_means`. Each row of ``arms`` is a node, a direction and a length."""
    for arm in range(len(arms)):
        node, direction, length = arms[arm, 0], arms[arm, 1], arms[arm, 2]
        for window in range(len(windows)):
            first_step, last_step = windows[window, 0], windows[window, 1]
            far = min(last_step, length)
            near = min(max(far - (last_step - first_step), 0), first_step)
            start = node + min(direction * near, direction * far)
            stop = start + far - near + 1
            for channel in range(running_sums.shape[1]):
                total = running_sums[stop, channel] - running_sums[start, channel]
                means[arm, window, channel] = np.float32(total) / np.float32(stop - start)


def _nearest_others(curves: Curves, sparse_index: PointIndex) -> tuple[np.ndarray, np.ndarray]:
    """Return `NodeFeatures.neighbour` and `NodeFeatures.clearance`."""
    points = np.array(curves.points, np.float64, order="C")
    distances, sparse_rows = sparse_index.nearest(points, 10, _FARTHEST_VOX)
    neighbour, clearance = np.arange(len(points)), np.full(len(points), _FARTHEST_VOX)
    _fill_neighbours(points, curves.curve, distances, sparse_rows, neighbour, clearance)
    return neighbour, clearance


@compiled
def _fill_neighbours(
    points: np.ndarray,
    curve: np.ndarray,
    distances: np.ndarray,
    sparse_rows: np.ndarray,
    neighbour: np.ndarray,
    clearance: np.ndarray,
) -> None:
    """Set both for each node that has another centreline among its nearest sparse nodes."""
    for node in range(len(points)):
        for rank in range(distances.shape[1]):
            if distances[node, rank] == np.inf:
                break
            near = SPARSE_STEP * sparse_rows[node, rank]
            # A node of the same centreline counts if the way along it is over twice the distance.
            if curve[near] == curve[node] and abs(near - node) <= 2 * distances[node, rank] + 4:
                continue
            # The very nearest node lies within two rows of the nearest sparse one.
            clearance[node] = np.inf
            for other in range(max(near - 2, 0), min(near + 3, len(points))):
                squared_gap = 0.0
                for axis in range(3):
                    squared_gap += (points[other, axis] - points[node, axis]) ** 2
                if curve[other] == curve[near] and np.sqrt(squared_gap) < clearance[node]:
                    neighbour[node], clearance[node] = other, np.sqrt(squared_gap)
            break
