"""A forest's neurites as segments: the unbranched stretches between roots, forks and tips."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
        The row of its parent segment or -1, and the number of its child segments.
    length, path_length : (s,)
        Its own length, and the length of the path from the start of its neurite to its end.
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
        """Split a forest that is rooted at its somas. The mask ``keep`` leaves other nodes out.

        A kept neurite that leaves another, as an axon may leave a dendrite, starts at their fork.
        """
        nodes = np.flatnonzero(~forest.is_soma)
        neurites = forest.select(nodes)
        if keep is not None:
            keep = keep[nodes]
            neurites, copied = detached(
                neurites, keep & (neurites.parent >= 0) & ~keep[neurites.parent]
            )
            keep = np.append(keep, np.ones(len(copied), bool))
            nodes, neurites = np.append(nodes, nodes[copied])[keep], neurites.select(keep)
        child_count = child_counts(neurites.parent)

        # A node is in its parent's segment if it is the only child.
        edges = parent_edges(neurites.parent)
        label = component_labels(len(nodes), edges[child_count[edges[:, 1]] == 1])
        top_nodes = np.flatnonzero((neurites.parent < 0) | (child_count[neurites.parent] > 1))
        top_nodes = top_nodes[np.argsort(label[top_nodes])]  # one for each label
        fork = neurites.parent[top_nodes]
        parent_label = np.where(fork < 0, -1, label[fork])

        # Renumber the segments so that parents come before children.
        root_labels = np.flatnonzero(parent_label < 0)
        order = orient(len(top_nodes), parent_edges(parent_label), root_labels)[1]
        row_of_label = np.append(np.argsort(order), -1)  # the spare entry sends -1 to -1
        segment = row_of_label[label]
        parent = row_of_label[parent_label[order]]

        first = np.where(parent < 0, top_nodes[order], fork[order])
        last = np.flatnonzero(child_count != 1)
        last = last[np.argsort(segment[last])]
        length = np.bincount(segment, neurites.edge_lengths(), len(parent))
        strahler_order, subtree = _orders_and_subtree_sizes(parent.tolist())
        return cls(
            neurites=neurites,
            nodes=nodes,
            segment=segment,
            first=first,
            last=last,
            parent=parent,
            children=child_count[last],
            length=length,
            path_length=_path_lengths(parent.tolist(), length.tolist()),
            order=strahler_order,
            subtree=subtree,
        )

    def diameters(self) -> np.ndarray:
        """Return the (s,) mean diameters by length. A segment of no length has its last node's."""
        radii = self.neurites.radii
        edge_diameters = radii + radii[self.neurites.parent]
        total = np.bincount(self.segment, edge_diameters * self.neurites.edge_lengths(), len(self))
        return np.divide(total, self.length, 2 * radii[self.last], where=self.length > 0)

    def frusta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) side areas and volumes of the cones between nodes and their parents.

        An edge of no length has no area. It repeats a fork, to start a branch at its own radius.
        """
        near, lengths = self.neurites.radii, self.neurites.edge_lengths()
        far = np.where(self.neurites.parent < 0, near, near[self.neurites.parent])
        areas = np.pi * (near + far) * np.hypot(near - far, lengths) * (lengths > 0)
        return areas, np.pi / 3 * lengths * (near**2 + near * far + far**2)

    def tortuosities(self) -> np.ndarray:
        """Return the (s,) lengths over the distances between the ends; NaN if those coincide."""
        points = self.neurites.points
        span = np.linalg.norm(points[self.last] - points[self.first], axis=1)
        return np.divide(self.length, span, np.full(len(self), np.nan), where=span > 0)

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (s,) local and remote bifurcation angles at the segments' ends, in degrees.

        The local angle is between the children's first points that differ from the fork, the
        remote one between their last points. Both are NaN unless a segment has two children.
        """
        points = self.neurites.points
        forks = points[self.first[self.segment]]  # at which each node's segment starts
        parent_is_at_fork = (points[self.neurites.parent] == forks).all(1)
        leaving_fork = np.flatnonzero(parent_is_at_fork & (self.neurites.edge_lengths() > 0))
        first_distinct = self.last.copy()
        first_distinct[self.segment[leaving_fork]] = leaving_fork
        return self._bifurcation_angles(first_distinct), self._bifurcation_angles(self.last)

    def _bifurcation_angles(self, targets: np.ndarray) -> np.ndarray:
        """Return the (s,) angles between the lines from a fork to its children's ``targets``."""
        points = self.neurites.points
        paired = np.flatnonzero((self.parent >= 0) & (self.children[self.parent] == 2))
        siblings = paired[np.argsort(self.parent[paired], kind="stable")].reshape(-1, 2)
        left, right = (points[targets[child]] - points[self.first[child]] for child in siblings.T)
        sine = np.linalg.norm(np.cross(left, right), axis=1)  # both times the lines' lengths
        cosine = (left * right).sum(1)
        is_defined = (sine > 0) | (cosine != 0)
        angles = np.full(len(self), np.nan)
        forks = self.parent[siblings[is_defined, 0]]
        angles[forks] = np.degrees(np.arctan2(sine, cosine))[is_defined]
        return angles


def detached(forest: Forest, is_cut: np.ndarray) -> tuple[Forest, np.ndarray]:
    """Give each node in a mask a copy of its parent as a new root, so that no edge is lost.

    The copies come last, and have their children's types. Also returns the rows that were copied.
    """
    children = np.flatnonzero(is_cut)
    copied = forest.parent[children]
    parent = np.append(forest.parent, np.full(len(children), -1))
    parent[children] = len(forest) + np.arange(len(children))
    return replace(
        forest,
        points=np.vstack([forest.points, forest.points[copied]]),
        parent=parent,
        radii=np.append(forest.radii, forest.radii[copied]),
        types=np.append(forest.types, forest.types[children]),
    ), copied


def _path_lengths(parent: list[int], length: list[float]) -> np.ndarray:
    """Sum the lengths from each root down. Parents must come before their children."""
    path = [*length, 0.0]  # the spare entry is the parent, -1, of the roots
    for segment, parent_segment in enumerate(parent):
        path[segment] += path[parent_segment]
    return np.array(path[:-1])


def _orders_and_subtree_sizes(parent: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each segment's Strahler order and subtree size, working from the tips up."""
    count = len(parent)
    order = [1] * (count + 1)  # the spare entry is the parent, -1, of the roots
    highest_child_order = [0] * (count + 1)
    size = [1] * (count + 1)
    for segment in reversed(range(count)):
        above = parent[segment]
        size[above] += size[segment]
        if order[segment] > highest_child_order[above]:
            highest_child_order[above] = order[above] = order[segment]
        elif order[segment] == highest_child_order[above]:
            order[above] = order[segment] + 1
    return np.array(order[:-1], np.int64), np.array(size[:-1], np.int64)
