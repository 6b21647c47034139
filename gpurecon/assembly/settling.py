"""All that the join model has to say about some centrelines. It needs only what is near them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import logit

from gpurecon.assembly.branches import Branches, weigh_branches, without_loops
from gpurecon.assembly.candidates import TIP, Candidates
from gpurecon.assembly.debris import debris_bar, is_hopeful
from gpurecon.assembly.flow import solve_flow
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.links import Links, link_arms
from gpurecon.assembly.priors import Roots
from gpurecon.assembly.scoring import Scores, model_of
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import Stems, outside_somas
from gpurecon.assembly.survey import Survey
from gpurecon.assembly.zones import find_zones
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import LIKELY, Joins

_LEAST_EVIDENCE = -4.0  # log-odds; MIFT may still need such a join for a tree that has no root
_STRAIGHT_ON = (0, 0, 0, 0, np.inf)  # the flows of a link
_ROUNDS = 3
_SECOND_CHOICE = 1.0  # log-odds against a join whose arm has a likelier partner already


@dataclass(frozen=True)
class Options:
    """The joins that MIFT may make or the user may want to see, as `Candidates` with `Scores`."""

    rows: np.ndarray
    soma: np.ndarray
    is_tip: np.ndarray
    is_link: np.ndarray
    direct: np.ndarray
    evidence: np.ndarray
    flows: np.ndarray
    probability: np.ndarray

    @classmethod
    def none(cls) -> Options:
        pairs, empty = np.zeros((0, 2), np.int64), np.zeros(0)
        return cls(pairs, pairs[:, 0], pairs > 0, empty > 0, empty, empty, np.zeros((0, 5)), empty)

    @classmethod
    def of(cls, links: Links, candidates: Candidates, scores: Scores) -> Options:
        count, evidence = len(links.rows), links.evidence - _SECOND_CHOICE * ~links.is_made
        every = cls(
            np.vstack([links.rows, candidates.rows]),
            np.r_[np.full(count, -1), candidates.soma],
            np.vstack([np.zeros((count, 2), bool), candidates.kinds == TIP]),
            np.arange(count + len(candidates)) < count,
            np.r_[np.where(links.is_made, evidence, -np.inf), scores.direct],
            np.r_[evidence, scores.evidence],
            np.vstack([np.tile(_STRAIGHT_ON, (count, 1)), scores.flows]),
            np.r_[links.probability, scores.probability],
        )
        return every[(every.evidence > _LEAST_EVIDENCE) | (every.probability > LIKELY)]

    @classmethod
    def join(cls, parts: Sequence[Options]) -> Options:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, rows: np.ndarray) -> Options:
        return Options(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class Settled:
    """Centrelines that end wherever there is a choice; ``worth`` is each node's, against debris."""

    curves: Curves
    worth: np.ndarray
    roots: Roots
    options: Options

    def solved(self, frame: Frame, settings: AssemblySettings) -> Forest:
        """The trees that MIFT makes of all nodes, with the frame's somas last.

        MIFT needs joins without loops. Where it cuts, one that was left out may close no loop any
        more, so it runs again with those.
        """
        every, curves = self.options, self.curves
        stems = Stems(
            *(own[every.soma >= 0] for own in (every.rows[:, 0], every.soma, every.evidence))
        )
        usable = every[(every.soma < 0) & (every.evidence > _LEAST_EVIDENCE)]
        usable = usable[np.lexsort((-usable.direct, usable.evidence < 0))]
        first = usable[np.isfinite(usable.direct)]
        best = first[without_loops(curves, first.rows, first.is_tip)]
        is_tried = np.isin(_keys(usable.rows), _keys(best.rows))
        for _ in range(_ROUNDS):
            tip, host = best.rows.T
            branches = Branches(tip, host, best.evidence, best.flows, stems, best.is_link)
            forest = solve_flow(curves, branches, self.roots, frame, settings)
            made = best[Joins(best.rows, best.probability).are_made(forest.parent)]
            spare = _among_their_like(usable, forest)[~is_tried]
            offered = Options.join([made, spare[np.argsort(-spare.evidence, kind="stable")]])
            best = offered[without_loops(curves, offered.rows, np.zeros_like(offered.is_tip))]
            is_tried |= np.isin(_keys(usable.rows), _keys(best.rows))
            if len(best.rows) == len(made.rows):
                break
        other = np.where(every.soma < 0, every.rows[:, 1], len(curves.curve) + every.soma)
        joins = Joins(np.column_stack([every.rows[:, 0], other]), every.probability)
        return replace(
            forest, joins=joins[joins.are_made(forest.parent) | (joins.probability > LIKELY)]
        )


def _among_their_like(options: Options, forest: Forest) -> Options:
    """With the other joins between the same two trees heard too. The best of many is luck."""
    pair = np.unique(_keys(np.sort(forest.tree_labels()[options.rows])), return_inverse=True)[1]
    odds = logit(options.probability.astype(np.float64).clip(LIKELY, 1 - LIKELY))
    usual = (np.bincount(pair, odds) / np.bincount(pair))[pair]
    return replace(options, evidence=(options.evidence + usual) / 2)


def _keys(pairs: np.ndarray) -> np.ndarray:
    return pairs[:, 0] << 32 | pairs[:, 1]


def settle(curves: Curves, frame: Frame, settings: AssemblySettings) -> Settled:
    curves, model = outside_somas(curves, frame), model_of(frame)
    if len(curves):
        is_neurite, is_shared, _ = model.judge_nodes(Survey(curves, frame)).T
        kept = is_hopeful(curves, is_neurite, settings)
        curves, is_shared = curves.keep(kept), is_shared[kept] > 0.5
    if len(curves):
        survey = Survey(curves, frame)
        inside = find_zones(survey, is_shared)
        # What is cut out stays as evidence of where the field ran.
        frame = replace(frame, trails=Curves.join([frame.trails, curves.keep(inside)]))
        curves, links = link_arms(survey, inside, settings.gap_vox, settings)
    if not len(curves):
        return Settled(curves, np.zeros(0), Roots.of(curves, np.zeros(0), frame), Options.none())
    survey = Survey(curves, frame)
    options = Options.of(links, *weigh_branches(survey, settings))
    is_neurite, _, is_root = model.judge_nodes(survey).T
    curves = curves.broken(links.rows[links.is_made].min(1))
    return Settled(
        curves, is_neurite - debris_bar(settings), Roots.of(curves, is_root, frame), options
    )
