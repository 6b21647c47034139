"""Proposing every plausible link, branch and stem, by geometry alone. Scoring sorts them out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.features.nodes import TOUCH_VOX, NodeFeatures
from gpurecon.assembly.frame import isotropic
from gpurecon.assembly.join_graph import CUT_END, FLANK, SOMA, TIP, JoinGraph, end_directions
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.zones import Arms
from gpurecon.graphs.groups import best_rows, rank_within
from gpurecon.graphs.traversal import component_labels
from gpurecon.structures.curves import dot, norm, unit

_PARTNERS = 3  # proposed for each loose end
_PARTNERS_IN_ZONE = 7  # for each arm of a zone
_WIDEST_ZONE_VOX = 48.0
_LONGEST_DETOUR = 1.5  # times the setting that limits the distance
_LONGEST_DETOUR_BETWEEN_ZONES = 0.5  # an arm that enters a zone nearly always goes on within it
_ENCOUNTER_VOX = 5.0  # two forks closer than this leave no piece between them
# The piece between two forks up to this far apart is sometimes missed too. That is rare, but from
# seeds it would lose all the cable beyond it.
_ENCOUNTER_FROM_SEEDS_VOX = 8.0
_SMALL_SOMA_VOX = 12.0  # around a larger one, glare hides the stems for longer
_TIP_NODES = 3  # a join this near an end is one to that end


def propose_links(
    features: NodeFeatures, arms: Arms, gap_vox: float
) -> tuple[JoinGraph, np.ndarray]:
    """Propose which arms may be one neurite, and the stems that compete for the loose ends.

    Returns the joins, and the (m, 2) numbers of their arms. A stem repeats its one arm.
    """
    positions = features.positions[arms.nodes]
    headings = _true_headings(features, arms.nodes, arms.directions)

    def detours(pairs: np.ndarray) -> np.ndarray:
        chords = positions[pairs[:, ::-1]] - positions[pairs]
        return _detour(chords, headings[pairs]).sum(1) / 2

    in_zones = _pairs_in_one_zone(features, arms)
    in_zones = in_zones[_is_among_best(in_zones, detours(in_zones), _PARTNERS_IN_ZONE)]

    across = _pairs_across_gaps(features, arms, gap_vox)
    detour = detours(across)
    has_loose_end = (arms.zone[across] < 0).any(1)
    longest = np.where(has_loose_end, _LONGEST_DETOUR, _LONGEST_DETOUR_BETWEEN_ZONES) * gap_vox
    across = across[_is_among_best(across, detour, _PARTNERS) & (detour < longest)]

    pairs = np.unique(np.concatenate([arms.old_links, in_zones, across]), axis=0)
    zones = arms.zone[pairs]
    kinds = np.where(zones < 0, TIP, CUT_END)
    links = JoinGraph.between(features.curves, arms.nodes[pairs], arms.directions[pairs], kinds)
    links = replace(links, in_one_zone=(zones[:, 0] == zones[:, 1]) & (zones[:, 0] >= 0))

    loose = np.flatnonzero(arms.zone < 0)
    stems, which = _propose_stems(features, arms.nodes[loose], arms.directions[loose], gap_vox)
    stem_pairs = loose[which, None].repeat(2, 1)
    return JoinGraph.concatenate([links, stems]), np.vstack([pairs, stem_pairs])


def propose_branches(features: NodeFeatures, settings: AssemblySettings) -> JoinGraph:
    """Propose what each end may hang from, and where two passing centrelines may be one fork."""
    tips, directions = features.curves.ends.ravel(), end_directions(features.curves)
    encounter_vox = _ENCOUNTER_FROM_SEEDS_VOX if features.frame.somas.are_seeds else _ENCOUNTER_VOX
    return JoinGraph.concatenate(
        [
            _propose_hosts(features, tips, directions, settings),
            _propose_encounters(features, min(max(settings.merge_vox), encounter_vox)),
            _propose_stems(features, tips, directions, settings.gap_vox)[0],
        ]
    )


def _detour(chords: np.ndarray, headings: np.ndarray) -> np.ndarray:
    """Return a gap's length, times 1 if it lies straight ahead of an end and up to 3 if behind."""
    return 2 * norm(chords) - dot(chords, headings)


