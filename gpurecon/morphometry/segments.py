"""A forest's neurites as segments: the unbranched stretches between roots, forks and tips."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.graphs.traversal import child_counts, component_labels, orient, parent_edges
from gpurecon.structures.forest import Forest


@dataclass(frozen=True)
class Segments:
    """One row a segment, parents before children.

    Attributes
    ----------
    neurites
        The forest without its soma nodes, so that each neurite is a tree.
    nodes : (n,)
        The row in the whole forest of each of those nodes.
    segment : (n,)
        The segment of each node, and of the edge to its parent.
    first, last : (s,)
        The node at which a segment starts (its parent's last, if it has one), and its last node.
    parent, children : (s,)
        The segment above it or -1, and how many are below.
    length, path_length : (s,)
        Its own, and from the start of its neurite to its end.
    order, subtree : (s,)
        Its Strahler order, and the count of segments in the subtree that it starts.
    """

    neurites: Forest
    nodes: np.ndarray
    segment: np.ndarray
    first: np.ndarray
    last: np.ndarray
    parent: np.ndarray
    children: np.ndarray
    length: np.ndarray
    path_length: np.ndarray
    order: np.ndarray
    subtree: np.ndarray

    def __len__(self) -> int:
        return len(self.parent)

    @classmethod
    def of(cls, forest: Forest, keep: np.ndarray | None = None) -> Segments:
        """Of a forest that is rooted at its somas, or of the nodes in the mask ``keep``."""
        nodes = np.flatnonzero(~forest.is_soma if keep is None else ~forest.is_soma & keep)
        neurites = forest.select(nodes)
        edges = parent_edges(neurites.parent)
        below = child_counts(neurites.parent)
        label = component_labels(len(nodes), edges[below[edges[:, 1]] == 1])
        heads = np.flatnonzero((neurites.parent < 0) | (below[neurites.parent] > 1))
        heads = heads[np.argsort(label[heads])]
        above = np.where(neurites.parent[heads] < 0, -1, label[neurites.parent[heads]])
        ranked = orient(len(heads), parent_edges(above), np.flatnonzero(above < 0))[1]
        place = np.append(np.argsort(ranked), -1)  # the spare entry sends -1 to -1
        segment, parent, heads = place[label], place[above[ranked]], heads[ranked]
        last = np.flatnonzero(below != 1)
        last = last[np.argsort(segment[last])]
        first = np.where(parent < 0, heads, neurites.parent[heads])
        length = np.bincount(segment, neurites.edge_lengths(), len(parent))
        walked = _walk(parent.tolist(), length.tolist())
        return cls(neurites, nodes, segment, first, last, parent, below[last], length, *walked)

    def diameters(self) -> np.ndarray:
        """(s,) the mean along each segment; at a single node, that node's."""
        radii, parent = self.neurites.radii, self.neurites.parent
        widths = (radii + radii[parent]) * self.neurites.edge_lengths()
        total = np.bincount(self.segment, widths, len(self))
        return np.divide(total, self.length, 2 * radii[self.last], where=self.length > 0)

    def frusta(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) the side area and the volume of the cone between each node and its parent."""
        near, lengths = self.neurites.radii, self.neurites.edge_lengths()
        far = np.where(self.neurites.parent < 0, near, near[self.neurites.parent])
        areas = np.pi * (near + far) * np.hypot(near - far, lengths)
        return areas, np.pi / 3 * lengths * (near**2 + near * far + far**2)

    def tortuosities(self) -> np.ndarray:
        """(s,) length over the distance between a segment's ends; NaN if they coincide."""
        points = self.neurites.points
        span = np.linalg.norm(points[self.last] - points[self.first], axis=1)
        return np.divide(self.length, span, np.full(len(self), np.nan), where=span > 0)

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """(s,) local and remote angles, in degrees, at segments that end in two children; or NaN.

        The local angle is between the children's first points that differ from the fork, the
        remote one between their last points.
        """
        points, lengths = self.neurites.points, self.neurites.edge_lengths()
        at_fork = (points[self.neurites.parent] == points[self.first[self.segment]]).all(1)
        onward = np.flatnonzero(at_fork & (lengths > 0))
        near = self.last.copy()
        near[self.segment[onward]] = onward
        paired = np.flatnonzero((self.parent >= 0) & (self.children[self.parent] == 2))
        twins = paired[np.argsort(self.parent[paired], kind="stable")].reshape(-1, 2)
        angles = np.full((2, len(self)), np.nan)
        for row, ends in zip(angles, (near, self.last), strict=True):
            one, other = (points[ends[twin]] - points[self.first[twin]] for twin in twins.T)
            sine, cosine = np.linalg.norm(np.cross(one, other), axis=1), (one * other).sum(1)
            defined = (sine > 0) | (cosine != 0)
            row[self.parent[twins[defined, 0]]] = np.degrees(np.arctan2(sine, cosine))[defined]
        return angles[0], angles[1]


def _walk(parent: list[int], length: list[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Path lengths from the top down; Strahler orders and subtree sizes from the bottom up."""
    count = len(parent)
    path = [*length, 0.0]  # row -1 is nobody
    for segment, above in enumerate(parent):
        path[segment] += path[above]
    order, highest, size = [1] * (count + 1), [0] * (count + 1), [1] * (count + 1)
    for segment in reversed(range(count)):
        above, own = parent[segment], order[segment]
        size[above] += size[segment]
        if own > highest[above]:
            highest[above] = order[above] = own
        elif own == highest[above]:
            order[above] = own + 1
    return np.array(path[:-1]), np.array(order[:-1], np.int64), np.array(size[:-1], np.int64)
