"""The words that ask a question, and that say how much is left."""

from __future__ import annotations

from dataclasses import dataclass
from string import ascii_uppercase as LETTERS

import numpy as np

from gpurecon.proofreading.questions import Place, Question, ranked_trees
from gpurecon.proofreading.sketch import Answer, Sketch
from gpurecon.structures.forest import Forest


@dataclass(frozen=True)
class Wording:
    """A question, a line of ``details``, and a caption for each answer of its `Sketch`."""

    title: str
    details: str
    captions: tuple[str, ...]

    @classmethod
    def of(cls, question: Question, sketch: Sketch, units: str | None) -> Wording:
        if question.kind == "tip":
            details = "If it goes on, E traces onward. Or click where it leads, and press B."
            return cls("Does neurite A end at the ring?", details, ("K: yes, it ends here",))
        if not question.is_join:
            details = "Click to edit here. K goes on with the questions."
            return cls("Is anything missing or wrong here?", details, ("As traced",))
        names = _listed([f"{'soma ' * int(s)}{LETTERS[n]}" for n, s in enumerate(sketch.is_soma)])
        kept, flipped = map(_connections, sketch.answers)
        return cls(
            f"Are {names} connected at the ring?"
            if len(sketch.ends) == 2
            else f"How do {names} connect at the ring?",
            "Judge by the image, and press K or X. "
            f"X would move {length_text(question.cable, units)} of cable to another neuron.",
            (f"K keeps: {kept}", f"X changes to: {flipped}"),
        )


def length_text(length: float, units: str | None) -> str:
    if units == "um":
        return f"{length / 1000:.1f} mm" if length >= 1000 else f"{length:.0f} µm"
    return f"{length:,.0f} {'voxels' if units else 'units'}"


def progress_text(questions: list[Question], answered: int) -> str:
    joins = sum(question.is_join for question in questions)
    return f"{answered} answered; left: joins {joins}, tips {len(questions) - joins}"


def question_menu(questions: list[Question], units: str | None) -> list[tuple[str, Place]]:
    """Return a line of text for each question, with its place."""
    texts = (
        f"{question.kind}, {length_text(question.cable_at_risk, units)} at risk"
        if question.is_join
        else "tip at {:.0f}, {:.0f}, {:.0f}".format(*question.place)
        for question in questions
    )
    return [(f"{n + 1}. {text}", questions[n].place) for n, text in enumerate(texts)]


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


def _connections(answer: Answer) -> str:
    """Return words such as ``A joins B; C is apart``."""
    joined, apart = [], []
    for group in range(answer.groups.max() + 1):
        first, *others = (LETTERS[piece] for piece in np.flatnonzero(answer.groups == group))
        if others:
            joined.append(f"{first} joins {_listed(others)}")
        else:
            apart.append(first)
    alone = [f"{_listed(apart)} {'are' if len(apart) > 1 else 'is'} apart"] if apart else []
    return "; ".join(joined + alone)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
