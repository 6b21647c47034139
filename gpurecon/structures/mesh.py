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
    """(n, 3) ``vertices`` as z, y, x, and (m, 3) ``faces`` that wind outward in those axes.

    ``foot`` marks the (m,) faces that close a spine where it was cut from its dendrite. ``tied``
    marks those of heads whose neck the image did not show, and of the necks drawn to tie them on.
    """

    vertices: np.ndarray
    faces: np.ndarray
    foot: np.ndarray | None = None
    tied: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Mesh({len(self.vertices)} vertices, {len(self.faces)} faces)"

    @cached_property
    def normals(self) -> np.ndarray:
        """(m, 3) outward, each as long as its face's area."""
        a, b, c = self.vertices[self.faces].transpose(1, 0, 2)
        return np.cross(b - a, c - a) / 2

    @cached_property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.normals, axis=1)

    @property
    def volume(self) -> float:
        """Negative if the mesh is inside out."""
        corners = self.vertices[self.faces[:, 0]] - self.vertices[:1]
        return float((self.normals * corners).sum() / 3)

    @property
    def half_edges(self) -> np.ndarray:
        """(3m, 2) the sides of each face in turn, in its winding."""
        return self.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    @cached_property
    def edges(self) -> np.ndarray:
        """(e, 2) each edge of a closed mesh once."""
        halves = self.half_edges
        return halves[halves[:, 0] < halves[:, 1]]

    def lengths(self, edges: np.ndarray) -> np.ndarray:
        """(e,) of (e, 2) edges."""
        return np.linalg.norm(self.vertices[edges[:, 1]] - self.vertices[edges[:, 0]], axis=1)

    def faces_within(self, labels: np.ndarray) -> np.ndarray:
        """(m,) whether a face's corners all have the same one of the (n,) labels; -1 is none."""
        corners = labels[self.faces]
        return (corners[:, 0] >= 0) & (np.ptp(corners, axis=1) == 0)

    def select(self, faces: np.ndarray) -> Mesh:
        """These faces, and the vertices that they use."""
        used, renumbered = np.unique(self.faces[faces], return_inverse=True)
        foot, tied = (None if marks is None else marks[faces] for marks in (self.foot, self.tied))
        return Mesh(self.vertices[used], renumbered.reshape(-1, 3), foot, tied)

    def rim(self) -> np.ndarray:
        """(k, 2) the half edges that no other face runs back along."""
        halves, count = self.half_edges.astype(np.int64), len(self.vertices)
        return halves[~np.isin(halves @ (count, 1), halves @ (1, count))]

    def closed(self) -> Mesh:
        """With a fan of faces over each hole. The fans are the foot."""
        rim = self.rim()
        hole = np.unique(component_labels(len(self.vertices), rim)[rim[:, 0]], return_inverse=True)[
            1
        ]
        sums = [np.bincount(hole, column) for column in self.vertices[rim[:, 0]].T]
        centres = np.column_stack(sums) / np.bincount(hole)[:, None]
        faces = np.vstack([self.faces, np.column_stack([rim[:, ::-1], len(self.vertices) + hole])])
        tied = None if self.tied is None else np.pad(self.tied, (0, len(rim)))
        return Mesh(
            np.vstack([self.vertices, centres]),
            faces,
            np.arange(len(faces)) >= len(self.faces),
            tied,
        )

    def cotangent_weights(self) -> csr_array:
        """The symmetric weights of the surface's Laplacian, kept positive on sliver faces."""
        corners = self.vertices[self.faces]
        first, second = (np.roll(corners, turn, 1) - np.roll(corners, 1, 1) for turn in (0, -1))
        cotangents = (first * second).sum(2) / np.maximum(2 * self.areas, 1e-30)[:, None]
        weights = adjacency(
            len(self.vertices), self.half_edges, cotangents.clip(-30, 30).ravel() / 2
        )
        weights = (weights + weights.T).tocsr()
        weights.data = np.maximum(weights.data, 0.01)
        return weights

    def vertex_areas(self) -> np.ndarray:
        return np.bincount(self.faces.ravel(), self.areas.repeat(3) / 3, len(self.vertices))
