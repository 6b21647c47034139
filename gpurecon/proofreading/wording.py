"""The words that ask a question, and that say how much is left."""

from __future__ import annotations

from dataclasses import dataclass
from string import ascii_uppercase as LETTERS

import numpy as np

from gpurecon.proofreading.questions import Question, ranked_trees
from gpurecon.proofreading.sketch import Answer, Sketch
from gpurecon.structures.forest import Forest

_CANNOT_TELL = "C: can't tell."


@dataclass(frozen=True)
class Wording:
    """A question, a line of ``details``, and a caption for each answer of its `Sketch`."""

    title: str
    details: str
    captions: tuple[str, ...]

    @classmethod
    def of(cls, question: Question, sketch: Sketch) -> Wording:
        """Word a question so that yes always means that fibre A goes on through the ring."""
        if question.kind == "tip":
            return cls(
                "Does fibre A go on beyond the ring?",
                f"Y: yes, trace it onward.    N: no, it ends inside the ring.    {_CANNOT_TELL}",
                ("Traced so far",),
            )
        if not question.is_join:
            details = "Click to edit here. L goes on with the questions."
            return cls("Is anything missing or wrong here?", details, ("As traced",))
        yes, no = map(_connections, sketch.answers)
        title, details = _asked(sketch)
        return cls(title, f"{details}    {_CANNOT_TELL}", (f"Y (yes): {yes}", f"N (no): {no}"))


def _asked(sketch: Sketch) -> tuple[str, str]:
    """Return the question on the join of A and B, and what its two answers mean in the image."""
    first, second, *others = (_name(piece, sketch.is_soma) for piece in range(len(sketch.ends)))
    if others:
        return (
            f"Inside the ring, does {first} join {second}, rather than {others[0]}?",
            "Y: A leads into B right here.    N: A leads into C, and only comes near B.",
        )
    if sketch.is_soma.sum() == 1:
        soma, fibre = (first, second) if sketch.is_soma[0] else (second, first)
        return (
            f"Inside the ring, does {fibre} grow out of {soma}?",
            "Y: it starts from the cell body right here.    N: it only passes by, or ends nearby.",
        )
    return (
        f"Inside the ring, does {first} join {second}?",
        "Y: one runs into the other or branches from it, right here.    "
        "N: they only cross, touch or end nearby.",
    )


def length_text(length: float, units: str | None) -> str:
    if units == "um":
        return f"{length / 1000:.1f} mm" if length >= 1000 else f"{length:.0f} µm"
    return f"{length:,.0f} {'voxels' if units else 'units'}"


def progress_text(questions: list[Question], answered: int) -> str:
    joins = sum(question.is_join for question in questions)
    return f"{answered} answered; left: joins {joins}, tips {len(questions) - joins}"


def question_label(question: Question, number: int | None, units: str | None) -> str:
    """Return a line such as ``Question 3: 120 µm at risk``. An undecided one has no ``number``."""
    name = "Could not tell" if number is None else f"Question {number}"
    if question.is_join:
        return f"{name}: {length_text(question.cable_at_risk, units)} at risk"
    return "{}: tip at {:.0f}, {:.0f}, {:.0f}".format(name, *question.place)


def neuron_menu(
    forest: Forest, neuron: int | None, count: int
) -> tuple[list[tuple[str, int]], int | None]:
    """Return a line with its root for the first ``count`` trees and the chosen, and that root."""
    if neuron is None:
        return [], None
    tree, lengths, roots = forest.tree_labels(), forest.tree_lengths(), ranked_trees(forest)
    with_soma = set(tree[forest.is_soma].tolist())
    chosen = int(roots[tree[roots] == tree[neuron]][0])
    lines = []
    for root in dict.fromkeys([*roots[:count].tolist(), chosen]):
        text = f"{tree[root] + 1}: {length_text(lengths[tree[root]], forest.units)}"
        lines.append((text + ", with a soma" * (tree[root] in with_soma), root))
    return lines, chosen


def _name(piece: int, is_soma: np.ndarray) -> str:
    return f"{'cell body' if is_soma[piece] else 'fibre'} {LETTERS[piece]}"


def _connections(answer: Answer) -> str:
    """Return words such as ``A joins B; C joins D``."""
    pairs = sorted(sorted(LETTERS[piece] for piece in link) for link in answer.links)
    return "; ".join(f"{first} joins {second}" for first, second in pairs) or "A does not join B"
