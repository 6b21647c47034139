"""What is drawn over a question's crop.

Without the joins in question, the cable there falls into a few *pieces*, which get the letters A,
B and so on. An answer is a way to connect them, and connected pieces share a colour. A piece
has an *arm* in each direction in which it leaves the join, which leaves out its side branches.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gpurecon.assembly.editing.decisions import Pair
from gpurecon.graphs.traversal import adjacency, component_labels, parent_edges
from gpurecon.proofreading.crops import Window
from gpurecon.proofreading.image import TracedImage
from gpurecon.proofreading.questions import Question
from gpurecon.structures.curves import norm
from gpurecon.structures.forest import Forest

# Shares of the window's radius, measured along a piece.
_MARK_SHARES = (0.45, 0.4, 0.35, 0.3, 0.25)  # from the best; the first is the length of an arm
_COLOURED_SHARE = 1.5
_CORE_POINTS = 12  # on each arm
_SLAB_MARGIN = 2.5  # working voxels, on each side of the pieces of a join
_OPEN_SLAB_SHARE = 0.5  # of the radius, around a tip, whose neurite may go on in any direction


@dataclass(frozen=True)
class Answer:
    """One way to connect the pieces.

    Attributes
    ----------
    links : (j, 2) int
        The pieces that each of its joins connects.
    groups : (p,) int
        A number for each piece, from 0, which connected pieces share.
    """

    links: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, sites: list[int], joins: Sequence[Pair]) -> Answer:
        """Make the answer with these ``joins``, given the row at which each piece ends."""
        links = np.array([[*map(sites.index, pair)] for pair in joins], int).reshape(-1, 2)
        return cls(links, component_labels(len(sites), links))


@dataclass(frozen=True)
class Sketch:
    """The cable in a window, in the image's voxels.

    Attributes
    ----------
    ends : (p, 3)
        The node of each piece at which it may be joined.
    marks
        For each piece, the (k, 3) points on its arms at which its letter may point.
    segments : (k, 2, 3)
    piece : (k,) int
        The piece of each segment, or -1 for the rest. That includes a piece's own cable far from
        the join or beyond a soma, so -1 does not mean another neuron.
    somas : (s, 4)
        The z, y, x of each soma node, and its radius along x.
    is_soma : (p,) bool
        Which pieces are somas.
    answers
        For a join, that in which A joins B and then the other. Else the tracing as it stands.
    cores
        For each piece, the (k, 3) points of its arms. The slabs are cut to hold these.
    margin : (3,)
        Of a slab beyond them.
    """

    ends: np.ndarray
    marks: list[np.ndarray]
    segments: np.ndarray
    piece: np.ndarray
    somas: np.ndarray
    is_soma: np.ndarray
    answers: tuple[Answer, ...]
    cores: list[np.ndarray]
    margin: np.ndarray

    @classmethod
    def of(cls, question: Question, forest: Forest, image: TracedImage, window: Window) -> Sketch:
        """Draw a question. The pieces are in the order of its nodes."""
        voxels, half_sides = image.to_voxels(forest.points), window.radius / image.spacing
        edges = _edges_in_box(
            forest, voxels, window.centre - half_sides, window.centre + half_sides
        )
        for pair in question.undone:
            edges = edges[~np.isin(edges, pair).all(1)]
        sites = list(question.nodes)

        # Number the window's nodes from 0, and measure the distance along the cable from each site.
        rows = np.union1d(sites, edges)
        starts, edges, points = rows.searchsorted(sites), rows.searchsorted(edges), voxels[rows]
        lengths = norm((points[edges[:, 0]] - points[edges[:, 1]]) * image.spacing) + 1e-9
        is_soma = forest.is_soma[rows]
        is_stem = is_soma[edges].any(1)  # a piece ends at a soma, whose other stems are not asked
        graph = adjacency(len(rows), edges[~is_stem], lengths[~is_stem])
        path_distances, predecessors = dijkstra(
            graph, directed=False, indices=starts, return_predecessors=True
        )
        # (p, k), to each edge's nearer end
        edge_distances = np.where(is_stem, np.inf, path_distances[:, edges].min(2))
        is_coloured = edge_distances.min(0) < _COLOURED_SHARE * window.radius

        radii = np.nan_to_num(forest.radii[rows]) / image.scale[2]
        reaches = window.radius * np.array(_MARK_SHARES)
        arms = [
            _arms(points, distance, towards_site, reaches.max())
            for distance, towards_site in zip(path_distances, predecessors, strict=True)
        ]
        marks, cores = zip(
            *(
                _marks_and_core(points, own, d, reaches)
                for own, d in zip(arms, path_distances, strict=True)
            ),
            strict=True,
        )
        margin = _SLAB_MARGIN if question.is_join else _OPEN_SLAB_SHARE * window.radius
        if not question.is_join:
            joins = [question.undone]  # which is empty
        elif question.traced_answer:
            joins = [question.undone, question.made]
        else:
            joins = [question.made, question.undone]
        return cls(
            ends=points[starts],
            marks=list(marks),
            segments=points[edges],
            piece=np.where(is_coloured, edge_distances.argmin(0), -1),
            somas=np.column_stack([points, radii])[is_soma],
            is_soma=is_soma[starts],
            answers=tuple(Answer.of(sites, pairs) for pairs in joins),
            cores=list(cores),
            margin=np.maximum(margin / image.spacing, 1),
        )

    def side_axes(self, is_turned: bool = False) -> tuple[int, int, int]:
        """Return the axes of the side view that shows the pieces lengthwise, or of the other.

        A piece that ends here counts most: the two arms of one that runs through cancel.
        """
        headings = np.array([marks.mean(0) for marks in self.marks]) - self.ends
        _, along_y, along_x = np.abs(headings).sum(0)
        return (0, 2, 1) if (along_x >= along_y) != is_turned else (0, 1, 2)

    def slab(self, axis: int) -> tuple[float, float]:
        """Return the lowest and the highest voxel to project along an axis."""
        depths = np.vstack(self.cores)[:, axis]
        return depths.min() - self.margin[axis], depths.max() + self.margin[axis]

    def in_slab(self, axis: int) -> np.ndarray:
        """Return the (k,) mask of the segments that the `slab` along an axis shows."""
        (low, high), depths = self.slab(axis), self.segments[..., axis]
        return np.asarray((depths.max(1) >= low) & (depths.min(1) <= high))

    def somas_in_slab(self, axis: int) -> np.ndarray:
        """Return those of the `somas` that reach into the `slab` along an axis."""
        (low, high), depths, radii = self.slab(axis), self.somas[:, axis], self.somas[:, 3]
        return np.asarray(self.somas[(depths + radii >= low) & (depths - radii <= high)])


def _edges_in_box(forest: Forest, voxels: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Return the (k, 2) edges of which not both ends lie beyond the same face of a box."""
    beyond = np.packbits(np.hstack([voxels < low, voxels > high]), axis=1).ravel()  # a bit a face
    edges = parent_edges(forest.parent)
    return np.asarray(edges[beyond[edges[:, 0]] & beyond[edges[:, 1]] == 0])


