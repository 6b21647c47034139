"""What the assembly asks the join model about an example, with the right answers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpurecon.assembly.candidates import TIP, Candidates
from gpurecon.assembly.features import join_features, node_features
from gpurecon.assembly.model import JoinModel, JoinOdds
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import Survey
from gpurecon.structures.forest import Forest

from .examples import Example
from .labels import UNKNOWN, Labels

_NODE_STEP = 8  # neighbouring nodes teach much the same
_SURE = 8.0  # the log-odds of a right answer


@dataclass
class Questions:
    """Stands in for the model while trees are assembled, and notes each question.

    It answers as ``model`` does, so that later steps meet its mistakes; without one, rightly.
    ``nodes`` holds features and labels, and ``joins`` features, sites and labels. If
    the truth ``is_partial``, nothing is known of cable that it lacks.
    """

    truth: Forest
    model: JoinModel | None = None
    is_partial: bool = False
    nodes: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    joins: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    _labels: Labels | None = None
    _joined: np.ndarray | None = None

    @classmethod
    def about(
        cls, example: Example, model: JoinModel | None, is_partial: bool = False
    ) -> Questions:
        questions = cls(example.truth, model, is_partial)
        if len(example.truth):
            frame = replace(example.frame, model=questions)
            assemble_trees(example.curves, frame, AssemblySettings())
        questions._labels = None
        return questions

    def judge_nodes(self, survey: Survey) -> np.ndarray:
        laid, curves = self._laid_over(survey), survey.curves
        labels = np.column_stack([laid.nodes(), np.full(len(curves.curve), UNKNOWN)])
        if self.is_partial:
            labels[laid.match < 0] = UNKNOWN
        rows = np.arange(len(labels) % _NODE_STEP, len(labels), _NODE_STEP)
        if self._joined is not None:  # the ends that are left are roots or tips
            tips, ways = curves.ends.ravel(), np.tile([1, -1], len(curves))
            labels[tips, 2] = laid.roots(tips, ways)
            labels[self._joined, 2] = UNKNOWN
            rows = np.union1d(rows, np.flatnonzero(labels[:, 2] != UNKNOWN))
        if len(rows):
            self.nodes.append((node_features(survey, rows).astype(np.float16), labels[rows]))
        return self.model.judge_nodes(survey) if self.model else labels.clip(0).astype(np.float32)

    def judge_joins(self, survey: Survey, candidates: Candidates) -> JoinOdds:
        if not len(candidates):
            return JoinOdds(np.zeros(0), np.zeros(0), np.zeros((0, 5)))
        labels = self._laid_over(survey).joins(candidates)
        if self.is_partial:
            labels[(self._laid_over(survey).match[candidates.rows] < 0).all(1)] = UNKNOWN
        self._joined = candidates.rows[labels[:, 0] == 1][
            candidates.kinds[labels[:, 0] == 1] == TIP
        ]
        features = join_features(survey, candidates)
        self.joins.append((features.astype(np.float16), candidates.sites(), labels))
        if self.model:
            return self.model.judge_joins(survey, candidates)
        direct, same = (_SURE * (2 * labels[:, :2] - 1) - candidates.gaps[:, None] / 10).T
        return JoinOdds(direct, same, np.zeros((len(labels), 5)) - [0, 0, 0, 0, _SURE])

    def _laid_over(self, survey: Survey) -> Labels:
        if self._labels is None or self._labels.survey is not survey:
            self._labels, self._joined = Labels(self.truth, survey), None
        return self._labels
