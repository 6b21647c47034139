"""What the type model knows about each node of an outline.

A *stem* is a neurite that leaves a soma, or a whole loose tree. A *branch* follows the longest path
from its start to a tip, and a *limb* is a subtree that leaves its stem's longest path. A *piece* is
what hangs together without a bridge. Most lengths are in radii of the cell's soma.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.types.outline import STEP_VOX, bridged
from gpurecon.assembly.types.surroundings import Surroundings
from gpurecon.graphs.groups import best_rows, rank_within
from gpurecon.graphs.traversal import child_counts, sum_beyond, sum_to_root
from gpurecon.structures.curves import dot, norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

# The model was trained with these values.
_FARTHEST_DENDRITE = 300  # in soma radii, about 2 mm; a soma further away is not looked at
_ASSUMED_SOMA_RADIUS_VOX = 8.0
_UNSEEN_SOMA_RADIUS_VOX = 3.5  # up to this, it is the small ball that stands for a user's point
_THINNEST_VOX = 0.3
_LONGEST_TWIG_VOX = 1.5 * STEP_VOX
_PROXIMAL_PATH = 3  # in soma radii; weights that favour cable near the soma fall off beyond it
_DENDRITE_REACH = 40  # in soma radii; the falloff of the loose cable that counts as near a soma
_TINY = 1e-9
_LIMB, _PIECE, _STEM = 2, 3, 4  # columns of `Features.starts`


@dataclass(frozen=True)
class Features:
    """The features of an outline's nodes, without the repeats that the model's input has.

    Attributes
    ----------
    subtrees : (n, j)
        Those of the subtree that each node starts.
    starts : (n, k)
        The nodes whose subtrees describe each node: itself, the starts of its branch, limb, piece
        and stem, and the fork that its branch leaves.
    own : (n, l)
        Those of each node's path from the soma, of its stem among the soma's others, and of the
        loose cable around that soma.
    surroundings
        The other cable near each node, and near the start of its piece.
    """

    subtrees: np.ndarray
    starts: np.ndarray
    own: np.ndarray
    surroundings: Surroundings

    @classmethod
    def of(cls, outline: Forest) -> Features:
        """Describe an outline that has at least one node, and whose somas are roots."""
        arbors = _Arbors(outline)
        subtrees = arbors.subtrees()
        own = [*arbors.paths(), *_among_stems(arbors, subtrees), *_other_loose_cable(arbors)]
        starts = arbors.starts()
        traits = [subtrees[name] for name in ("path", "reach", "farthest", "radius", "outwardness")]
        traits += [subtrees[name][starts[:, _LIMB]] for name in ("cable", "farthest", "tips")]
        traits += [subtrees["farthest"][starts[:, _STEM]]]
        surroundings = Surroundings(outline.points, starts[:, _LIMB], _as_table(traits))
        return cls(_as_table(list(subtrees.values())), starts, _as_table(own), surroundings)

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        """Return the model's input for some nodes, with a row for each."""
        starts = self.starts[rows]
        around = [self.surroundings.around(nodes) for nodes in (rows, starts[:, _PIECE])]
        return np.hstack([self.subtrees[starts].reshape(len(rows), -1), self.own[rows], *around])


