"""The directional search: each piece goes on into the one that continues it best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.cultures.paper.seeds import Pieces
from gpurecon.graphs.assignment import pair_off
from gpurecon.graphs.traversal import chain_order, rows_by_label

_REACH_VOX = 90  # fitted: the longest link
_TANGLE_VOX = 50  # fitted: the longest link through the mask alone
_COVERED = 0.85  # fitted: the share of a link that must lie in the mask
_NO_LINK_COST = 1.8  # fitted; costs are in squared radians of turn
_WIDEST_TURN = 2 * np.pi / 5  # of a link, in radians
_SIDESTEP_WEIGHT = 1.4  # fitted: for a sideways step
_WIDTH_WEIGHT = 0.4  # fitted: for a change in log radius
_LIGHT_WEIGHT = 2.0  # fitted: for a change in log intensity
_GAP_COST = 0.4  # fitted: for ends that share no junction


@dataclass(frozen=True)
class Strand:
    """Linked pieces: their ``seeds`` in order, and the two outer ``ends``.

    ``joints`` has the row of each seed that follows a link, and that link's cost.
    """

    seeds: np.ndarray
    ends: tuple[int, int]
    joints: list[tuple[int, float]]


def link_costs(pieces: Pieces, pairs: np.ndarray) -> np.ndarray:
    """For (m, 2) ends: how much a neurite would turn, sidestep and change from one to the other."""
    first, second = pieces.ends[pairs].transpose(1, 0, 2)
    out, back = (pieces.headings[pairs] @ (1j, 1)).T
    chord = (second - first)[:, :2] @ (1j, 1)
    turn = np.angle(-back * out.conj())
    sidestep = np.angle(chord * (out - back).conj()) * np.minimum(np.abs(chord) / 10, 1.5)
    width, light = np.log(first[:, 2:] / second[:, 2:]).T
    costs = turn**2 + _SIDESTEP_WEIGHT * sidestep**2
    costs += _WIDTH_WEIGHT * width**2 + _LIGHT_WEIGHT * light**2
    return np.where(np.abs(turn) < _WIDEST_TURN, costs, np.inf)


def is_covered(pieces: Pieces, pairs: np.ndarray) -> np.ndarray:
    """For (m, 2) ends: whether the straight way between them stays within the mask."""
    first, second = pieces.ends[pairs, :2].transpose(1, 0, 2)
    chords = np.linspace(first, second, 30).round().astype(int)
    chords = chords.clip(0, np.subtract(pieces.solid.shape, 1))
    return pieces.solid[chords[..., 0], chords[..., 1]].mean(0) > _COVERED


def find_strands(pieces: Pieces, max_gap: float) -> list[Strand]:
    places, junction = pieces.ends[:, :2], pieces.junction
    pairs = KDTree(places).query_pairs(max(_REACH_VOX, max_gap), output_type="ndarray")
    pairs = pairs[(pieces.soma[pairs] == 0).all(1) & (np.ptp(pairs // 2, axis=1) > 0)]
    pairs = pairs[np.lexsort(pairs.T)]
    distances = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    meet = (np.ptp(junction[pairs], axis=1) == 0) & (junction[pairs[:, 0]] >= 0)
    near = meet | ((junction[pairs] < 0).any(1) & (distances <= max_gap))
    # In a tangle, a neurite may run on through several junctions without a piece of its own.
    doubtful = ~near & (distances < _TANGLE_VOX)
    near[doubtful] = is_covered(pieces, pairs[doubtful])
    pairs = pairs[near]
    costs = link_costs(pieces, pairs) + _GAP_COST * ~meet[near]
    chosen = pair_off(pairs, costs, _NO_LINK_COST)
    cost_at = np.zeros(len(places))
    cost_at[pairs[chosen]] = costs[chosen, None]
    entries, chains = chain_order(len(pieces.seeds), pairs[chosen])
    strands = []
    for rows in rows_by_label(chains):
        parts, joints = list[np.ndarray](), []
        for end in entries[rows].tolist():
            seeds = pieces.seeds[end // 2][:: (-1) ** end]
            if parts:
                parts.append(bridge(parts[-1][-1], seeds[0]))
                joints.append((sum(map(len, parts)), cost_at[end]))
            parts.append(seeds)
        strands.append(Strand(np.concatenate(parts), (entries[rows[0]], end ^ 1), joints))
    return strands


def bridge(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Seeds a pixel apart between two others."""
    return np.linspace(start, stop, int(np.hypot(*(stop - start)[:2])) + 2)[1:-1]
