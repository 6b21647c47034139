"""What a flip would do at each join: the joins that change, and the cable that moves."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from itertools import permutations

import numpy as np

from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import sum_beyond
from gpurecon.structures.joins import Joins
from gpurecon.structures.trees import Trees

Pair = tuple[int, int]  # the rows of a join's two nodes
_RIVAL_SHARE = 0.5  # two decisions at one node whose doubts are this alike are one choice


def anchors(forest: Trees) -> np.ndarray:
    """Return the (n,) mask of the nodes that a cut neuron stays with: somas and seeds."""
    return forest.is_soma if forest.neuron is None else forest.is_soma | (forest.neuron > 0)


class Decisions:
    """The joins of a forest, indexed so that a query about one does not walk the forest.

    Attributes
    ----------
    joins
        The m `Joins.distinct`, in the order of the arrays below.
    nodes : (m, 2) int
        The rows that each join connects. One that is made has its child first.
    is_made, is_open : (m,) bool
        Whether a join is an edge, and whether it could be made without a loop.
    doubt : (m,)
        The probability that the decision is wrong.
    tree : (n,) int
        The tree of each node.
    step
        The usual distance from node to node, which in our own tracings is a working voxel.
    """

    def __init__(self, forest: Trees, joins: Joins) -> None:
        joins = joins.distinct()
        self.forest, self.joins = forest, joins
        self.tree = forest.tree_labels()
        self.is_made = joins.are_made(forest.parent)
        self.is_open = self.tree[joins.nodes[:, 0]] != self.tree[joins.nodes[:, 1]]
        self.doubt = joins.doubts(forest.parent)
        is_parent_first = forest.parent[joins.nodes[:, 1]] == joins.nodes[:, 0]
        self.nodes = np.where(is_parent_first[:, None], joins.nodes[:, ::-1], joins.nodes)

        self._is_soma = forest.is_soma
        self._lengths = lengths = forest.edge_lengths()
        self.step = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        self.tree_cable = np.bincount(self.tree, lengths)
        self._ends_by_node = np.argsort(self.nodes.ravel(), kind="stable")  # end // 2 is the join
        self._sorted_nodes = self.nodes.ravel()[self._ends_by_node]

    def cable_on_each_side(self) -> np.ndarray:
        """Return the (m, 2) lengths of cable on the two sides of each join."""
        cable = self.tree_cable[self.tree[self.nodes]]
        beyond = self._cable_beyond[self.nodes[self.is_made, 0]]
        cable[self.is_made] = np.column_stack([beyond, cable[self.is_made, 0] - beyond])
        return cable

    def alternative(self, node: int, other: int) -> tuple[list[Pair], list[Pair]]:
        """Return the joins that a flip would undo, and those that it would make.

        A *rival* is another decision at one of the two nodes that is about as doubtful. A made join
        gives way to its likeliest open rival. An open join, when it is made, undoes its made
        rivals, and the two nodes which that frees are joined if they had an open join: a crossing
        swaps arms. A soma takes any number of neurites, so joins are no rivals there.
        """
        to_make, parent = (node, other), self.forest.parent
        own_doubt = max((self.doubt[row] for row in self._rows_at(to_make, sides=2)), default=0)

        def rivals(pair: Pair, is_of_kind: np.ndarray) -> list[int]:
            rows = [row for row in self._rows_at(pair, sides=1) if is_of_kind[row]]
            contested = {end for end in pair if not self._is_soma[end]}
            rows = [row for row in rows if contested.intersection(self._pair(row))]
            return [row for row in rows if self.doubt[row] > _RIVAL_SHARE * own_doubt]

        if parent[node] == other or parent[other] == node:
            if not (open_rivals := rivals(to_make, self.is_open)):
                return [(node, other)], []
            to_make = self._pair(max(open_rivals, key=lambda row: self.doubt[row]))
        to_undo = list(dict.fromkeys(map(self._pair, rivals(to_make, self.is_made))))
        freed = tuple({end for pair in to_undo for end in pair} - set(to_make))
        between_freed = [row for row in self._rows_at(freed, sides=2) if self.is_open[row]]
        return to_undo, [to_make, *map(self._pair, between_freed[:1])]

    def moved_cable(self, undone: list[Pair], made: list[Pair]) -> float:
        """Return the length of cable that an `alternative` would move to another neuron.

        Each tree lives on in the new tree that gets its soma or seed, or else most of its cable.
        The rest of its cable has moved.
        """
        pieces = self._pieces(undone, made)
        new_tree = {node: node for node in pieces}
        for first, second in made:
            old, new = new_tree[second], new_tree[first]
            new_tree = {node: new if tree == old else tree for node, tree in new_tree.items()}

        def kept(heir_of: dict[int, int | None]) -> tuple[float, float]:
            staying = [pieces[n] for n in pieces if heir_of[self.tree[n]] == new_tree[n]]
            return sum(held > 0 for held, _ in staying), sum(cable for _, cable in staying)

        old_trees = list({self.tree[node] for node in pieces})
        heirs = permutations([*set(new_tree.values()), None], len(old_trees))
        _, kept_cable = max(kept(dict(zip(old_trees, heir, strict=True))) for heir in heirs)
        return max(sum(cable for _, cable in pieces.values()) - kept_cable, 0.0)

    def far_ends(self, nodes: np.ndarray) -> np.ndarray:
        """Return the tip that each node leads to, by the child with most cable at each fork."""
        parent = self.forest.parent
        children = np.flatnonzero(parent >= 0)
        heaviest = children[best_rows(parent[children], -self._cable_beyond[children])]
        onward = np.arange(len(parent))
        onward[parent[heaviest]] = heaviest
        while (onward[onward[nodes]] != onward[nodes]).any():  # each turn doubles the distance
            onward = onward[onward]
        return np.asarray(onward[nodes])

    def _pieces(self, undone: list[Pair], made: list[Pair]) -> dict[int, tuple[float, float]]:
        """Count the `anchors` and the cable of each piece that is left once ``undone`` are cut.

        The keys are the nodes of the joins. Every undone join ends at a *hub*, a node of the first
        made join, so each cuts one piece from the hub's tree.
        """
        hubs = made[0] if made else undone[0][:1]
        pieces = {hub: self._whole_tree(hub) for hub in hubs}
        for first, second in undone:
            hub, end = (first, second) if first in hubs else (second, first)
            is_child = self.forest.parent[end] == hub
            child = end if is_child else hub
            edge, held, cable = self._lengths[child], *self._beyond(child)
            if not is_child:  # the piece is all of the tree that does not hang from the hub
                tree_anchors, tree_cable = self._whole_tree(hub)
                held, cable = tree_anchors - held, tree_cable - cable - edge
            pieces[end] = held, cable
            pieces[hub] = pieces[hub][0] - held, pieces[hub][1] - cable - edge
        return pieces

    def _whole_tree(self, node: int) -> tuple[float, float]:
        return self._tree_anchors[self.tree[node]], self.tree_cable[self.tree[node]]

    def _beyond(self, node: int) -> tuple[float, float]:
        return self._anchors_beyond[node], self._cable_beyond[node]

    @cached_property
    def _cable_beyond(self) -> np.ndarray:
        return sum_beyond(self.forest.parent, self._lengths) - self._lengths

    @cached_property
    def _anchors_beyond(self) -> np.ndarray:
        is_anchor, parent = anchors(self.forest), self.forest.parent
        are_all_roots = (parent[is_anchor] < 0).all()
        return is_anchor.astype(np.int8) if are_all_roots else sum_beyond(parent, is_anchor)

    @cached_property
    def _tree_anchors(self) -> np.ndarray:
        return np.bincount(self.tree[anchors(self.forest)], minlength=len(self.tree_cable))

    def _rows_at(self, nodes: tuple[int, ...], sides: int) -> list[int]:
        """Return, in order, the joins that have just so many of their two sides among ``nodes``."""
        spans = self._sorted_nodes.searchsorted([(node, node + 1) for node in nodes]).tolist()
        ends = (end for start, stop in spans for end in self._ends_by_node[start:stop].tolist())
        return sorted(row for row, n in Counter(end // 2 for end in ends).items() if n == sides)

    def _pair(self, row: int) -> Pair:
        first, second = self.nodes[row].tolist()
        return first, second