class _Arbors:
    """A bridged outline, with each node's soma and its path from there. All arrays are (n,)."""

    def __init__(self, outline: Forest) -> None:
        forest, self.is_bridge = bridged(outline)
        self.parent = parent = forest.parent
        self.radii = np.fmax(forest.radii, _THINNEST_VOX)
        self.is_soma = forest.types == SOMA_TYPE
        self.children = child_counts(parent)
        self.is_fork = (self.children > 1) & ~self.is_soma
        self.starts_stem = (parent < 0) | self.is_soma[parent]
        self.stem = self.nearest_above(self.starts_stem)

        root = self.nearest_above(parent < 0)
        self.is_attached = self.is_soma[root]
        self.soma = _nearest_somas(forest, root)
        self.has_soma = self.soma >= 0
        is_seen = self.has_soma & (self.radii[self.soma] > _UNSEEN_SOMA_RADIUS_VOX)
        self.soma_radius = np.where(is_seen, self.radii[self.soma], _ASSUMED_SOMA_RADIUS_VOX)
        centres = forest.points[np.where(self.has_soma, self.soma, root)]
        self.offsets = (forest.points - centres) / self.soma_radius[:, None]  # (n, 3)
        self.distance = norm(self.offsets)

        self.edge_voxels = forest.edge_lengths()
        within_soma = (parent >= 0) & self.is_soma[parent]
        self.lengths = np.maximum(self.edge_voxels / self.soma_radius - within_soma, 0)
        self.path = sum_to_root(parent, self.lengths)
        self.reach = _max_beyond(parent, self.path) - self.path + self.lengths

        self.cell_reach = self.reach[np.where(self.has_soma, self.soma, root)]

        heading = unit(self.offsets - self.offsets[parent]) * (parent >= 0)[:, None]
        self.outwardness = dot(heading, unit(self.offsets))
        self.turn = (1 - dot(heading, heading[parent])) * ~self.starts_stem  # 2 for a reversal

    def nearest_above(self, is_marked: np.ndarray) -> np.ndarray:
        """Return each node's nearest marked ancestor, or itself if marked. Roots must be marked."""
        above = np.where(is_marked, np.arange(len(is_marked)), self.parent)
        while not is_marked[above].all():  # each turn doubles the distance covered
            above = above[above]
        return above

    def starts(self) -> np.ndarray:
        """Return `Features.starts`."""
        starts_branch = np.ones(len(self.parent), bool)
        starts_branch[best_rows(self.parent, -self.reach)] = False  # each node's longest child
        starts_branch &= ~self.starts_stem
        starts_limb = starts_branch & (sum_to_root(self.parent, 1 * starts_branch) == 1)
        branch, limb, piece = (
            self.nearest_above(marks | self.starts_stem)
            for marks in (starts_branch, starts_limb, self.is_bridge)
        )
        fork = np.where(self.starts_stem[branch], branch, self.parent[branch])
        return np.column_stack([np.arange(len(branch)), branch, limb, piece, self.stem, fork])

    def subtrees(self) -> dict[str, np.ndarray]:
        """Describe each node's subtree by the logs of its size, place and calibre.

        Only ``outwardness`` is no log: the mean cosine between its edges and the way from the soma.
        """
        beyond = partial(sum_beyond, self.parent)
        parent_in_piece = np.where(self.is_bridge, -1, self.parent)
        is_tip = self.children == 0
        # A spine that was traced is a twig of one short edge.
        is_twig = is_tip & self.is_fork[self.parent] & (self.edge_voxels < _LONGEST_TWIG_VOX)
        weights = self.lengths + _TINY
        proximal_weights = (
            weights / (_PROXIMAL_PATH + self.path) ** 3
        )  # these favour a subtree's trunk
        sizes = {
            "cable": beyond(self.lengths),
            "reach": self.reach,
            "tips": beyond(1.0 * (is_tip & ~is_twig)),
            "twigs": beyond(1.0 * is_twig),
            "cable in piece": sum_beyond(parent_in_piece, self.lengths),
            "path": self.path,
            "distance": self.distance,
            "farthest": _max_beyond(self.parent, self.distance),
        }
        calibres = {
            "radius": beyond(weights * self.radii) / beyond(weights),
            "trunk radius": beyond(proximal_weights * self.radii) / beyond(proximal_weights),
        }
        return {
            **{name: np.log1p(size) for name, size in sizes.items()},
            **{name: np.log(calibre) for name, calibre in calibres.items()},
            "outwardness": beyond(weights * self.outwardness) / beyond(weights),
        }

    def paths(self) -> list[np.ndarray]:
        """Return the features of each node itself, and of the path that leads to it."""
        along = partial(sum_to_root, self.parent)
        weights = (self.lengths + _TINY) * ~self.is_soma + _TINY**2
        farthest_so_far = _max_above(self.parent, self.distance)
        return [
            self.has_soma,
            self.is_attached,
            np.log(self.soma_radius),
            np.log(self.radii),
            np.log(along(weights * self.radii) / along(weights)),
            np.log1p(along(1.0 * self.is_fork)),
            np.log1p(along(1.0 * self.is_bridge)),
            np.log1p(along(self.edge_voxels * self.is_bridge)),
            self.outwardness,
            # A path that doubles back, or that returns from afar, may hold a wrong join.
            np.log1p(along(np.maximum(self.turn - 1, 0))),
            np.log1p(farthest_so_far),
            np.log1p(self.cell_reach),
        ]


