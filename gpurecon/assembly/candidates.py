"""Proposing every plausible continuation, fork, crossing and stem. The model sorts them out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.frame import stretched
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import TOUCH_VOX, Survey
from gpurecon.assembly.zones import Arms
from gpurecon.graphs.traversal import best_rows, component_labels, rank_within
from gpurecon.structures.curves import dot, norm, unit

# A side of a candidate: a loose end, an arm cut at a zone, a centreline's flank, or a soma.
TIP, DOOR, FLANK, SOMA = range(4)
_WIDEST_ZONE_VOX = 48.0
_PARTNERS = 3  # for each end, by `_detour`
_ENCOUNTER_VOX = 5.0  # two forks closer than this leave no piece between them
_SMALL_SOMA_VOX = 12.0  # around a larger one, glare hides the stems for longer
_TIP_NODES = 3  # a join this near an end is one to that end


@dataclass(frozen=True)
class Candidates:
    """Possible joins, each of two sides.

    Attributes
    ----------
    rows, ways, kinds : (m, 2)
        Each side's node, the way along the rows into its main arm, and what it is.
    soma : (m,)
        The second side's soma, or -1. That side then repeats the first one's row and way.
    points : (m, 2, 3)
        Where the join would begin and end, in voxels.
    in_one_zone : (m,) bool
    """

    rows: np.ndarray
    ways: np.ndarray
    kinds: np.ndarray
    soma: np.ndarray
    points: np.ndarray
    in_one_zone: np.ndarray

    @classmethod
    def between(
        cls, survey: Survey, rows: np.ndarray, ways: np.ndarray, kinds: np.ndarray
    ) -> Candidates:
        nothing = np.full(len(rows), -1)
        kinds = np.broadcast_to(kinds, rows.shape).copy()
        return cls(rows, ways, kinds, nothing, survey.curves.points[rows], nothing > 0)

    @classmethod
    def join(cls, parts: Sequence[Candidates]) -> Candidates:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray | slice) -> Candidates:
        return Candidates(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def gaps(self) -> np.ndarray:
        """(m,) in voxels."""
        return norm(self.points[:, 1] - self.points[:, 0])

    def sites(self) -> np.ndarray:
        """(m, 2) labels from 0, which are equal for sides that compete or support one another."""
        keys = np.where(self.kinds == SOMA, self.soma[:, None], 2 * self.rows + (self.ways > 0))
        flanks = np.unique(self.rows[self.kinds == FLANK])
        stretch = np.cumsum(np.diff(flanks, prepend=0) > _TIP_NODES)
        keys[self.kinds == FLANK] = stretch[np.searchsorted(flanks, self.rows[self.kinds == FLANK])]
        return np.unique(4 * keys + self.kinds, return_inverse=True)[1].reshape(-1, 2)

    def bridges(self, survey: Survey, shares: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Points at ``shares`` of the way along ``which`` joins, on cubics in line with ends."""
        chords = self.points[:, ::-1] - self.points
        ahead = survey.headings(self.rows, self.ways) * self.gaps[:, None, None]
        bulge = np.where((self.kinds < FLANK)[..., None], ahead - chords, 0)[which]
        along, points = shares[..., None], self.points[which]
        lean = (1 - along) * bulge[..., 0, :] + along * bulge[..., 1, :]
        return points[..., 0, :] + along * chords[which, 0] + along * (1 - along) * lean


