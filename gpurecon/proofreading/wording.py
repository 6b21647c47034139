"""The words that ask a question, and that say how much is left."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.proofreading.keys import FIBRE_LETTERS, Key
from gpurecon.proofreading.questions import Question, ranked_trees
from gpurecon.proofreading.sketch import Answer, Sketch
from gpurecon.structures.forest import Forest

LEGEND = (
    "Thick lines are the lettered fibres near the ring. Those of one colour are connected in that "
    "answer. A letter's dot is on its fibre.\n"
    "Thin blue is the rest of the tracing, of this neuron or any other. "
    "A solid circle is a cell body.\n"
    "The answer's joins are dotted, and a white arrowhead points at each. "
    "Both rows show the same place, and a true join shows in both.\n"
    f"{Key.HIDE_LINES} hides the lines, {Key.TURN} turns the side view, the wheel zooms, "
    "a double click recentres."
)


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
                _details("yes, trace it onward", "no, it ends inside the ring"),
                ("Traced so far",),
            )
        if not question.is_join:
            details = f"Click to edit here. {Key.LATER} goes on with the questions."
            return cls("Is anything missing or wrong here?", details, ("As traced",))
        yes, no = map(_connections, sketch.answers)
        return cls(*_asked(sketch), (f"{Key.YES} (yes): {yes}", f"{Key.NO} (no): {no}"))


def _asked(sketch: Sketch) -> tuple[str, str]:
    """Return the question on the join of A and B, and what its two answers mean in the image."""
    names = [_name(piece, sketch.is_soma) for piece in range(len(sketch.ends))]
    if len(names) > 2:
        yes, no = sketch.answers
        return _choice_title(sketch, names), _details(_meaning(yes), _meaning(no))
    first, second = names
    if sketch.is_soma.sum() == 1:
        soma, fibre = (first, second) if sketch.is_soma[0] else (second, first)
        return f"Inside the ring, does {fibre} grow out of {soma}?", _details(
            "it starts from the cell body right here", "it only passes by, or ends nearby"
        )
    return f"Inside the ring, does {first} join {second}?", _details(
        "one runs into the other or branches from it, right here",
        "they only cross, touch or end nearby",
    )


def _choice_title(sketch: Sketch, names: list[str]) -> str:
    """Return a question that spells out every join of both answers."""
    yes, no = map(_pairs, sketch.answers)
    if (yes, no) == ([[0, 1]], [[0, 2]]):
        return "Inside the ring, does {} join {}, rather than {}?".format(*names)
    short = [name.removeprefix("fibre ") for name in names]
    if_yes, if_no = (
        " and ".join(f"{short[first]} join {short[second]}" for first, second in pairs)
        for pairs in (yes, no)
    )
    return f"Inside the ring, does {if_yes} (yes), or does {if_no} (no)?"


def _meaning(answer: Answer) -> str:
    """Return words such as ``A leads into B; C and D only come near``."""
    letters = FIBRE_LETTERS[: len(answer.groups)]
    joined = " and ".join(f"{letters[a]} leads into {letters[b]}" for a, b in _pairs(answer))
    apart = [letter for piece, letter in enumerate(letters) if piece not in answer.links]
    if not apart:
        return joined
    return f"{joined}; {' and '.join(apart)} only {'comes' if len(apart) == 1 else 'come'} near"


def _details(yes: str, no: str) -> str:
    return f"{Key.YES}: {yes}.    {Key.NO}: {no}.    {Key.CANNOT_TELL}: can't tell."


def length_text(length: float, units: str | None) -> str:
    if units == "um":
        return f"{length / 1000:.1f} mm" if length >= 1000 else f"{length:.0f} µm"
    return f"{length:,.0f} {'voxels' if units else 'units'}"


def progress_text(questions: list[Question], answered: int) -> str:
    joins = sum(question.is_join for question in questions)
    return f"{answered} answered; left: joins {joins}, tips {len(questions) - joins}"


def rise_text(earlier: int, now: int, gained_cable: float, units: str | None) -> str:
    """Say why the number of joins left rose, in a step that gave the neuron ``gained_cable``."""
    if gained_cable > 0:
        length = length_text(gained_cable, units)
        reason = f"the neuron gained {length} of cable, which brings its own questions"
    else:
        reason = "that step changed which other joins put enough cable at risk to be asked"
    return f"The joins left rose from {earlier} to {now}: {reason}."


def risk_text(question: Question, units: str | None) -> str:
    """Return what the cable at risk of `question_label` is made of, or nothing for a tip."""
    if not question.is_join:
        return ""
    return (
        "the length of cable that a wrong decision gives to the wrong neuron "
        f"({length_text(question.cable, units)}) times the tracer's doubt ({question.doubt:.1%})"
    )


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
    return f"{'cell body' if is_soma[piece] else 'fibre'} {FIBRE_LETTERS[piece]}"


def _pairs(answer: Answer) -> list[list[int]]:
    """Return the pieces that an answer joins, in alphabetical order."""
    return sorted(np.sort(answer.links).tolist())


def _connections(answer: Answer) -> str:
    """Return words such as ``A joins B; C joins D``."""
    pairs = [(FIBRE_LETTERS[first], FIBRE_LETTERS[second]) for first, second in _pairs(answer)]
    return "; ".join(f"{first} joins {second}" for first, second in pairs) or "A does not join B"
