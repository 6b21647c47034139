"""The directional search, which links each piece to the piece that continues it best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.cultures.paper.seeds import POSITION, RADIUS_AND_INTENSITY, Pieces
from gpurecon.graphs.assignment import pair_off
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import chain_order

_REACH_VOX = 90  # fitted: the longest link
_TANGLE_VOX = 50  # fitted: the longest link through the mask alone
_MIN_SHARE_IN_MASK = 0.85  # fitted: the share of a link that must lie in the mask
_NO_LINK_COST = 1.8  # fitted: the cost of leaving ends unlinked, in squared radians of turn
_WIDEST_TURN = 2 * np.pi / 5  # of a link, in radians
_SIDESTEP_WEIGHT = 1.4  # fitted: for a sideways step
_WIDTH_WEIGHT = 0.4  # fitted: for a change in log radius
_INTENSITY_WEIGHT = 2.0  # fitted: for a change in log intensity
_GAP_COST = 0.4  # fitted: for ends that share no junction


@dataclass(frozen=True)
class Strand:
    """A chain of linked pieces, with their (n, 4) ``seeds`` in order.

    ``ends`` numbers the two outer ends as `Pieces` does, with -1 where a strand was cut. ``joints``
    has the row of each seed that follows a link, and that link's cost.
    """

    seeds: np.ndarray
    ends: tuple[int, int]
    joints: list[tuple[int, float]]


def link_costs(pieces: Pieces, pairs: np.ndarray) -> np.ndarray:
    """Return the cost of linking each of (m, 2) pairs of ends; infinite if the turn is too sharp.

    It grows with the turn, the sideways step, and the changes in radius and intensity.
    """
    first, second = pieces.ends[pairs].transpose(1, 0, 2)
    first_heading, second_heading = as_complex(pieces.headings[pairs]).T
    chord = as_complex((second - first)[:, POSITION])
    turn = np.angle(-second_heading * first_heading.conj())
    # The chord's angle to the mean direction of travel, which means little for a short chord.
    travel = first_heading - second_heading
    sidestep = np.angle(chord * travel.conj()) * np.minimum(np.abs(chord) / 10, 1.5)
    ratios = first[:, RADIUS_AND_INTENSITY] / second[:, RADIUS_AND_INTENSITY]
    width_change, intensity_change = np.log(ratios).T
    costs = turn**2 + _SIDESTEP_WEIGHT * sidestep**2
    costs += _WIDTH_WEIGHT * width_change**2 + _INTENSITY_WEIGHT * intensity_change**2
    return np.where(np.abs(turn) < _WIDEST_TURN, costs, np.inf)


def as_complex(vectors: np.ndarray) -> np.ndarray:
    """Turn (..., 2) rows of y, x into x + iy. The angle from b to a is then that of a·conj(b)."""
    return vectors @ (1j, 1)


def stays_in_mask(pieces: Pieces, pairs: np.ndarray) -> np.ndarray:
    """Return whether the straight line between each of (m, 2) pairs of ends is mostly mask."""
    first, second = pieces.ends[pairs, POSITION].transpose(1, 0, 2)
    chords = np.linspace(first, second, 30).round().astype(int)
    chords = chords.clip(0, np.subtract(pieces.solid.shape, 1))
    return pieces.solid[chords[..., 0], chords[..., 1]].mean(0) > _MIN_SHARE_IN_MASK


def find_strands(pieces: Pieces, max_gap: float) -> list[Strand]:
    """Pair off the pieces' ends by their cost, and return the chains that this makes.

    ``max_gap`` is the longest link, in pixels, from a free end across the background.
    """
    pairs, share_junction = _candidate_links(pieces, max_gap)
    costs = link_costs(pieces, pairs) + _GAP_COST * ~share_junction
    chosen = pair_off(pairs, costs, _NO_LINK_COST)
    cost_at_end = np.zeros(len(pieces.ends))
    cost_at_end[pairs[chosen]] = costs[chosen, None]
    entries, chain = chain_order(len(pieces.seeds), pairs[chosen])
    return [_join_pieces(pieces, entries[rows], cost_at_end) for rows in rows_by_label(chain)]


def _candidate_links(pieces: Pieces, max_gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the (m, 2) pairs of ends that may be linked, and whether each shares a junction."""
    points = pieces.ends[:, POSITION]
    pairs = KDTree(points).query_pairs(max(_REACH_VOX, max_gap), output_type="ndarray")
    is_off_somas = (pieces.soma[pairs] == 0).all(1)
    joins_two_pieces = np.ptp(pairs // 2, axis=1) > 0
    pairs = pairs[is_off_somas & joins_two_pieces]
    pairs = pairs[np.lexsort(pairs.T)]

    distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    junctions = pieces.junction[pairs]
    share_junction = (junctions[:, 0] == junctions[:, 1]) & (junctions[:, 0] >= 0)
    is_short_gap = (junctions < 0).any(1) & (distances <= max_gap)
    is_candidate = share_junction | is_short_gap
    # In a tangle, a neurite may run on through several junctions without a piece of its own.
    may_cross_tangle = ~is_candidate & (distances < _TANGLE_VOX)
    is_candidate[may_cross_tangle] = stays_in_mask(pieces, pairs[may_cross_tangle])
    return pairs[is_candidate], share_junction[is_candidate]


def _join_pieces(pieces: Pieces, entries: np.ndarray, cost_at_end: np.ndarray) -> Strand:
    """Make a strand of the pieces that are entered, in turn, by the ends in ``entries``."""
    runs: list[np.ndarray] = []
    joints = []
    for end in entries.tolist():
        seeds = pieces.seeds[end // 2][:: (-1) ** end]  # backward from an odd end
        if runs:
            runs.append(seeds_between(runs[-1][-1], seeds[0]))
            joints.append((sum(map(len, runs)), cost_at_end[end]))
        runs.append(seeds)
    exit_end = entries[-1] ^ 1  # the other end of the last piece
    return Strand(np.concatenate(runs), (entries[0], exit_end), joints)


def seeds_between(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Interpolate (n, 4) seeds about a pixel apart between two seeds, which are left out."""
    distance = np.hypot(*(stop - start)[POSITION])
    return np.linspace(start, stop, int(distance) + 2)[1:-1]
