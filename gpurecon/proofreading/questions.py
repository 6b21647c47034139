"""What is asked about one neuron: its joins by the cable at risk, and then its tips."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.assembly.editing.decisions import Decisions, Pair
from gpurecon.assembly.editing.review import doubtful_places
from gpurecon.graphs.traversal import child_counts
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins

# The z, y, x of a question's nodes, one after the other. Unlike rows, these outlast a deletion.
Place = tuple[float, ...]


@dataclass(frozen=True)
class Question:
    """One place to look at.

    Attributes
    ----------
    kind
        ``"join"`` for a join that was made, ``"open"`` for one that was not, or ``"tip"`` for the
        end of a neurite. ``"view"`` asks nothing: it is a node that the user wished to see.
    nodes
        The rows of all nodes that it concerns, beginning with those of the chosen neuron.
    place
        The z, y, x of the node at which it is listed, and then those of a join's other node.
    undone, made
        The joins that a flip would cut and make, as pairs of rows.
    doubt
        The probability that a join is decided wrongly.
    cable
        The length that a flip would move to another neuron.
    """

    kind: str
    nodes: tuple[int, ...]
    place: Place
    undone: tuple[Pair, ...] = ()
    made: tuple[Pair, ...] = ()
    doubt: float = 0.0
    cable: float = 0.0

    @property
    def cable_at_risk(self) -> float:
        """The length that is expected to be on the wrong neuron for this decision."""
        return self.doubt * self.cable

    @property
    def is_join(self) -> bool:
        """Whether there is an alternative to flip to."""
        return bool(self.undone or self.made)


def questions_of(forest: Forest, neuron: int) -> list[Question]:
    """Return the open questions about the tree that holds the row ``neuron``, in order."""
    decisions = Decisions(forest, forest.joins or Joins.none())
    in_neuron = decisions.tree == decisions.tree[neuron]
    return _join_questions(decisions, in_neuron) + _tip_questions(forest, in_neuron)


def ranked_trees(forest: Forest) -> np.ndarray:
    """Return the root of each tree: those with a soma first, and then from the longest."""
    tree = forest.tree_labels()
    has_soma = np.bincount(tree, forest.is_soma) > 0
    root_trees = tree[forest.roots]
    return forest.roots[np.lexsort((-forest.tree_lengths()[root_trees], ~has_soma[root_trees]))]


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
            ends = {end for pair in (*undone, *made) for end in pair}
            nodes = tuple(sorted(ends, key=lambda end: (not in_neuron[end], end)))
            questions.append(Question(kind, nodes, place, tuple(undone), tuple(made), doubt, cable))
    return sorted(questions, key=lambda question: -question.cable_at_risk)


def _tip_questions(forest: Forest, in_neuron: np.ndarray) -> list[Question]:
    """Ask about each free end, from the last row, so that cable just added is followed first."""
    neighbours = child_counts(forest.parent) + (forest.parent >= 0)
    tips = np.flatnonzero(in_neuron & (neighbours <= 1) & ~forest.is_soma)[::-1]
    places = map(tuple, forest.points[tips].tolist())
    return [
        Question("tip", (tip,), place) for tip, place in zip(tips.tolist(), places, strict=True)
    ]
