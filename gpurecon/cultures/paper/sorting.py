"""Giving each strand to a soma. The trees grow from the somas, by the cheapest attachment first.

A *stem* is a neurite that starts at a soma. The *calibre* of a stretch is the logarithm of its
radius times its intensity, which tends to fall on the way out from the soma.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from gpurecon.cultures.paper.seeds import POSITION, RADIUS, RADIUS_AND_INTENSITY, Pieces
from gpurecon.cultures.paper.strands import (
    Strand,
    as_complex,
    link_costs,
    seeds_between,
    stays_in_mask,
)

# Costs are in squared radians of turn. All were fitted on generated cultures.
# Stems:
_SKEW_WEIGHT = 1.5  # on the squared angle between a stem and the line from its soma's centre
_THIN_WEIGHT = 1.2  # on a stem's lack of calibre, against the median stem
_TAPER_WEIGHT = 1.5  # on any strand's gain in calibre on the way out
_CALIBRE_GAIN_LIMITS = (-0.4, 0.6)  # that gain is clipped to this range
_CALIBRE_SEEDS = 30  # an end's calibre is taken over this many seeds
# Side branches:
_BRANCH_COST = 0.6  # the least cost of any
_BRANCH_ANGLE = 0.9  # the angle to the trunk, in radians, that costs nothing more
_THICKER_WEIGHT = 2.0  # on the calibre that it has over its trunk
_TOUCH_VOX = 5.0  # the gap to the trunk's surface that costs nothing
_GAP_VOX_PER_COST = 4  # each further gap of this length costs 1
_MIN_AIM_COSINE = 0.7  # across such a gap, a free tip must point at the trunk this directly
_TRUNK_SEEDS = 12  # a trunk's direction is taken over this many seeds each way
# Continuations:
_HIDDEN_VOX = 100  # how far a neurite may run under a soma or another neurite
# Strands between two somas:
_MAX_STEM_COST = 1.2  # an end with at most this start cost is plainly a stem
_CLEAR_CALIBRE = 0.25  # a change in calibre that is more than chance
_CUT_SEEDS = 8  # the smoothing of the calibre, and the fewest seeds that a cut leaves
_SEEDS_PER_COST = 60  # how far a cut may move, to fall on a link that costs 1 more


@dataclass(frozen=True)
class Neurite:
    """A strand that has been attached, with its (n, 4) ``seeds`` in outward order.

    It belongs to the soma with the label ``soma``. It starts at seed ``parent_seed`` of the neurite
    numbered ``parent``; both are -1 if it starts at the soma.
    """

    seeds: np.ndarray
    soma: int
    parent: int
    parent_seed: int


def sort_strands(
    strands: list[Strand], pieces: Pieces, centres: np.ndarray, max_gap: float
) -> list[Neurite]:
    """Attach the strands to the somas, and return them as neurites, parents before children.

    ``centres`` holds each soma's (y, x) in the row of its label. A strand that no soma reaches is
    left out.
    """
    start_costs = _start_costs(pieces, centres)
    strands = [half for strand in strands for half in _cut_between_somas(strand, start_costs)]
    if not strands:
        return []
    walks = _Walks(strands, pieces, max_gap)
    # An entry of the queue is a cost, a walk, and the parent neurite and seed that it would have.
    queue = [(cost, walk, -1, -1) for walk, cost in walks.stems(start_costs)]
    heapq.heapify(queue)
    neurites: list[Neurite] = []
    while queue:
        _, walk, parent, parent_seed = heapq.heappop(queue)
        if walks.is_taken[walk // 2]:
            continue
        walks.is_taken[walk // 2] = True
        seeds = walks.seeds[walk]
        if parent >= 0:
            soma = neurites[parent].soma
            lead_in = seeds_between(neurites[parent].seeds[parent_seed], seeds[0])
        else:
            soma = int(walks.soma[walk])
            lead_in = seeds[:0]
        neurites.append(Neurite(np.concatenate([lead_in, seeds]), soma, parent, parent_seed))

        for child, cost, row in (*walks.side_branches(walk), *walks.continuation(walk, soma)):
            if cost < np.inf:
                total = cost + walks.taper_costs[child]
                heapq.heappush(queue, (total, int(child), len(neurites) - 1, len(lead_in) + row))
    return neurites


def _start_costs(pieces: Pieces, centres: np.ndarray) -> np.ndarray:
    """Return the cost of each end's angle to its soma; infinite for an end that is at none.

    One more infinite entry follows, for the end -1 of a strand that was cut.
    """
    outward = pieces.ends[:, POSITION] - centres[pieces.soma]
    skew = _angles(-pieces.headings, outward)
    return np.append(np.where(pieces.soma > 0, _SKEW_WEIGHT * skew**2, np.inf), np.inf)


def _angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the unsigned angles between (..., 2) vectors, in radians."""
    return np.abs(np.angle(as_complex(first) * np.conj(as_complex(second))))


