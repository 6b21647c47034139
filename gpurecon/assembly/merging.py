"""The trees of many regions: MIFT on their ends and forks alone, and then a few trees at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.priors import Roots
from gpurecon.assembly.regions import CABLE, LEAVES, REGION_NODES, ROOT_PROBABILITY, TANGENT, Region
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.settling import Options, Settled
from gpurecon.assembly.tidy import finished
from gpurecon.graphs.assignment import pair_off
from gpurecon.graphs.traversal import orient, parent_edges, rows_by_label
from gpurecon.structures.curves import Curves, dot, norm
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins

_SAME_VOX = 2.5  # two regions may lay the nodes of one centreline a little differently


@dataclass(frozen=True)
class _Graph:
    """The regions' keys in one, each with its row among all ``nodes`` and its piece of those."""

    settled: Settled
    nodes: np.ndarray
    row: np.ndarray
    piece: np.ndarray


def merged_trees(regions: list[Region], frame: Frame, settings: AssemblySettings) -> Forest:
    """The list is emptied, to free its memory."""
    graph = _merged(regions)
    regions.clear()
    skeleton = graph.settled.solved(frame, settings)
    assert skeleton.joins is not None
    parts, final_row, count = [], np.full(len(skeleton), -1), 0
    for keys in _batches(skeleton, _interior(graph, skeleton)):
        forest, worth, own_row = _with_all_nodes(graph, skeleton, keys)
        # Each key is followed through the pruning as a join to itself, with its number.
        marks = Joins(own_row[:, None].repeat(2, 1), keys.astype(np.float64))
        forest = finished(replace(forest, joins=marks), worth, frame, settings)
        assert forest.joins is not None
        final_row[forest.joins.probability.astype(np.int64)] = count + forest.joins.nodes[:, 0]
        parts.append(forest)
        count += len(forest)
    del graph
    joins = skeleton.joins.renumbered(final_row)
    return replace(
        Forest.concatenate(parts), units="voxel", joins=joins[np.ptp(joins.nodes, axis=1) > 0]
    )


def _merged(regions: Sequence[Region]) -> _Graph:
    keys = Curves.join([region.keys for region in regions])
    key_starts, curve_starts, node_starts = np.cumsum(
        [(0, 0, 0), *((len(r.key_rows), len(r.keys), len(r.nodes)) for r in regions)], axis=0
    ).T
    options = Options.join([r.options for r in regions])
    starts = key_starts[:-1].repeat([len(r.places) for r in regions])
    rows, is_foreign = options.rows + starts[:, None], options.rows[:, 1] < 0
    places = np.concatenate([region.places for region in regions])[is_foreign]
    rows[is_foreign, 1] = KDTree(keys.points).query(places, distance_upper_bound=_SAME_VOX)[1]

    ports = np.concatenate([r.ports + 2 * s for r, s in zip(regions, curve_starts, strict=False)])
    owner = np.repeat(np.arange(len(regions)), [len(region.ports) for region in regions])
    doors = np.concatenate([region.doors for region in regions])
    pairs = KDTree(doors).query_pairs(_SAME_VOX, output_type="ndarray")
    pairs = pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]]]
    pairs = pairs[pair_off(pairs, norm(np.diff(doors[pairs], axis=1)[:, 0]), 2 * _SAME_VOX)]
    order, chain = keys.linked_rows(ports[pairs])

    is_found = rows[:, 1] < len(order)
    options = replace(options[is_found], rows=np.argsort(order)[rows[is_found]])
    # A centreline may now run the other way, and its flows with it.
    is_reversed = keys.shifted(order, -1) == np.roll(order, -1)
    is_reversed |= keys.shifted(order, 1) == np.roll(order, 1)
    tangents = keys.values[order, TANGENT] * np.where(is_reversed, -1, 1)[:, None]
    before = np.concatenate([region.tangents for region in regions])[is_found]
    flows = options.flows[:, :4].reshape(-1, 2, 2)
    flows = np.where(dot(before, tangents[options.rows])[..., None] < 0, flows[..., ::-1], flows)
    options.flows[:, :4] = flows.reshape(-1, 4)
    values, ones = keys.values[order], np.ones((len(order), 3))
    roots = Roots(values[:, ROOT_PROBABILITY], values[:, LEAVES] > 0, values[:, CABLE])
    row = np.concatenate([r.key_rows + s for r, s in zip(regions, node_starts, strict=False)])
    return _Graph(
        Settled(Curves(keys.points[order], chain, ones), ones[:, 0], roots, options),
        np.concatenate([region.nodes for region in regions]),
        row[order],
        keys.curve[order],
    )


def _interior(graph: _Graph, skeleton: Forest) -> np.ndarray:
    """For each key, how many nodes lie between it and its parent: signed, by the way they run."""
    count = len(skeleton) - len(graph.row)  # of somas
    piece, row = np.r_[graph.piece, -1 - np.arange(count)], np.pad(graph.row, (0, count))
    is_along = (skeleton.parent >= 0) & (piece == piece[skeleton.parent])
    steps = (row - row[skeleton.parent]) * is_along
    return steps - np.sign(steps)


def _batches(skeleton: Forest, interior: np.ndarray) -> Iterator[np.ndarray]:
    """The keys of some whole trees, tree by tree and with parents first."""
    order = orient(len(skeleton), parent_edges(skeleton.parent), skeleton.roots)[1]
    tree = skeleton.tree_labels()
    order = order[np.argsort(tree[order], kind="stable")]
    batch = np.bincount(tree, 1 + np.abs(interior)).cumsum() // REGION_NODES
    return (order[rows] for rows in rows_by_label(batch[tree[order]]))


def _with_all_nodes(
    graph: _Graph, skeleton: Forest, keys: np.ndarray
) -> tuple[Forest, np.ndarray, np.ndarray]:
    """The trees of some keys, each node's worth, and each key's row among those nodes."""
    part, between = replace(skeleton, joins=None).select(keys), _interior(graph, skeleton)[keys]
    counts = 1 + np.abs(between)
    own_row, key = counts.cumsum() - 1, np.repeat(np.arange(len(keys)), counts)
    before = own_row[key] - np.arange(len(key))  # how many nodes before its key each one lies
    is_soma = keys >= len(graph.row)
    table = np.column_stack([part.points, part.radii, np.full(len(keys), np.inf)])[key]
    rows = graph.row[keys[key[~is_soma[key]]]] - (before * np.sign(between)[key])[~is_soma[key]]
    table[~is_soma[key]] = graph.nodes[rows]
    parent = np.arange(len(key)) - 1
    parent[own_row - counts + 1] = np.append(own_row, -1)[part.parent]
    forest = Forest(table[:, :3].copy(), parent, table[:, 3].copy(), part.types[key], "voxel")
    return forest, table[:, 4], own_row
