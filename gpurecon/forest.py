"""Trees of points: the result of every tracing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gpurecon.errors import InputError

__all__ = ["Forest"]

Units = Literal["um", "voxel"]
VoxelSize = tuple[float, float, float]


def _unset() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Forest:
    """Any number of trees, held as arrays with one row a node.

    Attributes
    ----------
    points : (n, 3) float
        Positions as z, y, x. Position 0 is the centre of the first voxel.
    parent : (n,) int
        Row of each node's parent, -1 at a root.
    radii : (n,) float
        In the units of ``points``; 1 if not given.
    types : (n,) int
        SWC type codes; 0 (undefined) if not given.
    units : "um", "voxel" or None
        None for a file that does not say.
    voxel_size : (z, y, x) in µm, or None
        Of the image that was traced.
    provenance : dict
        The version, settings, device and input that made it. Kept in the SWC header.

    Examples
    --------
    >>> Forest([[0, 0, 0], [0, 3, 4]], [-1, 0]).cable_length
    5.0
    """

    points: np.ndarray
    parent: np.ndarray
    radii: np.ndarray = field(default_factory=_unset)
    types: np.ndarray = field(default_factory=_unset)
    units: Units | None = None
    voxel_size: VoxelSize | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        count = len(self.parent)
        columns = {
            "points": np.asarray(self.points if count else np.zeros((0, 3)), np.float64),
            "parent": np.asarray(self.parent, np.int64),
            "radii": np.asarray(self.radii if len(self.radii) else np.ones(count), np.float64),
            "types": np.asarray(self.types if len(self.types) else np.zeros(count), np.int64),
        }
        for name, column in columns.items():
            expected = (count, 3) if name == "points" else (count,)
            if column.shape != expected:
                raise InputError(f"Forest.{name} must have shape {expected}, not {column.shape}")
            object.__setattr__(self, name, column)
        if count and not -1 <= self.parent.min() <= self.parent.max() < count:
            raise InputError(f"Forest.parent must hold -1 or rows below {count}")

    @classmethod
    def empty(cls) -> Forest:
        """A forest with no nodes."""
        return cls(np.zeros((0, 3)), np.zeros(0, np.int64))

    def __len__(self) -> int:
        return len(self.parent)

    def __repr__(self) -> str:
        return (
            f"Forest({len(self.roots)} trees, {len(self)} nodes, "
            f"cable {self.cable_length:.1f} {self.units or 'in unknown units'})"
        )

    @property
    def roots(self) -> np.ndarray:
        """Rows of the nodes that have no parent."""
        return np.flatnonzero(self.parent < 0)

    @property
    def cable_length(self) -> float:
        """The sum of all distances from a node to its parent."""
        return float(self.edge_lengths().sum())

    def edge_lengths(self) -> np.ndarray:
        """(n,) distance from each node to its parent, 0 at a root."""
        lengths = np.linalg.norm(self.points - self.points[self.parent], axis=1)
        return np.where(self.parent < 0, 0.0, lengths)

    def tree_labels(self) -> np.ndarray:
        """(n,) the tree of each node, counted from 0 in order of first appearance."""
        child = np.flatnonzero(self.parent >= 0)
        links = coo_array((np.ones(len(child)), (child, self.parent[child])), (len(self),) * 2)
        return connected_components(links, directed=False)[1].astype(np.int64)

    def tree_lengths(self) -> np.ndarray:
        """Cable length of each tree, in the order of `tree_labels`."""
        return np.bincount(self.tree_labels(), self.edge_lengths())

    def select(self, rows: np.ndarray) -> Forest:
        """The nodes given by a mask or by rows. One whose parent is left out becomes a root."""
        rows = np.arange(len(self))[rows]
        new_row = np.full(len(self) + 1, -1)  # the spare entry sends -1 to -1
        new_row[rows] = np.arange(len(rows))
        return replace(
            self,
            points=self.points[rows],
            parent=new_row[self.parent[rows]],
            radii=self.radii[rows],
            types=self.types[rows],
        )

    def in_units(self, units: Units, voxel_size: Sequence[float] | None = None) -> Forest:
        """The same trees in µm or in voxels. Radii scale with the voxel's side in the plane."""
        if units not in ("um", "voxel"):
            raise InputError(f"units must be 'um' or 'voxel', not {units!r}")
        if units == self.units:
            return self
        if self.units is None:
            raise InputError("the tracing does not say its units, so it cannot be converted")
        size = self.voxel_size if voxel_size is None else voxel_size
        if size is None:
            raise InputError("converting between µm and voxels needs --voxel-size Z Y X")
        z, y, x = map(float, size)
        scale = np.array([z, y, x]) ** (1 if units == "um" else -1)
        return replace(
            self,
            points=self.points * scale,
            radii=self.radii * np.sqrt(scale[1] * scale[2]),
            units=units,
            voxel_size=(z, y, x),
        )

    def sample_cable(self, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points at most ``step`` apart along all edges.

        Returns their (m, 3) positions, the (m,) cable length that each stands for, and the (m,)
        row of the node whose edge each lies on.
        """
        lengths = self.edge_lengths()
        counts = np.ceil(lengths / step).astype(np.int64)
        node = np.repeat(np.arange(len(self)), counts)
        along = (np.arange(len(node)) - (counts.cumsum() - counts)[node] + 0.5) / counts[node]
        start = self.points[node]
        positions = start + along[:, None] * (self.points[self.parent[node]] - start)
        return positions, lengths[node] / counts[node], node

    def write_swc(self, path: str | PathLike[str]) -> None:
        """Write all trees to one SWC file, with ids from 1 and parents before children."""
        from gpurecon.io.swc import write_swc  # the one upward import: a shorthand for users

        write_swc(self, path)
