"""Stitching the key nodes of all regions into one graph for the solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.regions.summary import Region
from gpurecon.assembly.scoring import ScoredGraph
from gpurecon.graphs.assignment import pair_off
from gpurecon.structures.curves import Curves, dot, norm

_SAME_PLACE_VOX = 2.5  # two regions may lay the nodes of one centreline a little differently


@dataclass(frozen=True)
class MergedRegions:
    """All regions of a volume.

    Attributes
    ----------
    graph
        Of the k key nodes alone. Its centrelines run on from region to region. They have only
        points: their values and probabilities are all 1, and the true ones are in ``node_table``.
    node_table : (n, 5) float32
        Every node of every region, with the columns of `Region.node_table`.
    key_rows : (k,)
        The row of each key node in ``node_table``.
    key_pieces : (k,)
        A label that is equal for key nodes on the same centreline within one region. Between two
        such nodes, ``node_table`` holds the rest of that centreline.
    """

    graph: ScoredGraph
    node_table: np.ndarray
    key_rows: np.ndarray
    key_pieces: np.ndarray


def merge_regions(regions: Sequence[Region]) -> MergedRegions:
    """Put the regions' key nodes one after another, and chain the pieces across boundaries."""
    pieces = Curves.join([region.keys for region in regions])
    order, chain = pieces.linked_rows(_boundary_links(regions))
    keys = Curves(pieces.points[order], chain, pieces.values[order])

    # Chaining reverses some pieces. There, the next node is the one that came before.
    is_reversed = pieces.shifted(order, -1) == np.roll(order, -1)
    is_reversed |= pieces.shifted(order, 1) == np.roll(order, 1)
    tangents = np.concatenate([region.key_tangents for region in regions])[order]
    tangents = tangents * np.where(is_reversed, -1, 1)[:, None]

    # A key node's cable is that from the key node before it. In a reversed piece that is the cable
    # of its old successor, and the old last node takes the old first's.
    first, last = pieces.ends[pieces.curve[order]].T
    successor = np.where(order == last, first, order + 1)
    cable_rows = np.where(is_reversed, successor, order)
    cable = CableFeatures(
        np.concatenate([region.cable.root_probability for region in regions])[order],
        np.concatenate([region.cable.leaves_volume for region in regions])[order],
        np.concatenate([region.cable.integrals for region in regions])[cable_rows],
    )
    joins = _merged_joins(regions, pieces.points, np.argsort(order), tangents)
    first_rows = _starts([len(region.node_table) for region in regions])
    key_rows = [region.key_rows + first for region, first in zip(regions, first_rows, strict=True)]
    return MergedRegions(
        ScoredGraph(keys, joins, cable, np.ones(len(order))),  # pruning comes later
        np.concatenate([region.node_table for region in regions]),
        np.concatenate(key_rows)[order],
        pieces.curve[order],
    )


def _boundary_links(regions: Sequence[Region]) -> np.ndarray:
    """Return the (m, 2) ends of pieces that leave two regions at the same place."""
    counts = [len(region.boundary_ends) for region in regions]
    first_pieces = _starts([len(region.keys) for region in regions]).repeat(counts)
    ends = np.concatenate([region.boundary_ends for region in regions]) + 2 * first_pieces
    points = np.concatenate([region.boundary_points for region in regions])
    region_number = np.repeat(np.arange(len(regions)), counts)

    pairs = KDTree(points).query_pairs(_SAME_PLACE_VOX, output_type="ndarray")
    pairs = pairs[region_number[pairs[:, 0]] != region_number[pairs[:, 1]]]
    distances = norm(points[pairs[:, 1]] - points[pairs[:, 0]])
    return ends[pairs[pair_off(pairs, distances, 2 * _SAME_PLACE_VOX)]]


def _merged_joins(
    regions: Sequence[Region], key_points: np.ndarray, chained_row: np.ndarray, tangents: np.ndarray
) -> JoinGraph:
    """Return all regions' joins, between the chained key nodes.

    ``key_points`` and ``chained_row`` are in the regions' order, and ``tangents`` in the chained.
    """
    joins = JoinGraph.concatenate([region.joins for region in regions])
    first_keys = _starts([len(region.key_rows) for region in regions])
    nodes = joins.nodes + first_keys.repeat([len(region.joins) for region in regions])[:, None]

    # A side in another region is the key node at that place. If there is none, the join is lost.
    is_outside = joins.nodes[:, 1] < 0
    _, nodes[is_outside, 1] = KDTree(key_points).query(
        joins.points[is_outside, 1], distance_upper_bound=_SAME_PLACE_VOX
    )
    is_found = nodes[:, 1] < len(key_points)
    joins, nodes = joins[is_found], chained_row[nodes[is_found]]

    # Where a centreline now runs the other way, directions 1 and -1 change places.
    old_tangents = np.concatenate([region.join_tangents for region in regions])[is_found]
    is_reversed = dot(old_tangents, tangents[nodes]) < 0  # (m, side)
    return replace(
        joins,
        nodes=nodes,
        flow_costs=np.where(is_reversed[..., None], joins.flow_costs[..., ::-1], joins.flow_costs),
    )


def _starts(counts: Sequence[int]) -> np.ndarray:
    """Return where each part starts when parts of these sizes are put one after another."""
    return np.cumsum([0, *counts[:-1]])
