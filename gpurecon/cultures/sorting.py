"""Giving each strand to a soma: trees grow from the somas, the likeliest origin first."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from gpurecon.cultures.seeds import Pieces
from gpurecon.cultures.strands import Strand, bridge, is_covered, link_costs

_SKEW_WEIGHT = 1.5
_TAPER_WEIGHT = 1.5
_BRANCH_COST = 0.6
_BRANCH_ANGLE = 0.9
_THICKER_WEIGHT = 2.0
_HIDDEN_VOX = 100
_THIN_WEIGHT = 1.2
_LIKELY_START = 1.2
_CALIBRE_SEEDS = 30
_TOUCH_VOX = 5.0


@dataclass(frozen=True)
class Neurite:
    """``seeds`` from their origin on: row ``at`` of the ``parent``, or with -1 the soma."""

    seeds: np.ndarray
    soma: int
    parent: int
    at: int


def sort_strands(
    strands: list[Strand], pieces: Pieces, centres: np.ndarray, max_gap: float
) -> list[Neurite]:
    """``centres`` holds each soma's (y, x), by label. What no soma reaches is left out."""
    radial = pieces.ends[:, :2] - centres[pieces.soma]
    skew = np.angle((-pieces.headings @ (1j, 1)) * (radial @ (1j, 1)).conj())
    start_cost = np.append(np.where(pieces.soma > 0, _SKEW_WEIGHT * skew**2, np.inf), np.inf)
    strands = [part for strand in strands for part in _parted(strand, start_cost)]
    if not strands:
        return []
    # Each strand can be walked from either end: walk w is strand w // 2, backwards if w is odd.
    walks = [strand.seeds[::way] for strand in strands for way in (1, -1)]
    ends = np.ravel([strand.ends for strand in strands])
    calibres = np.array([_calibre(seeds[:_CALIBRE_SEEDS]) for seeds in walks])
    swelling = _TAPER_WEIGHT * (calibres[np.arange(len(walks)) ^ 1] - calibres).clip(-0.4, 0.6)
    soma = np.append(pieces.soma, 0)[ends]
    usual = np.median(calibres[soma > 0]) if soma.any() else 0
    start_cost = start_cost[ends] + _THIN_WEIGHT * (usual - calibres).clip(0)
    loose = KDTree([seeds[0, :2] for seeds in walks])
    queue = [(start_cost[w] + swelling[w], w, -1, -1) for w in np.flatnonzero(soma).tolist()]
    heapq.heapify(queue)
    neurites: list[Neurite] = []
    taken = np.zeros(len(strands), bool)
    while queue:
        _, walk, parent, at = heapq.heappop(queue)
        if taken[walk // 2]:
            continue
        taken[walk // 2], seeds = True, walks[walk]
        lead = bridge(neurites[parent].seeds[at], seeds[0]) if parent >= 0 else seeds[:0]
        owner = neurites[parent].soma if parent >= 0 else int(soma[walk])
        neurites.append(Neurite(np.concatenate([lead, seeds]), owner, parent, at))
        offers = []
        for other in set().union(*loose.query_ball_point(seeds[::3, :2], max_gap + _TOUCH_VOX)):
            if not taken[other // 2] and not soma[other] and ends[other] >= 0:
                heading, is_tip = pieces.headings[ends[other]], pieces.junction[ends[other]] < 0
                offers.append((other, *_branching(seeds, walks[other], -heading, is_tip)))
        if ends[walk ^ 1] >= 0:  # it may run on, hidden by a soma or a thicker neurite
            others = np.array(loose.query_ball_point(seeds[-1, :2], _HIDDEN_VOX))
            others = others[(ends[others] >= 0) & (soma[others] != owner)]
            pairs = np.column_stack([np.full(len(others), ends[walk ^ 1]), ends[others]])
            costs = np.where(is_covered(pieces, pairs), link_costs(pieces, pairs), np.inf)
            if len(costs):
                best = costs.argmin()
                offers.append((others[best], costs[best], len(seeds) - 1))
        for other, cost, row in offers:
            if cost < np.inf:
                entry = cost + swelling[other], int(other), len(neurites) - 1, len(lead) + row
                heapq.heappush(queue, entry)
    return neurites


def _calibre(seeds: np.ndarray) -> float:
    return float(np.log(np.median(seeds[:, 2:], axis=0)).sum())


def _branching(
    trunk: np.ndarray, twig: np.ndarray, heading: np.ndarray, is_tip: bool
) -> tuple[float, int]:
    """The cost of a side branch, and the trunk's row that it leaves. Twigs lean outward."""
    offsets = trunk[:, :2] - (twig[0, :2] - twig[0, 2] * heading)
    row = int(np.linalg.norm(offsets, axis=1).argmin())
    gap = np.hypot(*offsets[row]) - trunk[row, 2] - _TOUCH_VOX
    if gap > 0 and is_tip and offsets[row] @ heading > -0.7 * np.hypot(*offsets[row]):
        return np.inf, row
    near = trunk[max(row - 12, 0) : row + 12]
    angle = abs(np.angle((heading @ (1j, 1)) * ((near[-1] - near[0])[:2] @ (1j, 1)).conjugate()))
    thicker = max(_calibre(twig[:_CALIBRE_SEEDS]) - _calibre(near), 0)
    cost = _BRANCH_COST + max(angle - _BRANCH_ANGLE, 0) ** 2 + _THICKER_WEIGHT * thicker
    return cost + max(gap, 0) / 4, row


def _parted(strand: Strand, start_cost: np.ndarray) -> list[Strand]:
    """A strand that leaves a soma at both ends is two neurites, which meet where it is faintest."""
    seeds = strand.seeds
    if start_cost[list(strand.ends)].max() > _LIKELY_START or len(seeds) < 2 * _CALIBRE_SEEDS:
        return [strand]
    calibre = gaussian_filter1d(np.log(seeds[:, 2:]).sum(1), 8, mode="nearest")
    ends = _calibre(seeds[:_CALIBRE_SEEDS]), _calibre(seeds[-_CALIBRE_SEEDS:])
    cut = int(calibre.argmin())
    if min(ends) - calibre[cut] < 0.25 and np.ptp(ends) > 0.25:
        return [strand]
    if strand.joints:
        cut = min(strand.joints, key=lambda joint: abs(joint[0] - cut) / 60 - joint[1])[0]
    cut = min(max(cut, 8), len(seeds) - 8)
    first, last = strand.ends
    return [Strand(seeds[:cut], (first, -1), []), Strand(seeds[cut:], (-1, last), [])]
