"""What is drawn over a question's crop.

Without the joins in question, the cable there falls into a few *pieces*, which get the letters A,
B and so on. An answer is a way to connect them, and connected pieces share a colour.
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
_CORE_SHARE, _LETTER_SHARE, _COLOURED_SHARE = 0.4, 0.65, 1.5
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
    letters : (p, 3)
        A point on each piece, some way out.
    segments : (k, 2, 3)
    piece : (k,) int
        The piece of each segment, or -1 for other cable.
    somas : (s, 4)
        The z, y, x of each soma node, and its radius along x.
    is_soma : (p,) bool
        Which pieces are somas.
    answers
        The tracing as it stands, and then the alternative if there is one.
    cores
        For each piece, its (k, 3) nodes near the place. The slabs are cut to hold these.
    margin : (3,)
        Of a slab beyond them.
    """

    ends: np.ndarray
    letters: np.ndarray
    segments: np.ndarray
    piece: np.ndarray
    somas: np.ndarray
    is_soma: np.ndarray
    answers: tuple[Answer, ...]
    cores: list[np.ndarray]
    margin: np.ndarray

    @classmethod
    def of(cls, question: Question, forest: Forest, image: TracedImage, window: Window) -> Sketch:
        """Draw a question. Piece A is of the chosen neuron."""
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
        path_distances = dijkstra(graph, directed=False, indices=starts)
        # (p, k), to each edge's nearer end
        edge_distances = np.where(is_stem, np.inf, path_distances[:, edges].min(2))
        is_coloured = edge_distances.min(0) < _COLOURED_SHARE * window.radius

        radii = np.nan_to_num(forest.radii[rows]) / image.scale[2]
        reach = _LETTER_SHARE * window.radius
        margin = _SLAB_MARGIN if question.is_join else _OPEN_SLAB_SHARE * window.radius
        joins = (question.undone, question.made) if question.is_join else ((),)
        return cls(
            ends=points[starts],
            letters=np.array(
                [_point_at(points, edges[~is_stem], distance, reach) for distance in path_distances]
            ),
            segments=points[edges],
            piece=np.where(is_coloured, edge_distances.argmin(0), -1),
            somas=np.column_stack([points, radii])[is_soma],
            is_soma=is_soma[starts],
            answers=tuple(Answer.of(sites, pairs) for pairs in joins),
            cores=[points[distance <= _CORE_SHARE * window.radius] for distance in path_distances],
            margin=np.maximum(margin / image.spacing, 1),
        )

    def side_axes(self, is_turned: bool = False) -> tuple[int, int, int]:
        """Return the axes of the side view in which the pieces spread most, or of the other."""
        _, along_y, along_x = np.ptp(np.vstack([self.letters, *self.cores]), axis=0)
        return (0, 2, 1) if (along_x >= along_y) != is_turned else (0, 1, 2)

    def slab(self, axis: int) -> tuple[float, float]:
        """Return the lowest and the highest voxel to project along an axis."""
        depths = np.vstack(self.cores)[:, axis]
        return depths.min() - self.margin[axis], depths.max() + self.margin[axis]


def _edges_in_box(forest: Forest, voxels: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Return the (k, 2) edges of which not both ends lie beyond the same face of a box."""
    beyond = np.packbits(np.hstack([voxels < low, voxels > high]), axis=1).ravel()  # a bit a face
    edges = parent_edges(forest.parent)
    return np.asarray(edges[beyond[edges[:, 0]] & beyond[edges[:, 1]] == 0])


def _point_at(
    points: np.ndarray, edges: np.ndarray, distance: np.ndarray, reach: float
) -> np.ndarray:
    """Return a point whose ``distance`` along the cable is ``reach``, or else the furthest one.

    Of several, it is the one that lies furthest from the start.
    """
    near, far = np.take_along_axis(edges, distance[edges].argsort(1), 1).T
    crosses = (distance[near] < reach) & (distance[far] >= reach)
    if not crosses.any():
        return np.asarray(points[np.where(np.isfinite(distance), distance, -1).argmax()])
    near, far = near[crosses], far[crosses]
    share = (reach - distance[near]) / (distance[far] - distance[near])
    crossings = points[near] + share[:, None] * (points[far] - points[near])
    return np.asarray(crossings[norm(crossings - points[distance.argmin()]).argmax()])
