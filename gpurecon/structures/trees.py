"""Trees of points, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import component_labels, orient, parent_edges
from gpurecon.structures.joins import Joins

Units = Literal["um", "voxel"]
VoxelSize = tuple[float, float, float]
SOMA_TYPE, AXON_TYPE, DENDRITE_TYPE, APICAL_TYPE = 1, 2, 3, 4  # SWC's codes
# The columns that a forest may lack, each with its value at a node of which nothing is known.
_OPTIONAL_COLUMNS = {"neurite_probability": np.float32(np.nan), "neuron": np.uint32(0)}


def _unset() -> np.ndarray:
    return np.zeros(0)


def _column(name: str, values: Any, dtype: type) -> np.ndarray:
    """Return one of a forest's attributes as an array. It may be a tensor on any device."""
    values = values.detach().cpu() if hasattr(values, "detach") else values
    with suppress(TypeError, ValueError):
        column: np.ndarray = np.asarray(values, dtype)
        if column.ndim:
            return column
    raise InputError(f"Forest.{name} must be an array of numbers, not a {type(values).__name__}")


@dataclass(frozen=True, eq=False)
class Trees:
    """The data and geometry of a `gpurecon.Forest`, which describes the attributes."""

    points: np.ndarray
    parent: np.ndarray
    radii: np.ndarray = field(default_factory=_unset)
    types: np.ndarray = field(default_factory=_unset)
    units: Units | None = None
    voxel_size: VoxelSize | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    origin: VoxelSize | None = None
    volume: Any = None
    joins: Joins | None = None
    neurite_probability: np.ndarray | None = None
    neuron: np.ndarray | None = None

    def __post_init__(self) -> None:
        parent = _column("parent", self.parent, np.int64)
        radii = _column("radii", self.radii, np.float64)
        types = _column("types", self.types, np.int64)
        count = len(parent)
        columns = {
            "points": _column("points", self.points, np.float64) if count else np.zeros((0, 3)),
            "parent": parent,
            "radii": radii if len(radii) else np.ones(count),
            "types": types if len(types) else np.zeros(count, np.int64),
        }
        for name, column in columns.items():
            expected = (count, 3) if name == "points" else (count,)
            if column.shape != expected:
                raise InputError(f"Forest.{name} must have shape {expected}, not {column.shape}")
            object.__setattr__(self, name, column)
        if count and not -1 <= self.parent.min() <= self.parent.max() < count:
            raise InputError(f"Forest.parent must hold -1 or rows below {count}")
        if self.joins is not None and self.joins.nodes.max(initial=-1) >= count:
            object.__setattr__(self, "joins", None)  # they refer to another forest's nodes
        for name in _OPTIONAL_COLUMNS:
            if (optional := getattr(self, name)) is not None:  # a longer one is another forest's
                fitted = self._filled_column(name) if len(optional) <= count else None
                object.__setattr__(self, name, fitted)

    def _filled_column(self, name: str) -> np.ndarray:
        """Return one of `_OPTIONAL_COLUMNS`, with a value for any node that was appended since."""
        unknown, column = _OPTIONAL_COLUMNS[name], getattr(self, name)
        known = np.asarray([] if column is None else column, unknown.dtype)
        missing = len(self) - len(known)
        return np.append(known, np.full(missing, unknown)) if missing else known

    @classmethod
    def empty(cls) -> Self:
        """Return a forest with no nodes."""
        return cls(np.zeros((0, 3)), np.zeros(0, np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Return the trees of all ``parts`` in order, with the first's units and provenance."""
        if not parts:
            return cls.empty()
        starts = np.cumsum([0, *map(len, parts)])
        parents = [
            np.where(part.parent < 0, -1, part.parent + start)
            for part, start in zip(parts, starts, strict=False)
        ]
        optional: dict[str, Any] = {
            name: np.concatenate([part._filled_column(name) for part in parts])
            for name in _OPTIONAL_COLUMNS
            if any(getattr(part, name) is not None for part in parts)
        }
        return replace(
            parts[0],
            points=np.concatenate([part.points for part in parts]),
            parent=np.concatenate(parents),
            radii=np.concatenate([part.radii for part in parts]),
            types=np.concatenate([part.types for part in parts]),
            joins=None,
            **optional,
        )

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
    def is_soma(self) -> np.ndarray:
        """Which (n,) nodes have SWC's soma type.

        If there are more than three nodes and all have that type, none counts as a soma.
        """
        marked = self.types == SOMA_TYPE
        return marked & (len(self) <= 3 or not marked.all())

    @property
    def cable_length(self) -> float:
        """The sum of all distances from a node to its parent."""
        return float(self.edge_lengths().sum())

    @property
    def is_in_order(self) -> bool:
        """Whether the nodes are listed tree by tree, with parents before children."""
        rows = np.arange(len(self))
        is_root = self.parent < 0
        last_root = np.maximum.accumulate(rows * is_root)  # at or before each row
        return bool((is_root | ((self.parent < rows) & (self.parent >= last_root))).all())

    def edge_lengths(self) -> np.ndarray:
        """Return the (n,) distance from each node to its parent, which is 0 at a root."""
        squares = sum((column - column[self.parent]) ** 2 for column in self.points.T)
        return np.where(self.parent < 0, 0.0, np.sqrt(squares))

    def tree_labels(self) -> np.ndarray:
        """Return the (n,) tree of each node, counted from 0 in order of first appearance."""
        if self.is_in_order:
            return (self.parent < 0).cumsum() - 1
        return component_labels(len(self), parent_edges(self.parent))

    def tree_lengths(self) -> np.ndarray:
        """Return the cable length of each tree, in the order of `tree_labels`."""
        return np.bincount(self.tree_labels(), self.edge_lengths())

    def tree_probabilities(self) -> np.ndarray:
        """Return each tree's probability of being a neurite, in the order of `tree_labels`.

        That is the mean of its nodes' ``neurite_probability``, or NaN if none of them has one.
        """
        tree, of_nodes = self.tree_labels(), self._filled_column("neurite_probability")
        judged = np.bincount(tree, np.isfinite(of_nodes))
        return np.bincount(tree, np.nan_to_num(of_nodes)) / np.where(judged, judged, np.nan)

    def select(self, rows: np.ndarray) -> Self:
        """Return the nodes in a mask or in rows. One whose parent is left out becomes a root."""
        rows = np.arange(len(self))[rows]
        new_row = np.full(len(self) + 1, -1)  # the spare entry sends -1 to -1
        new_row[rows] = np.arange(len(rows))
        optional = {
            name: column[rows]
            for name in _OPTIONAL_COLUMNS
            if (column := getattr(self, name)) is not None
        }
        return replace(
            self,
            points=self.points[rows],
            parent=new_row[self.parent[rows]],
            radii=self.radii[rows],
            types=self.types[rows],
            joins=None if self.joins is None else self.joins.renumbered(new_row),
            **optional,
        )

    def rooted_at_somas(self) -> Self:
        """Return the same nodes, with each tree that has a soma rooted at it."""
        somas = np.flatnonzero(self.is_soma)
        if self.is_soma[self.roots].all() or not len(somas):
            return self
        # Each tree takes its first candidate: a soma that is a root already, any soma, or its root.
        candidates = np.concatenate([somas[self.parent[somas] < 0], somas, self.roots])
        roots = candidates[np.unique(self.tree_labels()[candidates], return_index=True)[1]]
        return replace(self, parent=orient(len(self), parent_edges(self.parent), roots)[0])

    def longest_trees(self, count: int) -> list[Self]:
        """Return the ``count`` trees with the most cable, longest first, as separate forests."""
        labels = self.tree_labels()
        order = np.argsort(-self.tree_lengths(), kind="stable")
        return [self.select(labels == tree) for tree in order[:count]]

    def edge_distances(self, point: Sequence[float]) -> np.ndarray:
        """Return the (n,) distance from a (z, y, x) point to each node's edge to its parent."""
        edges = np.where(self.parent[:, None] < 0, 0, self.points[self.parent] - self.points)
        offsets = np.subtract(point, self.points)
        # The point's projection onto each edge, from 0 at the node to 1 at its parent.
        along = (offsets * edges).sum(1) / np.maximum((edges**2).sum(1), 1e-12)
        return np.linalg.norm(offsets - along.clip(0, 1)[:, None] * edges, axis=1)

    def tree_at(self, point: Sequence[float]) -> Self:
        """Return the tree that passes nearest to a (z, y, x) point in the forest's units."""
        if not len(self):
            return self
        labels = self.tree_labels()
        return self.select(labels == labels[self.edge_distances(point).argmin()])

    def in_units(self, units: Units, voxel_size: Sequence[float] | None = None) -> Self:
        """Return the trees in µm or in voxels. Radii scale with the voxel's side in the plane."""
        if units not in ("um", "voxel"):
            raise InputError(f"units must be 'um' or 'voxel', not {units!r}")
        if units == self.units:
            return self
        if self.units is None:
            raise InputError("the tracing does not say its units, so it cannot be converted")
        size = self.voxel_size if voxel_size is None else voxel_size
        if size is None:
            raise InputError("converting between µm and voxels needs `voxel_size` Z Y X")
        if len(size) != 3 or not all(0 < side < np.inf for side in size):
            raise InputError(f"the voxel size must be Z Y X, each above 0, not {list(size)}")
        z, y, x = map(float, size)
        scale = np.array([z, y, x]) ** (1 if units == "um" else -1)
        origin = np.array(self.origin or (0.0, 0.0, 0.0))
        points = self.points * scale + origin if units == "um" else (self.points - origin) * scale
        return replace(
            self,
            points=points,
            radii=self.radii * np.sqrt(scale[1] * scale[2]),
            units=units,
            voxel_size=(z, y, x),
        )

    def sample_cable(self, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sample points at most ``step`` apart along all edges.

        Returns their (m, 3) positions, the (m,) cable length that each stands for, and the (m,)
        row of the node whose edge each lies on.
        """
        lengths = self.edge_lengths()
        counts = np.ceil(lengths / step).astype(np.int64)
        node = np.repeat(np.arange(len(self)), counts)
        rank = np.arange(len(node)) - (counts.cumsum() - counts)[node]  # of a sample on its edge
        along = (rank + 0.5) / counts[node]
        start = self.points[node]
        positions = start + along[:, None] * (self.points[self.parent[node]] - start)
        return positions, lengths[node] / counts[node], node
