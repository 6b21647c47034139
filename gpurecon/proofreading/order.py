"""The order of the questions: by the cable at risk, but without asking one thing again and again.

The tracer often weighs several joins at one crossing, and two arbors that touch in many places
offer a join at each. All of these put the same cable at risk, so each *repeats* those before it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.proofreading.questions import Question, Topic

_REPEAT_WEIGHT = 0.1  # chosen: of a question's risk, for each earlier one that it repeats
_ALIKE_CABLE = 0.8  # the shorter over the longer of two lengths that are much the same cable


def in_order(questions: Sequence[Question], asked: Sequence[Topic]) -> list[Question]:
    """Order the output of `questions_of`, given the topics of the answers so far. Tips stay last.

    A question never follows one that it repeats, unless no other join is left.
    """
    joins = [question for question in questions if question.topic]
    topics = [*asked, *(question.topic for question in joins if question.topic)]
    repeats = _repeats(topics)
    earlier = np.bincount([later for _, later in repeats], minlength=len(topics))[len(asked) :]
    weighted_risks = _REPEAT_WEIGHT**earlier * [question.cable_at_risk for question in joins]
    waiting = (len(asked) + np.argsort(-weighted_risks, kind="stable")).tolist()

    ordered, last = [], len(asked) - 1
    while waiting:
        others = (row for row in waiting if (min(row, last), max(row, last)) not in repeats)
        last = next(others, waiting[0])
        waiting.remove(last)
        ordered.append(joins[last - len(asked)])
    return ordered + [question for question in questions if not question.topic]


def _repeats(topics: list[Topic]) -> set[tuple[int, int]]:
    """Return the pairs of topics that share a crossing or their cable, with the earlier first."""
    if not topics:
        return set()
    owner = np.repeat(np.arange(len(topics)), [len(topic.ends) for topic in topics])
    ends = KDTree([end for topic in topics for end in topic.ends])
    at_one_crossing = owner[ends.query_pairs(topics[-1].radius, output_type="ndarray")]

    landmarks = KDTree([topic.landmark for topic in topics])
    with_one_landmark = landmarks.query_pairs(0, output_type="ndarray")
    cable = np.array([topic.cable for topic in topics])[with_one_landmark]
    with_one_cable = with_one_landmark[cable.min(1) >= _ALIKE_CABLE * cable.max(1)]
    pairs = np.vstack([at_one_crossing, with_one_cable]).tolist()
    return {(earlier, later) for earlier, later in pairs if earlier != later}
