"""Pairing off the arms that are one neurite, through zones and across gaps, with LAPJV."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.costs.scores import with_scores
from gpurecon.assembly.features.join_inputs import points_along_joins
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.propose import propose_links
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.zones import Arms
from gpurecon.graphs.assignment import pair_off
from gpurecon.graphs.groups import positions_in_groups
from gpurecon.imaging.distance_field import FIELD_SIGMA_VOX
from gpurecon.structures.curves import Curves, norm

_SURE_LOG_ODDS = 5.0  # among surer links, as the three at a fork are, the geometry decides
_TIE_BREAK_DIVISOR = 30  # so that the geometry changes a link's gain by a few percent only
_COVERED_VOX = 1.3  # a node of a zone this near a link adds no cable
_SHORTEST_REMNANT_NODES = 3


def link_arms(
    features: NodeFeatures, in_zone: np.ndarray, gap_vox: float, settings: AssemblySettings
) -> tuple[Curves, JoinGraph]:
    """Solve the zones afresh, and bridge gaps of up to ``gap_vox``.

    Returns the new centrelines, and every link that was considered, between their nodes. A link
    that was made connects two successive nodes. One that was not has the priority -inf.
    """
    arms = Arms.around(features, in_zone)
    joins, pairs = propose_links(features, arms, gap_vox)
    joins = with_scores(joins, features, settings)

    # A stem takes part only to keep its end from another partner. MIFT decides on it later.
    is_made = _assign(joins, pairs, arms, features) & ~joins.is_stem
    curves, new_arm_nodes = _rebuild_centrelines(features, arms, pairs[is_made], joins[is_made])

    nodes = new_arm_nodes[pairs]
    is_made &= np.abs(nodes[:, 1] - nodes[:, 0]) == 1  # a ring of links is opened at one of them
    links = replace(
        joins,
        nodes=nodes,
        points=curves.points[nodes],
        priority=np.where(is_made, joins.score, -np.inf),
        flow_costs=np.zeros_like(joins.flow_costs),  # a signal may pass a link either way
        hub_cost=np.full(len(joins), np.inf),
        is_link=np.ones(len(joins), bool),
    )
    return curves, links[~joins.is_stem]


def _assign(joins: JoinGraph, pairs: np.ndarray, arms: Arms, features: NodeFeatures) -> np.ndarray:
    """Return the mask of the joins with the greatest total gain that use each arm at most once."""
    capped_log_odds = _SURE_LOG_ODDS * np.tanh(joins.priority / _SURE_LOG_ODDS)
    turn = norm(features.headings(joins.nodes, joins.directions).sum(1))  # 0 if straight, up to 2
    gain = capped_log_odds * (1 + (arms.are_old_links(pairs) - turn) / _TIE_BREAK_DIVISOR)

    # A stem's partner is an item of its own, since a soma takes any number of stems.
    items = np.column_stack([pairs[:, 0], pairs[:, 1] + len(arms.nodes) * joins.is_stem])
    no_link_cost = 2 * _SURE_LOG_ODDS  # above every gain, so that all costs are positive
    is_chosen = np.zeros(len(joins), bool)
    is_chosen[pair_off(items, no_link_cost - gain, no_link_cost)] = True
    return is_chosen


def _rebuild_centrelines(
    features: NodeFeatures, arms: Arms, pairs: np.ndarray, links: JoinGraph
) -> tuple[Curves, np.ndarray]:
    """Make the centrelines that follow the chosen ``links``, which connect ``pairs`` of arms.

    An old link keeps its nodes, and a new one gets a bridge. An arm without a partner goes on along
    its old centreline until it comes near a link. Also returns a node of the new centrelines for
    each arm: the one next to the middle of its link, or else its end.
    """
    is_old = arms.are_old_links(pairs)
    old_pairs, new_pairs = pairs[is_old], pairs[~is_old]
    bridges = _make_bridges(features, links[~is_old])

    broken = features.curves.broken(after=_places_to_break(arms, pairs, new_pairs))
    is_kept = _nodes_to_keep(broken, arms, old_pairs, bridges)
    pieces = broken.keep(is_kept)
    row_in_pieces = is_kept.cumsum() - 1

    # Chain the pieces and the bridges. Polyline c has the ends 2c and 2c + 1.
    parts = Curves.join([pieces, bridges])
    end_of_arm = 2 * pieces.curve[row_in_pieces[arms.nodes]] + (arms.directions < 0)
    bridge_ends = 2 * len(pieces) + np.arange(2 * len(bridges))
    order, chain = parts.linked_rows(np.column_stack([end_of_arm[new_pairs].ravel(), bridge_ends]))

    arm_nodes = parts.ends.ravel()[end_of_arm]
    old_middles = row_in_pieces[arms.nodes[old_pairs].sum(1) // 2]
    new_middles = parts.ends[len(pieces) :].sum(1) // 2
    arm_nodes[old_pairs] = old_middles[:, None] + [0, 1]
    arm_nodes[new_pairs] = new_middles[:, None] + [0, 1]
    return Curves(parts.points[order], chain, parts.values[order]), np.argsort(order)[arm_nodes]


def _places_to_break(arms: Arms, pairs: np.ndarray, new_pairs: np.ndarray) -> np.ndarray:
    """Return the rows after which the old centrelines must be broken.

    That is where an arm with a new partner enters its zone, and in the middle of each old link
    whose two arms are both left without a partner.
    """
    row_before_edge = arms.nodes - (arms.directions > 0)
    abandoned = arms.old_links[~np.isin(arms.old_links, pairs).any(1)]
    rows = np.concatenate([row_before_edge[new_pairs].ravel(), arms.nodes[abandoned].sum(1) // 2])
    return rows[rows >= 0]


def _nodes_to_keep(
    curves: Curves, arms: Arms, old_pairs: np.ndarray, bridges: Curves
) -> np.ndarray:
    """Return a mask without the zones' nodes that a link covers, and the crumbs between them."""
    count = len(curves.curve)
    first, last = arms.nodes[old_pairs].T
    opened_less_closed = np.bincount(first, minlength=count) - np.bincount(last, minlength=count)
    is_on_old_link = opened_less_closed.cumsum() > 0

    link_points = KDTree(np.vstack([curves.points[is_on_old_link], bridges.points]))
    distance = link_points.query(curves.points[arms.in_zone], distance_upper_bound=_COVERED_VOX)[0]
    is_kept = np.ones(count, bool)
    is_kept[arms.in_zone] = np.isinf(distance) | is_on_old_link[arms.in_zone]

    piece = curves.keep(is_kept).curve
    is_all_zone = np.bincount(piece, ~arms.in_zone[is_kept]) == 0
    is_crumb = is_all_zone & (np.bincount(piece) < _SHORTEST_REMNANT_NODES)
    is_kept[is_kept] = ~is_crumb[piece]
    return is_kept


def _make_bridges(features: NodeFeatures, links: JoinGraph) -> Curves:
    """Return a polyline for each new link, drawn towards the nearest ridge and with its values."""
    counts = np.maximum(links.gaps.round().astype(np.int64) - 1, 2)
    link, position = positions_in_groups(counts)
    points = points_along_joins(features, links, link, (position + 1) / (counts + 1)[link])

    ridges = features.ridges
    nearest = ridges.index.query(points)[1]
    offsets = ridges.curves.points[nearest] - points
    closeness = np.exp(-0.5 * (norm(offsets) / FIELD_SIGMA_VOX) ** 2)  # as the field falls off
    points = points + offsets * closeness[:, None] / 2
    points = points.clip(0, np.subtract(features.frame.shape, 1))
    bridges = Curves(points, link, ridges.curves.values[nearest])
    return bridges.with_values(strength=bridges.strength * closeness).smoothed(2)
