"""Triangle surfaces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gpurecon.graphs.traversal import adjacency, component_labels

__all__ = ["Mesh"]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A triangle surface.

    Attributes
    ----------
    vertices : (n, 3)
        As z, y, x.
    faces : (m, 3) int
        Rows of ``vertices``, wound so that the normals point outward in those axes.
    foot : (m,) bool, or None
        The faces that close a spine where it was cut from its dendrite.
    tied : (m,) bool, or None
        The faces of heads whose neck the image did not show, and of the necks drawn to attach them.
    """

    vertices: np.ndarray
    faces: np.ndarray
    foot: np.ndarray | None = None
    tied: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Mesh({len(self.vertices)} vertices, {len(self.faces)} faces)"

    @cached_property
    def normals(self) -> np.ndarray:
        """The faces' (m, 3) outward normals, each as long as its face's area."""
        a, b, c = self.vertices[self.faces].transpose(1, 0, 2)
        return np.cross(b - a, c - a) / 2

    @cached_property
    def areas(self) -> np.ndarray:
        """The faces' (m,) areas."""
        return np.linalg.norm(self.normals, axis=1)

    @property
    def volume(self) -> float:
        """The enclosed volume, which is negative if the mesh is inside out."""
        corners = self.vertices[self.faces[:, 0]] - self.vertices[:1]  # from any fixed point
        return float((self.normals * corners).sum() / 3)

    @property
    def half_edges(self) -> np.ndarray:
        """The (3m, 2) directed edges: each face's three sides, in the order of its winding."""
        return self.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    @cached_property
    def edges(self) -> np.ndarray:
        """The (e, 2) edges of a closed mesh, each listed once."""
        halves = self.half_edges
        return halves[halves[:, 0] < halves[:, 1]]

    def lengths(self, edges: np.ndarray) -> np.ndarray:
        """Return the (e,) lengths of (e, 2) edges."""
        return np.linalg.norm(self.vertices[edges[:, 1]] - self.vertices[edges[:, 0]], axis=1)

    def faces_within(self, labels: np.ndarray) -> np.ndarray:
        """Return which (m,) faces have one label at all three corners.

        ``labels`` holds one for each vertex, or -1 for none.
        """
        corners = labels[self.faces]
        return (corners[:, 0] >= 0) & (np.ptp(corners, axis=1) == 0)

    def select(self, faces: np.ndarray) -> Mesh:
        """Return a mesh of these faces, given as rows or a mask, and the vertices they use."""
        used, renumbered = np.unique(self.faces[faces], return_inverse=True)
        foot, tied = (None if marks is None else marks[faces] for marks in (self.foot, self.tied))
        return Mesh(self.vertices[used], renumbered.reshape(-1, 3), foot, tied)

    def rim(self) -> np.ndarray:
        """Return the (k, 2) boundary edges: the half edges whose reverse belongs to no face."""
        halves = self.half_edges.astype(np.int64)
        count = len(self.vertices)
        keys = halves @ (count, 1)  # one integer for each pair of vertices
        reversed_keys = halves @ (1, count)
        return halves[~np.isin(keys, reversed_keys)]

    def closed(self) -> Mesh:
        """Return the mesh with each hole capped by a fan of faces. The caps become the foot."""
        rim = self.rim()
        loop = component_labels(len(self.vertices), rim)[rim[:, 0]]
        hole = np.unique(loop, return_inverse=True)[1]  # of each boundary edge, counted from 0
        sums = [np.bincount(hole, column) for column in self.vertices[rim[:, 0]].T]
        centres = np.column_stack(sums) / np.bincount(hole)[:, None]
        caps = np.column_stack([rim[:, ::-1], len(self.vertices) + hole])
        faces = np.vstack([self.faces, caps])
        foot = np.arange(len(faces)) >= len(self.faces)
        tied = None if self.tied is None else np.pad(self.tied, (0, len(caps)))
        return Mesh(np.vstack([self.vertices, centres]), faces, foot, tied)

    def cotangent_weights(self) -> csr_array:
        """Return the symmetric (n, n) edge weights of the surface's Laplacian.

        An edge's weight is half the sum of the cotangents of the angles opposite it. The weights
        are clipped, so that they stay bounded and positive on sliver faces.
        """
        starts = self.vertices[self.faces]  # (m, 3, 3): the first vertex of each half edge
        ends = np.roll(starts, -1, 1)
        opposite = np.roll(starts, 1, 1)
        dot_products = ((starts - opposite) * (ends - opposite)).sum(2)
        cotangents = dot_products / np.maximum(2 * self.areas, 1e-30)[:, None]
        half_weights = cotangents.clip(-30, 30).ravel() / 2
        weights = adjacency(len(self.vertices), self.half_edges, half_weights)
        weights = (weights + weights.T).tocsr()
        weights.data = np.maximum(weights.data, 0.01)
        return weights

    def vertex_areas(self) -> np.ndarray:
        """Return each vertex's share of the area: a third of each face that it belongs to."""
        return np.bincount(self.faces.ravel(), self.areas.repeat(3) / 3, len(self.vertices))
