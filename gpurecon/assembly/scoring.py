"""What each candidate is worth to the assignment and to MIFT: as learned, or as in the paper."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from gpurecon.assembly.candidates import FLANK, SOMA, TIP, Candidates
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model import JoinModel, shipped_join_model
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import Survey
from gpurecon.structures.curves import dot, norm, unit

_INDIRECT = 3.0  # log-odds: how far being of one neuron may make up for not meeting there
_STRAY_INLET = 0.1  # real twigs point backward more often than generated ones
_FLOW_SCALE = 0.75  # the default weight is 2
_TURN_WEIGHT = 0.5  # of the paper's flow at a fork, which holds where the model is unsure
_SUREST_HUB = 1.0  # log-odds; more would pay for cutting a tree in order to root it twice
_PAPER_NO_LINK_COST = 100.0  # eq. 46
_PAPER_ARM_NODES = 10


@dataclass(frozen=True)
class Scores:
    """For m candidates.

    Attributes
    ----------
    direct, evidence : (m,)
        Log-odds. Where joins exclude one another the more ``direct`` one wins, and ``evidence`` is
        what leaving it out costs.
    flows : (m, 5)
        The cost of the root lying up or down the rows from the first side, likewise from the
        second, and right there.
    probability : (m,)
        That both sides are of one neuron.
    """

    direct: np.ndarray
    evidence: np.ndarray
    flows: np.ndarray
    probability: np.ndarray


def model_of(frame: Frame) -> JoinModel:
    return frame.model or shipped_join_model("cpu", frame.shape[0] == 1)


def score(survey: Survey, candidates: Candidates, settings: AssemblySettings) -> Scores:
    odds = model_of(survey.frame).judge_joins(survey, candidates)
    if settings.costs == "paper":
        evidence = _paper_evidence(survey, candidates, settings)
        return Scores(evidence, evidence, paper_flows(survey, candidates.rows), expit(odds.same))
    shares = softmax(odds.inlets, axis=1) + 1e-9
    flows = -np.log(shares[:, :4] + shares[:, 4:] + _STRAY_INLET).reshape(-1, 2, 2)
    flows = np.where(candidates.ways[..., None] > 0, flows, flows[..., ::-1]).reshape(-1, 4)
    is_fork = (candidates.kinds == (TIP, FLANK)).all(1)
    flows[is_fork] += _TURN_WEIGHT * paper_flows(survey, candidates.rows[is_fork])[:, :4]
    hub = np.maximum(np.log(shares[:, :4].sum(1) / shares[:, 4]), -_SUREST_HUB)
    flows = _FLOW_SCALE * np.column_stack([flows - flows.min(1, keepdims=True), hub])
    evidence = np.minimum(odds.same, odds.direct + _INDIRECT)
    return Scores(odds.direct, evidence, flows, expit(odds.same))


def paper_flows(survey: Survey, rows: np.ndarray) -> np.ndarray:
    """`Scores.flows` of joins between (m, 2) nodes, by eq. 53."""
    far = survey.curves.shifted(rows[..., None], np.array([1, -1]) * _PAPER_ARM_NODES)
    arms = unit(survey.places[far] - survey.places[rows][:, :, None]).reshape(-1, 4, 3)
    flows = np.where(arms.any(2), dot(arms, arms.sum(1, keepdims=True) - arms), 2.0)
    return np.column_stack([flows - flows.min(1, keepdims=True), np.full(len(rows), np.inf)])


def _paper_evidence(
    survey: Survey, candidates: Candidates, settings: AssemblySettings
) -> np.ndarray:
    """Ends link by eq. 47, and any end within a merge distance is a branch, the nearest first."""
    tips = survey.places[candidates.rows]
    centres = survey.places[survey.curves.shifted(candidates.rows, 5 * candidates.ways)]
    outward, across = unit(tips - centres), unit(tips[:, ::-1] - centres)
    straightness = dot(outward, across).sum(1) - dot(outward[:, 0], outward[:, 1])  # eq. 48
    costs = (norm(tips[:, 0] - tips[:, 1]) + 0.5) / (0.5 * (straightness / 3 + 1.001)) ** 4
    first, second = candidates.kinds.T
    merged = np.log((max(settings.merge_vox) + 1) / (candidates.gaps + 1))
    choices = [-np.inf, 1 + merged, merged]
    return np.select(
        [first == FLANK, second == SOMA, second == FLANK],
        choices,
        np.log(_PAPER_NO_LINK_COST / costs),
    )
