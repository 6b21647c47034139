"""Pairing off the arms that are one neurite, through zones and across gaps, with LAPJV."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.candidates import Candidates, propose_links
from gpurecon.assembly.scoring import score
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import Survey
from gpurecon.assembly.zones import Arms
from gpurecon.graphs.assignment import pair_off
from gpurecon.imaging.distance_field import FIELD_SIGMA_VOX
from gpurecon.structures.curves import Curves, norm

_SUREST = 5.0  # log-odds; among surer links, as the three at a fork are, the geometry decides
_SERVED_VOX = 1.3  # a node of a zone this near a link adds no cable
_SHORTEST_REMNANT_NODES = 3


@dataclass(frozen=True)
class Links:
    """The (m, 2) ``rows`` of the links that were weighed. Those made are successive nodes."""

    rows: np.ndarray
    is_made: np.ndarray
    evidence: np.ndarray
    probability: np.ndarray


def link_arms(
    survey: Survey, inside: np.ndarray, gap_vox: float, settings: AssemblySettings
) -> tuple[Curves, Links]:
    """The centrelines with the zones ``inside`` solved afresh, and gaps bridged."""
    arms = Arms.around(survey, inside)
    candidates, pairs = propose_links(survey, arms, gap_vox)
    scores, is_stem = score(survey, candidates, settings), candidates.soma >= 0
    was_linked = arms.are_linked(survey, pairs)
    turn = norm(survey.headings(candidates.rows, candidates.ways).sum(1))
    gain = _SUREST * np.tanh(scores.direct / _SUREST) * (1 + (was_linked - turn) / 30)
    ceiling = 2 * _SUREST
    items = np.column_stack([pairs[:, 0], pairs[:, 1] + len(arms.rows) * is_stem])
    is_made = np.zeros(len(pairs), bool)
    is_made[pair_off(items, ceiling - gain, ceiling)] = True
    is_made &= ~is_stem  # which only keeps an end from another; MIFT decides on it
    curves, tips = _relinked(survey, arms, pairs[is_made], was_linked[is_made], candidates[is_made])
    rows = tips[pairs]
    is_made &= np.abs(np.diff(rows)[:, 0]) == 1  # a ring is opened
    parts = (rows, is_made, scores.evidence, scores.probability)
    return curves, Links(*(part[~is_stem] for part in parts))


def _relinked(
    survey: Survey, arms: Arms, pairs: np.ndarray, was_linked: np.ndarray, chosen: Candidates
) -> tuple[Curves, np.ndarray]:
    """The new centrelines, and the row at which each arm meets its partner or comes to its end.

    An arm without a partner goes on along its old centreline until it reaches a link.
    """
    curves, count = survey.curves, len(survey.curves.curve)
    new, bridges = pairs[~was_linked], _bridges(survey, chosen[~was_linked])
    low, high = arms.rows[pairs[was_linked]].T
    stands = np.cumsum(np.bincount(low, minlength=count) - np.bincount(high, minlength=count)) > 0
    distance = KDTree(np.vstack([curves.points[stands], bridges.points])).query(
        curves.points[arms.inside], distance_upper_bound=_SERVED_VOX
    )[0]
    kept = np.ones(count, bool)
    kept[arms.inside] = np.isinf(distance) | stands[arms.inside]

    undone = arms.were_linked(survey)
    undone = undone[~np.isin(undone, pairs).any(1)]
    cuts = np.concatenate(
        [(arms.rows - (arms.ways > 0))[new].ravel(), arms.rows[undone].sum(1) // 2]
    )
    parted = curves.broken(cuts[cuts >= 0])
    piece = parted.keep(kept).curve
    is_remnant = np.bincount(piece, ~arms.inside[kept]) == 0
    kept[kept] = ~(is_remnant & (np.bincount(piece) < _SHORTEST_REMNANT_NODES))[piece]
    pieces, new_row = parted.keep(kept), kept.cumsum() - 1

    end = 2 * pieces.curve[new_row[arms.rows]] + (arms.ways < 0)
    bridge_ends = 2 * len(pieces) + np.arange(2 * len(new))
    every = Curves.join([pieces, bridges])
    order, chain = every.linked_rows(np.column_stack([end[new].ravel(), bridge_ends]))
    tips = every.ends.ravel()[end]
    tips[pairs[was_linked]] = new_row[(low + high) // 2, None] + [0, 1]
    tips[new] = every.ends[len(pieces) :].sum(1, keepdims=True) // 2 + [0, 1]
    return Curves(every.points[order], chain, every.values[order]), np.argsort(order)[tips]


def _bridges(survey: Survey, chosen: Candidates) -> Curves:
    """A polyline for each new link, drawn towards the ridge and with the values found there."""
    curves, counts = survey.curves, np.maximum(chosen.gaps.round().astype(np.int64) - 1, 2)
    link = np.repeat(np.arange(len(chosen)), counts)
    shares = (np.arange(len(link)) - (counts.cumsum() - counts)[link] + 1) / (counts + 1)[link]
    points, every = chosen.bridges(survey, shares, link), Curves.join([curves, survey.frame.trails])
    near = survey.cloud[0].query(points)[1]
    offsets, values = every.points[near] - points, every.values[near]
    closeness = np.exp(-0.5 * (norm(offsets) / FIELD_SIGMA_VOX) ** 2)
    values[:, 0] *= closeness
    points = (points + offsets * closeness[:, None] / 2).clip(0, np.subtract(survey.frame.shape, 1))
    return Curves(points, link, values).smoothed(2)