def propose_links(survey: Survey, arms: Arms, gap_vox: float) -> tuple[Candidates, np.ndarray]:
    """Arms that may be one neurite, and the (m, 2) arms of each. A stem repeats its one arm."""
    places, zone = survey.places[arms.rows], arms.zone
    headings = unit(stretched(survey.headings(arms.rows, arms.ways), survey.frame.depth))
    doors = np.flatnonzero(zone >= 0)
    by_zone = np.column_stack([survey.curves.points[arms.rows], 2 * _WIDEST_ZONE_VOX * zone])[doors]
    met = doors[KDTree(by_zone).query_pairs(_WIDEST_ZONE_VOX, output_type="ndarray")]
    across = KDTree(places).query_pairs(gap_vox, output_type="ndarray")
    across = across[(zone[across[:, 0]] != zone[across[:, 1]]) | (zone[across[:, 0]] < 0)]
    across = across[np.diff(survey.curves.curve[arms.rows[across]])[:, 0] != 0]

    chosen = [arms.were_linked(survey)]
    for pairs, most in (
        (met[met[:, 0] // 2 != met[:, 1] // 2], 2 * _PARTNERS + 1),
        (across, _PARTNERS),
    ):
        chords = places[pairs[:, ::-1]] - places[pairs]
        detour = _detour(chords, headings[pairs]).sum(1) / 2
        ranks = rank_within(pairs.ravel(), detour.repeat(2)).reshape(-1, 2)
        is_near = (pairs is not across) | (detour < 1.5 * gap_vox)
        if pairs is across:  # an arm that enters a zone nearly always goes on within it
            is_near &= (zone[pairs] < 0).any(1) | (detour < 0.5 * gap_vox)
        chosen.append(pairs[(ranks.min(1) < most) & is_near])
    pairs = np.unique(np.concatenate(chosen), axis=0)
    kinds = np.where(zone < 0, TIP, DOOR)
    links = Candidates.between(survey, arms.rows[pairs], arms.ways[pairs], kinds[pairs])
    links.in_one_zone[:] = (zone[pairs[:, 0]] == zone[pairs[:, 1]]) & (zone[pairs[:, 0]] >= 0)
    loose = np.flatnonzero(zone < 0)
    stems, stem_arms = _stems(survey, arms.rows[loose], arms.ways[loose], gap_vox)
    return Candidates.join([links, stems]), np.vstack([pairs, loose[stem_arms, None].repeat(2, 1)])


def propose_branches(survey: Survey, settings: AssemblySettings) -> Candidates:
    """What each end may hang from, and centrelines that may be one fork where they pass."""
    tips, ways = survey.curves.ends.ravel(), np.tile([1, -1], len(survey.curves))
    stems = _stems(survey, tips, ways, settings.gap_vox)[0]
    crossings = _encounters(survey, min(max(settings.merge_vox), _ENCOUNTER_VOX))
    return Candidates.join([_hosts(survey, tips, ways, settings), crossings, stems])


def _detour(chords: np.ndarray, headings: np.ndarray) -> np.ndarray:
    """A gap's length, up to three times as much the further an end must turn to cross it."""
    return 2 * norm(chords) - dot(chords, headings)


def _hosts(
    survey: Survey, tips: np.ndarray, ways: np.ndarray, settings: AssemblySettings
) -> Candidates:
    curves, places, reach = survey.curves, survey.places, max(settings.merge_vox)
    near = KDTree(curves.points[tips]).sparse_distance_matrix(
        KDTree(curves.points), reach, output_type="ndarray"
    )
    near = near[curves.curve[near["j"]] != near["i"] // 2]
    headings = unit(stretched(survey.headings(tips, ways), survey.frame.depth))
    end, host = near["i"], near["j"]
    detour = _detour(places[host] - places[tips[end]], headings[end])
    best = best_rows(end * len(curves) + curves.curve[host], detour)
    is_plausible = (detour[best] < 1.5 * reach) | (near["v"][best] <= TOUCH_VOX)
    best = best[(rank_within(end[best], detour[best]) < _PARTNERS) & is_plausible]
    end, host = end[best], host[best]

    side = np.abs(curves.ends[curves.curve[host]] - host[:, None]).argmin(1)
    is_tip = curves.to_ends[host] < _TIP_NODES
    host = np.where(is_tip, curves.ends[curves.curve[host], side], host)
    onward = np.where(dot(survey.tangents[host], headings[end]) > 0, 1, -1)
    rows = np.column_stack([tips[end], host])
    found = Candidates.between(
        survey,
        rows,
        np.column_stack([ways[end], np.where(is_tip, 1 - 2 * side, onward)]),
        np.column_stack([np.full(len(end), TIP), np.where(is_tip, TIP, FLANK)]),
    )
    is_too_far = is_tip & (
        norm(places[host] - places[tips[end]]) > max(settings.gap_vox, TOUCH_VOX)
    )
    once = np.unique(np.sort(rows, axis=1), axis=0, return_index=True)[1]
    return found[once[~is_too_far[once]]]


def _encounters(survey: Survey, reach: float) -> Candidates:
    curves, gap, rows = survey.curves, survey.clearance, np.arange(len(survey.clearance))
    is_closest = gap == gap[curves.shifted(rows[:, None], np.arange(-4, 5))].min(1)
    pairs = np.sort(np.column_stack([rows, survey.neighbour]), axis=1)
    is_closest &= (gap <= reach) & (curves.to_ends[pairs].min(1) >= _TIP_NODES)
    is_closest &= curves.curve[survey.neighbour] != curves.curve
    pairs, gap = pairs[is_closest], gap[is_closest]
    same = KDTree(pairs).query_pairs(2 * _TIP_NODES, output_type="ndarray")
    pairs = pairs[best_rows(component_labels(len(pairs), same), gap)]
    up = np.ones_like(pairs)
    longer = np.where(survey.room(pairs, up) > survey.room(pairs, -up), 1, -1)
    return Candidates.between(survey, pairs, longer, np.array(FLANK))


def _stems(
    survey: Survey, tips: np.ndarray, ways: np.ndarray, gap_vox: float
) -> tuple[Candidates, np.ndarray]:
    """For the ends near a soma, and which of ``tips`` those are."""
    somas = survey.frame.somas
    reach = np.maximum(gap_vox * np.maximum(somas.radii / _SMALL_SOMA_VOX, 1), TOUCH_VOX)
    distance, cell = somas.nearest(survey.curves.points[tips], reach.max(initial=0))
    near = np.flatnonzero(np.isfinite(distance))
    near = near[distance[near] <= reach[somas.owner[cell[near]]]]
    rows, ways = tips[near, None].repeat(2, 1), ways[near, None].repeat(2, 1)
    stems = Candidates.between(survey, rows, ways, np.array([TIP, SOMA]))
    stems.soma[:], stems.points[:, 1] = somas.owner[cell[near]], somas.filling[cell[near]]
    return stems, near