def _among_stems(arbors: _Arbors, subtrees: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Compare each node's stem with the other stems of its soma. Without others, all is 0."""
    count, stem, soma = len(arbors.stem), arbors.stem, arbors.soma
    stems = np.flatnonzero(arbors.starts_stem & arbors.is_attached & ~arbors.is_soma)
    is_own = np.isin(stem, stems)  # a loose tree is none of its soma's stems

    def sum_of_others(values: np.ndarray) -> np.ndarray:
        # The spare row serves the soma -1.
        return np.bincount(soma[stems], values[stems], count + 1)[soma] - values[stem] * is_own

    def best_other(values: np.ndarray) -> np.ndarray:
        rank = rank_within(soma[stems], -values[stems])
        first, second = np.zeros((2, count + 1), np.int64)
        first[soma[stems[rank == 0]]] = stems[rank == 0]
        second[soma[stems[rank == 1]]] = stems[rank == 1]
        return np.where(first[soma] == stem, second[soma], first[soma])

    others = sum_of_others(np.ones(count))
    columns = [np.log1p(others)]
    for name in ("cable", "reach", "tips", "radius", "trunk radius"):
        values = subtrees[name]
        columns.append(values[stem] - values[best_other(values)])
        columns.append(values[stem] - sum_of_others(values) / np.maximum(others, 1))

    # An apical dendrite points away from the other stems, and an axon away from the apical.
    outward = unit(arbors.offsets)
    pulls = outward * (arbors.lengths / (_PROXIMAL_PATH + arbors.path))[:, None]
    headings = unit(np.column_stack([np.bincount(stem, pull, count) for pull in pulls.T]))
    mean_of_others = np.column_stack([sum_of_others(axis) for axis in headings.T])
    mean_of_others /= np.maximum(others, 1)[:, None]
    for reference in (mean_of_others, headings[best_other(subtrees["tips"])]):
        columns += [dot(reference, headings[stem]), dot(reference, outward)]
    return [column * (others > 0) for column in columns]


def _other_loose_cable(arbors: _Arbors) -> list[np.ndarray]:
    """Measure the bridged and the loose cable around each node's soma, without its own piece.

    Where there is much, other cells' axons pass by. Where there is none, a piece is the cell's own.
    """
    piece = arbors.nearest_above(arbors.is_bridge | (arbors.parent < 0))
    near_soma = arbors.lengths * np.exp(-arbors.distance / _DENDRITE_REACH) * arbors.has_soma
    columns = []
    for is_counted in (arbors.is_attached & arbors.is_bridge[piece], ~arbors.is_attached):
        cable = near_soma * is_counted
        of_soma = np.bincount(arbors.soma + 1, cable)[arbors.soma + 1]
        columns.append(np.log1p(np.maximum(of_soma - np.bincount(piece, cable)[piece], 0)))
    return columns


def _nearest_somas(forest: Forest, root: np.ndarray) -> np.ndarray:
    """Return the row of the soma nearest to each node's ``root``, or -1 if none is in range."""
    somas, roots = np.flatnonzero(forest.types == SOMA_TYPE), forest.roots
    soma_of_root = np.full(len(forest), -1)
    if len(somas):
        distance, nearest = KDTree(forest.points[somas]).query(forest.points[roots])
        is_in_range = distance <= _FARTHEST_DENDRITE * forest.radii[somas[nearest]]
        soma_of_root[roots] = np.where(is_in_range, somas[nearest], -1)
    return soma_of_root[root]


def _max_beyond(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each node the largest of ``values`` over it and all its descendants."""
    largest, above = values.copy(), np.append(parent, -1)  # the last row serves the parent -1
    while len(rows := np.flatnonzero(above >= 0)):  # each turn doubles the distance covered
        np.maximum.at(largest, above[rows], largest[rows])
        above = above[above]
    return largest


def _max_above(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each node the largest of ``values`` over it and all its ancestors."""
    largest, above = values.copy(), np.append(parent, -1)  # the last row serves the parent -1
    while len(rows := np.flatnonzero(above >= 0)):  # each turn doubles the distance covered
        largest[rows] = np.maximum(largest[rows], largest[above[rows]])
        above = above[above]
    return largest


def _as_table(columns: list[np.ndarray]) -> np.ndarray:
    return np.stack(columns, axis=1, dtype=np.float32)
