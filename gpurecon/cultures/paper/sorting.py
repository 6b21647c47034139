"""Giving each strand to a soma: trees grow from the somas, the likeliest origin first."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from gpurecon.cultures.paper.seeds import Pieces
from gpurecon.cultures.paper.strands import Strand, bridge, is_covered, link_costs

# Costs are in squared radians of turn. All were fitted on generated cultures.
_SKEW_WEIGHT = 1.5  # for a stem's squared angle against its soma's radius
_TAPER_WEIGHT = 1.5  # for growing thicker and brighter on the way out
_BRANCH_COST = 0.6  # for any side branch
_BRANCH_ANGLE = 0.9  # radians that a side branch may turn for free
_THICKER_WEIGHT = 2.0  # for a side branch of more calibre than its trunk
_HIDDEN_VOX = 100  # how far a neurite may run under another
_THIN_WEIGHT = 1.2  # for a stem of less calibre than the usual
_LIKELY_START = 1.2  # the cost under which an end is plainly a stem
_CALIBRE_SEEDS = 30  # over which an end's calibre is taken
_TOUCH_VOX = 5.0  # from a trunk's surface, the gap that costs nothing
_SWELLING_LIMITS = (-0.4, 0.6)  # of the change in calibre that counts
_GAP_VOX_A_COST = 4
_LEAST_AIM = 0.7  # the cosine at which a loose tip points at a trunk
_TRUNK_SEEDS = 12  # each way, over which a trunk's direction is taken
_CLEAR_CALIBRE = 0.25  # a change in calibre that is more than chance
_CUT_SEEDS = 8  # the smoothing of the calibre, and the least piece that a cut leaves
_SEEDS_A_COST = 60  # how far a cut may move, to fall on a link that costs 1 more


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
    start_costs = _start_costs(pieces, centres)
    strands = [part for strand in strands for part in _parted(strand, start_costs)]
    if not strands:
        return []
    walks = _Walks(strands, pieces, max_gap)
    queue = [(cost, walk, -1, -1) for walk, cost in walks.stems(start_costs)]
    heapq.heapify(queue)
    neurites: list[Neurite] = []
    while queue:
        _, walk, parent, at = heapq.heappop(queue)
        if walks.is_taken[walk // 2]:
            continue
        walks.is_taken[walk // 2], seeds = True, walks.seeds[walk]
        lead = bridge(neurites[parent].seeds[at], seeds[0]) if parent >= 0 else seeds[:0]
        owner = neurites[parent].soma if parent >= 0 else int(walks.soma[walk])
        neurites.append(Neurite(np.concatenate([lead, seeds]), owner, parent, at))
        for other, cost, row in (*walks.side_branches(walk), *walks.continuation(walk, owner)):
            if cost < np.inf:
                entry = cost + walks.swelling[other], int(other), len(neurites) - 1, len(lead) + row
                heapq.heappush(queue, entry)
    return neurites


def _start_costs(pieces: Pieces, centres: np.ndarray) -> np.ndarray:
    """For each end, and a last one that is none: the cost of leaving its soma at its angle."""
    outward = pieces.ends[:, :2] - centres[pieces.soma]
    skew = _angles(-pieces.headings, outward)
    return np.append(np.where(pieces.soma > 0, _SKEW_WEIGHT * skew**2, np.inf), np.inf)


def _angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between (..., 2) vectors, in radians, through the complex numbers x + iy."""
    return np.abs(np.angle((first @ (1j, 1)) * np.conj(second @ (1j, 1))))


