"""What is asked about one neuron: its joins by the cable at risk, and then its tips."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpurecon.assembly.editing.decisions import Decisions, Pair
from gpurecon.assembly.editing.review import doubtful_places
from gpurecon.graphs.traversal import child_counts
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins
from gpurecon.structures.trees import Trees

# What identifies a question: the z, y, x of one node, or of a join's two nodes in turn. Unlike
# rows, these outlast a deletion.
Place = tuple[float, ...]
_CROSSING_STEPS = 12  # from node to node; joins this near look like one place in a picture


class Topic(NamedTuple):
    """What a question on a join is about. It holds positions, so it outlasts any edit.

    Attributes
    ----------
    ends
        The z, y, x of each of its nodes.
    radius
        Around them, within which another join is of the same crossing.
    landmark
        The z, y, x of the root of the tree to be joined, or of the far end of the branch to be cut.
    cable
        As in `Question`.
    """

    ends: list[list[float]]
    radius: float
    landmark: list[float]
    cable: float


@dataclass(frozen=True)
class Question:
    """One place to look at, and whether the neurite at its first node goes on there.

    At a join, that is whether it joins the neurite at the second node.

    Attributes
    ----------
    kind
        ``"join"`` for a join that was made, ``"open"`` for one that was not, or ``"tip"`` for the
        end of a neurite. ``"view"`` asks nothing: it is a node that the user wished to see.
    nodes
        The rows of all nodes that it concerns, in the order of their letters A, B and so on.
    place
        The z, y, x of a tip, or of both nodes of the doubtful join that raised the question. Those
        need not be A and B.
    undone, made
        The joins that a flip would cut and make, as pairs of rows.
    doubt
        The probability that a join is decided wrongly.
    cable
        The length that a flip would move to another neuron.
    topic
        For a join, what tells whether another question repeats this one.
    """

    kind: str
    nodes: tuple[int, ...]
    place: Place
    undone: tuple[Pair, ...] = ()
    made: tuple[Pair, ...] = ()
    doubt: float = 0.0
    cable: float = 0.0
    topic: Topic | None = field(default=None, compare=False, repr=False)

    @property
    def cable_at_risk(self) -> float:
        """The length that is expected to be on the wrong neuron for this decision."""
        return self.doubt * self.cable

    @property
    def is_join(self) -> bool:
        """Whether it is about a join, made or not: true for the kinds "join" and "open"."""
        return bool(self.undone or self.made)

    @property
    def traced_answer(self) -> bool:
        """The answer that leaves the tracing as it is: yes only if a flip would just cut A from B.

        Where a flip makes a join, that new join is the one that is asked about.
        """
        return bool(self.undone) and not self.made


def questions_of(forest: Forest, neuron: int) -> list[Question]:
    """Return the open questions about the tree that holds the row ``neuron``.

    Joins come first, by falling cable at risk.
    """
    decisions = Decisions(forest, forest.joins or Joins.none())
    in_neuron = decisions.tree == decisions.tree[neuron]
    return _join_questions(decisions, in_neuron) + _tip_questions(forest, in_neuron)


def ranked_trees(forest: Forest) -> np.ndarray:
    """Return the root of each tree: those with a soma first, and then from the longest."""
    tree = forest.tree_labels()
    has_soma = np.bincount(tree, forest.is_soma) > 0
    root_trees = tree[forest.roots]
    return forest.roots[np.lexsort((-forest.tree_lengths()[root_trees], ~has_soma[root_trees]))]


def gained_cable(before: Forest, old_row: int | None, after: Forest, new_row: int | None) -> float:
    """Return the length of cable that one edit gave to a neuron, given a row of it in each forest.

    Cable that the same edit took away is not subtracted.
    """
    if old_row is None or new_row is None or len(after) < len(before):
        return 0.0  # only a deletion renumbers the rows, and it adds nothing
    old_tree, new_tree = before.tree_labels(), after.tree_labels()
    is_gained = new_tree == new_tree[new_row]
    is_gained[: len(before)] &= old_tree != old_tree[old_row]
    return float(after.edge_lengths()[is_gained].sum())


def _join_questions(decisions: Decisions, in_neuron: np.ndarray) -> list[Question]:
    """Ask about each place where at least one step of cable is at risk, from the most."""
    most_cable = decisions.tree_cable[decisions.tree[decisions.nodes]].sum(1)
    may_matter = decisions.doubt * most_cable >= decisions.step
    questions = []
    for row in doubtful_places(decisions, in_neuron[decisions.nodes].any(1) & may_matter):
        node, other = decisions.nodes[row].tolist()
        undone, made = decisions.alternative(node, other)
        doubt, cable = float(decisions.doubt[row]), decisions.moved_cable(undone, made)
        if doubt * cable >= decisions.step:
            kind = "join" if decisions.is_made[row] else "open"
            place = tuple(decisions.forest.points[[node, other]].ravel().tolist())
            nodes = _asked_nodes(undone, made, in_neuron)
            questions.append(Question(kind, nodes, place, tuple(undone), tuple(made), doubt, cable))
    questions.sort(key=lambda question: -question.cable_at_risk)
    return _with_topics(_one_for_each_node(questions, decisions.forest), decisions, in_neuron)


def _asked_nodes(undone: list[Pair], made: list[Pair], in_neuron: np.ndarray) -> tuple[int, ...]:
    """Return the nodes of these joins, beginning with the two whose join is asked about.

    The first is one that changes its partner, if any does, and else one of the chosen neuron.
    """
    freed = [end for pair in undone for end in pair]
    asked = sorted((made or undone)[0], key=lambda end: (end not in freed, not in_neuron[end], end))
    partners = [end for node in asked for pair in undone if node in pair for end in pair]
    return tuple(dict.fromkeys([*asked, *partners]))


def _one_for_each_node(questions: list[Question], forest: Trees) -> list[Question]:
    """Drop each question that shares a node, other than a soma, with an earlier one that is kept.

    The earlier one's answer settles that node's joins. See `confirm_joins`.
    """
    is_soma, is_taken = forest.is_soma, np.zeros(len(forest), bool)
    kept = []
    for question in questions:
        nodes = [node for node in question.nodes if not is_soma[node]]
        if not is_taken[nodes].any():
            is_taken[nodes] = True
            kept.append(question)
    return kept


def _with_topics(
    questions: list[Question], decisions: Decisions, in_neuron: np.ndarray
) -> list[Question]:
    forest = decisions.forest
    roots = forest.roots[np.argsort(decisions.tree[forest.roots])]  # of each tree

    def cable_start(question: Question) -> int:
        if others := [node for node in question.nodes if not in_neuron[node]]:
            return int(roots[decisions.tree[others[0]]])
        first, second = question.undone[0]
        return first if forest.parent[first] == second else second

    starts = np.array([cable_start(question) for question in questions], np.int64)
    landmarks = forest.points[np.where(in_neuron[starts], decisions.far_ends(starts), starts)]
    radius = _CROSSING_STEPS * decisions.step
    return [
        replace(q, topic=Topic(forest.points[[*q.nodes]].tolist(), radius, landmark, q.cable))
        for q, landmark in zip(questions, landmarks.tolist(), strict=True)
    ]


def _tip_questions(forest: Forest, in_neuron: np.ndarray) -> list[Question]:
    """Ask about each free end, from the last row, so that cable just added is followed first."""
    neighbours = child_counts(forest.parent) + (forest.parent >= 0)
    tips = np.flatnonzero(in_neuron & (neighbours <= 1) & ~forest.is_soma)[::-1]
    places = map(tuple, forest.points[tips].tolist())
    return [
        Question("tip", (tip,), place) for tip, place in zip(tips.tolist(), places, strict=True)
    ]