class _Walks:
    """The strands in both directions. Walk w is strand w // 2, backward if w is odd.

    So ``w ^ 1`` is the reverse of walk w. `side_branches` and `continuation` yield the candidate
    children of a walk, each as the child walk, its cost, and the row of the seed that it leaves.
    """

    def __init__(self, strands: list[Strand], pieces: Pieces, max_gap: float) -> None:
        self.pieces = pieces
        self.max_gap = max_gap
        self.is_taken = np.zeros(len(strands), bool)
        # For each walk: its seeds, and the piece's end, the soma and the calibre at its start.
        self.seeds = [strand.seeds[::step] for strand in strands for step in (1, -1)]
        self.ends = np.ravel([strand.ends for strand in strands])
        self.soma = np.append(pieces.soma, 0)[self.ends]
        self.calibres = np.array([_calibre(seeds[:_CALIBRE_SEEDS]) for seeds in self.seeds])
        gain = self.calibres[np.arange(len(self.seeds)) ^ 1] - self.calibres
        self.taper_costs = _TAPER_WEIGHT * gain.clip(*_CALIBRE_GAIN_LIMITS)
        self.starts = KDTree([seeds[0, POSITION] for seeds in self.seeds])

    def stems(self, start_costs: np.ndarray) -> list[tuple[int, float]]:
        """Return the walks that start at a soma, with their costs."""
        median_calibre = np.median(self.calibres[self.soma > 0]) if self.soma.any() else 0
        thinness = (median_calibre - self.calibres).clip(0)
        costs = start_costs[self.ends] + _THIN_WEIGHT * thinness + self.taper_costs
        return [(walk, costs[walk]) for walk in np.flatnonzero(self.soma).tolist()]

    def side_branches(self, walk: int) -> Iterator[tuple[int, float, int]]:
        """Yield the unattached walks that start beside this one, and not at a soma or a cut."""
        trunk = self.seeds[walk]
        nearby = self.starts.query_ball_point(trunk[::3, POSITION], self.max_gap + _TOUCH_VOX)
        for child in set().union(*nearby):
            end = self.ends[child]
            if not self.is_taken[child // 2] and not self.soma[child] and end >= 0:
                heading = -self.pieces.headings[end]
                is_tip = self.pieces.junction[end] < 0
                yield child, *_side_branch_cost(trunk, self.seeds[child], heading, is_tip)

    def continuation(self, walk: int, soma: int) -> Iterator[tuple[int, float, int]]:
        """Yield the walk that best continues this one beyond a soma or neurite that hides it."""
        last_end = self.ends[walk ^ 1]
        if last_end < 0:
            return
        nearby = np.array(self.starts.query_ball_point(self.seeds[walk][-1, POSITION], _HIDDEN_VOX))
        nearby = nearby[(self.ends[nearby] >= 0) & (self.soma[nearby] != soma)]
        pairs = np.column_stack([np.full(len(nearby), last_end), self.ends[nearby]])
        costs = np.where(stays_in_mask(self.pieces, pairs), link_costs(self.pieces, pairs), np.inf)
        if len(costs):
            yield nearby[costs.argmin()], costs.min(), len(self.seeds[walk]) - 1


def _calibre(seeds: np.ndarray) -> float:
    """Return the logarithm of median radius times median intensity: the dye in a cross-section."""
    return float(np.log(np.median(seeds[:, RADIUS_AND_INTENSITY], axis=0)).sum())


def _side_branch_cost(
    trunk: np.ndarray, twig: np.ndarray, heading: np.ndarray, is_tip: bool
) -> tuple[float, int]:
    """Return the cost of attaching a twig to a trunk's side, and the row of the seed it leaves.

    ``heading`` points into the twig, and ``is_tip`` says that it starts at no junction. A twig
    is cheapest if it touches the trunk, is thinner, and leans away from the soma.
    """
    base = twig[0, POSITION] - twig[0, RADIUS] * heading  # a skeleton stops one radius short
    offsets = trunk[:, POSITION] - base
    row = int(np.linalg.norm(offsets, axis=1).argmin())
    distance = np.hypot(*offsets[row])
    gap = distance - trunk[row, RADIUS] - _TOUCH_VOX
    points_at_trunk = -offsets[row] @ heading >= _MIN_AIM_COSINE * distance
    if gap > 0 and is_tip and not points_at_trunk:
        return np.inf, row
    near = trunk[max(row - _TRUNK_SEEDS, 0) : row + _TRUNK_SEEDS]
    angle = float(_angles(heading, (near[-1] - near[0])[POSITION]))
    excess_calibre = max(_calibre(twig[:_CALIBRE_SEEDS]) - _calibre(near), 0)
    cost = _BRANCH_COST + max(angle - _BRANCH_ANGLE, 0) ** 2 + _THICKER_WEIGHT * excess_calibre
    return cost + max(gap, 0) / _GAP_VOX_PER_COST, row


def _cut_between_somas(strand: Strand, start_costs: np.ndarray) -> list[Strand]:
    """Cut a strand that leaves a soma at both ends into two, near its least calibre.

    Any other strand is returned whole.
    """
    seeds = strand.seeds
    if start_costs[list(strand.ends)].max() > _MAX_STEM_COST or len(seeds) < 2 * _CALIBRE_SEEDS:
        return [strand]
    calibre = np.log(seeds[:, RADIUS_AND_INTENSITY]).sum(1)
    calibre = gaussian_filter1d(calibre, _CUT_SEEDS, mode="nearest")
    end_calibres = _calibre(seeds[:_CALIBRE_SEEDS]), _calibre(seeds[-_CALIBRE_SEEDS:])
    cut = int(calibre.argmin())
    has_waist = min(end_calibres) - calibre[cut] >= _CLEAR_CALIBRE
    if not has_waist and np.ptp(end_calibres) > _CLEAR_CALIBRE:  # one neurite, tapering all the way
        return [strand]
    if strand.joints:  # move the cut to a link that is near and costly
        rows, costs = np.transpose(strand.joints)
        cut = int(rows[np.argmin(np.abs(rows - cut) / _SEEDS_PER_COST - costs)])
    cut = min(max(cut, _CUT_SEEDS), len(seeds) - _CUT_SEEDS)
    first, last = strand.ends
    return [Strand(seeds[:cut], (first, -1), []), Strand(seeds[cut:], (-1, last), [])]