class _Walks:
    """Each strand can be walked from either end: walk w is strand w // 2, backward if w is odd.

    An offer is a walk, its cost, and the row of the current walk's seeds at which it would start.
    """

    def __init__(self, strands: list[Strand], pieces: Pieces, max_gap: float) -> None:
        self.pieces, self.max_gap = pieces, max_gap
        self.seeds = [strand.seeds[::way] for strand in strands for way in (1, -1)]
        self.ends = np.ravel([strand.ends for strand in strands])
        self.soma = np.append(pieces.soma, 0)[self.ends]
        self.calibres = np.array([_calibre(seeds[:_CALIBRE_SEEDS]) for seeds in self.seeds])
        at_far_end = self.calibres[np.arange(len(self.seeds)) ^ 1]
        self.swelling = _TAPER_WEIGHT * (at_far_end - self.calibres).clip(*_SWELLING_LIMITS)
        self.starts = KDTree([seeds[0, :2] for seeds in self.seeds])
        self.is_taken = np.zeros(len(strands), bool)

    def stems(self, start_costs: np.ndarray) -> list[tuple[int, float]]:
        """The walks that start at a soma, with their costs."""
        usual = np.median(self.calibres[self.soma > 0]) if self.soma.any() else 0
        thinness = (usual - self.calibres).clip(0)
        costs = start_costs[self.ends] + _THIN_WEIGHT * thinness + self.swelling
        return [(walk, costs[walk]) for walk in np.flatnonzero(self.soma).tolist()]

    def side_branches(self, walk: int) -> Iterator[tuple[int, float, int]]:
        trunk = self.seeds[walk]
        nearby = self.starts.query_ball_point(trunk[::3, :2], self.max_gap + _TOUCH_VOX)
        for other in set().union(*nearby):
            end = self.ends[other]
            if not self.is_taken[other // 2] and not self.soma[other] and end >= 0:
                heading, is_tip = -self.pieces.headings[end], self.pieces.junction[end] < 0
                yield other, *_branching(trunk, self.seeds[other], heading, is_tip)

    def continuation(self, walk: int, owner: int) -> Iterator[tuple[int, float, int]]:
        """It may run on, hidden by a soma or a thicker neurite."""
        if (last := self.ends[walk ^ 1]) < 0:
            return
        others = np.array(self.starts.query_ball_point(self.seeds[walk][-1, :2], _HIDDEN_VOX))
        others = others[(self.ends[others] >= 0) & (self.soma[others] != owner)]
        pairs = np.column_stack([np.full(len(others), last), self.ends[others]])
        costs = np.where(is_covered(self.pieces, pairs), link_costs(self.pieces, pairs), np.inf)
        if len(costs):
            yield others[costs.argmin()], costs.min(), len(self.seeds[walk]) - 1


def _calibre(seeds: np.ndarray) -> float:
    """The logarithm of radius times intensity: how much dye a cross-section holds."""
    return float(np.log(np.median(seeds[:, 2:], axis=0)).sum())


def _branching(
    trunk: np.ndarray, twig: np.ndarray, heading: np.ndarray, is_tip: bool
) -> tuple[float, int]:
    """The cost of a side branch, and the trunk's row that it leaves. Twigs lean outward."""
    foot = twig[0, :2] - twig[0, 2] * heading  # a skeleton stops one radius short
    offsets = trunk[:, :2] - foot
    row = int(np.linalg.norm(offsets, axis=1).argmin())
    gap = np.hypot(*offsets[row]) - trunk[row, 2] - _TOUCH_VOX
    points_at_trunk = -offsets[row] @ heading >= _LEAST_AIM * np.hypot(*offsets[row])
    if gap > 0 and is_tip and not points_at_trunk:
        return np.inf, row
    near = trunk[max(row - _TRUNK_SEEDS, 0) : row + _TRUNK_SEEDS]
    angle = float(_angles(heading, (near[-1] - near[0])[:2]))
    thicker = max(_calibre(twig[:_CALIBRE_SEEDS]) - _calibre(near), 0)
    cost = _BRANCH_COST + max(angle - _BRANCH_ANGLE, 0) ** 2 + _THICKER_WEIGHT * thicker
    return cost + max(gap, 0) / _GAP_VOX_A_COST, row


def _parted(strand: Strand, start_cost: np.ndarray) -> list[Strand]:
    """A strand that leaves a soma at both ends is two neurites, which meet where it is faintest."""
    seeds = strand.seeds
    if start_cost[list(strand.ends)].max() > _LIKELY_START or len(seeds) < 2 * _CALIBRE_SEEDS:
        return [strand]
    calibre = gaussian_filter1d(np.log(seeds[:, 2:]).sum(1), _CUT_SEEDS, mode="nearest")
    ends = _calibre(seeds[:_CALIBRE_SEEDS]), _calibre(seeds[-_CALIBRE_SEEDS:])
    cut = int(calibre.argmin())
    has_waist = min(ends) - calibre[cut] >= _CLEAR_CALIBRE
    if not has_waist and np.ptp(ends) > _CLEAR_CALIBRE:  # it tapers all the way, from one soma
        return [strand]
    if strand.joints:
        rows, costs = np.transpose(strand.joints)
        cut = int(rows[np.argmin(np.abs(rows - cut) / _SEEDS_A_COST - costs)])
    cut = min(max(cut, _CUT_SEEDS), len(seeds) - _CUT_SEEDS)
    first, last = strand.ends
    return [Strand(seeds[:cut], (first, -1), []), Strand(seeds[cut:], (-1, last), [])]