def _arms(
    points: np.ndarray, distance: np.ndarray, towards_site: np.ndarray, reach: float
) -> list[list[int]]:
    """Return the rows along each of a piece's arms, from its site until ``reach`` is passed.

    ``distance`` is measured along the cable from the site, and ``towards_site`` is the next row on
    the way back. Beyond a fork, an arm takes the way that ends furthest from the site.
    """
    site = int(distance.argmin())
    rows = np.flatnonzero(towards_site >= 0)
    rows = rows[distance[towards_site[rows]] < reach]
    arms: dict[int, list[int]] = {}  # by their second row
    for end in rows[np.argsort(-norm(points[rows] - points[site]), kind="stable")].tolist():
        path = [end]
        while path[-1] != site:
            path.append(int(towards_site[path[-1]]))
        arms.setdefault(path[-2], path[::-1])
    return list(arms.values()) or [[site]]


def _marks_and_core(
    points: np.ndarray, arms: list[list[int]], distance: np.ndarray, reaches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points at ``reaches`` along the arms, and then points along all their length.

    If no arm is that long, the only mark is the end of the longest.
    """

    def along(arm: list[int], places: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(places, distance[arm], axis) for axis in points[arm].T])

    lengths = distance[[arm[-1] for arm in arms]]
    marks = [along(arms[n], r) for r in reaches[:, None] for n in np.flatnonzero(lengths >= r)]
    ends = np.minimum(lengths, reaches.max())
    core = [
        along(arm, np.linspace(0, end, _CORE_POINTS)) for arm, end in zip(arms, ends, strict=True)
    ]
    return np.vstack(marks or [points[arms[lengths.argmax()][-1]]]), np.vstack(core)