def _true_headings(features: NodeFeatures, nodes: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return `NodeFeatures.headings` in true proportions."""
    return unit(isotropic(features.headings(nodes, directions), features.frame.depth))


def _is_among_best(pairs: np.ndarray, detours: np.ndarray, count: int) -> np.ndarray:
    """Return whether each of (m, 2) pairs is among the ``count`` best of either of its arms."""
    ranks = rank_within(pairs.ravel(), detours.repeat(2)).reshape(-1, 2)
    return ranks.min(1) < count


def _pairs_in_one_zone(features: NodeFeatures, arms: Arms) -> np.ndarray:
    """Return the (m, 2) pairs of arms that enter the same zone from different pieces."""
    entering = np.flatnonzero(arms.zone >= 0)
    # A fourth coordinate puts the arms of different zones out of one another's reach.
    zone_coordinate = 2 * _WIDEST_ZONE_VOX * arms.zone
    places = np.column_stack([features.curves.points[arms.nodes], zone_coordinate])[entering]
    pairs = entering[KDTree(places).query_pairs(_WIDEST_ZONE_VOX, output_type="ndarray")]
    return pairs[pairs[:, 0] // 2 != pairs[:, 1] // 2]


def _pairs_across_gaps(features: NodeFeatures, arms: Arms, gap_vox: float) -> np.ndarray:
    """Return the (m, 2) pairs of near arms that share neither a zone nor a centreline."""
    pairs = KDTree(features.positions[arms.nodes]).query_pairs(gap_vox, output_type="ndarray")
    zones, centrelines = arms.zone[pairs], features.curves.curve[arms.nodes[pairs]]
    share_a_zone = (zones[:, 0] == zones[:, 1]) & (zones[:, 0] >= 0)
    return pairs[~share_a_zone & (centrelines[:, 0] != centrelines[:, 1])]


def _propose_hosts(
    features: NodeFeatures, tips: np.ndarray, directions: np.ndarray, settings: AssemblySettings
) -> JoinGraph:
    """Propose for each tip the best node, its *host*, on each of a few other centrelines."""
    curves, positions = features.curves, features.positions
    reach = max(settings.merge_vox)
    headings = _true_headings(features, tips, directions)

    # Every pair of an end (numbered as in `tips`) and a node of another centreline within reach.
    near = KDTree(curves.points[tips]).sparse_distance_matrix(
        KDTree(curves.points), reach, output_type="ndarray"
    )
    near = near[curves.curve[near["j"]] != near["i"] // 2]
    end, host, distance = near["i"], near["j"], near["v"]
    chords = positions.take(host, 0) - positions[tips].take(end, 0)  # faster than indexing
    detour = _detour(chords, headings.take(end, 0))

    best = best_rows(end * len(curves) + curves.curve[host], detour)  # for each end and centreline
    is_plausible = (detour[best] < _LONGEST_DETOUR * reach) | (distance[best] <= TOUCH_VOX)
    best = best[(rank_within(end[best], detour[best]) < _PARTNERS) & is_plausible]
    end, host = end[best], host[best]

    # A host near the end of its centreline becomes that tip. Any other is a flank, whose main arm
    # is the one that carries the tip's heading on.
    host_ends = curves.ends[curves.curve[host]]
    nearer_end = np.abs(host_ends - host[:, None]).argmin(1)  # 0 for the first node, 1 for the last
    is_tip = curves.to_ends[host] < _TIP_NODES
    host = np.where(is_tip, host_ends[np.arange(len(host)), nearer_end], host)
    onward = np.where(dot(features.tangents[host], headings[end]) > 0, 1, -1)
    joins = JoinGraph.between(
        curves,
        nodes=np.column_stack([tips[end], host]),
        directions=np.column_stack([directions[end], np.where(is_tip, 1 - 2 * nearer_end, onward)]),
        kinds=np.column_stack([np.full(len(end), TIP), np.where(is_tip, TIP, FLANK)]),
    )

    # Between two tips lies a gap, which has its own limit, and each tip has proposed the other.
    gap = norm(positions[host] - positions[tips[end]])
    is_too_far = is_tip & (gap > max(settings.gap_vox, TOUCH_VOX))
    distinct = np.unique(np.sort(joins.nodes, axis=1), axis=0, return_index=True)[1]
    return joins[distinct[~is_too_far[distinct]]]


def _propose_encounters(features: NodeFeatures, reach: float) -> JoinGraph:
    """Propose a join of two flanks where two centrelines come closest: a fork of four arms."""
    curves, gap = features.curves, features.clearance
    pairs = np.sort(np.column_stack([np.arange(len(gap)), features.neighbour]), axis=1)
    is_closest = gap == gap[curves.windows(4)].min(1)
    is_far_from_ends = curves.to_ends[pairs].min(1) >= _TIP_NODES
    is_other_centreline = curves.curve[features.neighbour] != curves.curve
    is_encounter = is_closest & (gap <= reach) & is_far_from_ends & is_other_centreline
    pairs, gap = pairs[is_encounter], gap[is_encounter]

    # Both centrelines report the same encounter, a few rows apart. Keep the closest report.
    repeats = KDTree(pairs).query_pairs(2 * _TIP_NODES, output_type="ndarray")
    pairs = pairs[best_rows(component_labels(len(pairs), repeats), gap)]

    up = np.ones_like(pairs)
    is_longer_upward = features.arm_lengths(pairs, up) > features.arm_lengths(pairs, -up)
    return JoinGraph.between(curves, pairs, np.where(is_longer_upward, 1, -1), FLANK)


def _propose_stems(
    features: NodeFeatures, tips: np.ndarray, directions: np.ndarray, gap_vox: float
) -> tuple[JoinGraph, np.ndarray]:
    """Propose a stem for each tip near a soma. Also returns which of ``tips`` those are."""
    somas = features.frame.somas
    reach = np.maximum(gap_vox * np.maximum(somas.radii / _SMALL_SOMA_VOX, 1), TOUCH_VOX)
    # A soma is stored as the points that fill it. `filling` is the row of the nearest such point.
    distance, filling = somas.nearest(features.curves.points[tips], reach.max(initial=0))
    near = np.flatnonzero(np.isfinite(distance))
    near = near[distance[near] <= reach[somas.owner[filling[near]]]]

    nodes = tips[near, None].repeat(2, 1)
    stems = JoinGraph.between(features.curves, nodes, directions[near, None], (TIP, SOMA))
    points = np.stack([stems.points[:, 0], somas.filling[filling[near]]], axis=1)
    return replace(stems, soma=somas.owner[filling[near]], points=points), near
