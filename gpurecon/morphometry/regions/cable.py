"""The cable and terminals of a forest in atlas space, summed by neuron, region and hemisphere."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpurecon.graphs.traversal import child_counts
from gpurecon.morphometry.regions.atlas import Atlas
from gpurecon.structures.forest import Forest

KEYS = ["neuron", "region_id", "hemisphere"]
AMOUNTS = ["axon_length_um", "axon_terminals", "other_length_um"]
_PIECES_AT_ONCE = 1 << 19  # bounds memory


def sum_by_region(
    forest: Forest, is_axon: np.ndarray, is_registered: np.ndarray, atlas: Atlas
) -> pd.DataFrame:
    """Return the `AMOUNTS` for each combination of the `KEYS` that has any. Neurons count from 1.

    An edge has the type of its child node. Edges and terminals at a node that is not
    ``is_registered`` count as outside the atlas.
    """
    neuron = forest.tree_labels() + 1
    known_points = np.where(is_registered[:, None], forest.points, np.nan)  # NaN is in no region

    tips = np.flatnonzero(is_axon & (child_counts(forest.parent) == 0) & (forest.parent >= 0))
    tables = [_summed(neuron[tips], *atlas.look_up(known_points[tips]), 0.0, 1, 0.0)]

    edge_lengths = forest.edge_lengths()
    children = np.flatnonzero((edge_lengths > 0) & ~forest.is_soma)
    starts, ends = forest.points[children], forest.points[forest.parent[children]]
    is_known = is_registered[children] & is_registered[forest.parent[children]]
    for edge, share, middles in cut_at_voxel_faces(starts, ends, atlas):
        child = children[edge]
        lengths = share * edge_lengths[child]
        ids, hemispheres = atlas.look_up(np.where(is_known[edge, None], middles, np.nan))
        axon_lengths, other_lengths = lengths * is_axon[child], lengths * ~is_axon[child]
        tables.append(_summed(neuron[child], ids, hemispheres, axon_lengths, 0, other_lengths))
    return pd.concat(tables).groupby(KEYS, as_index=False).sum()


def cut_at_voxel_faces(
    starts: np.ndarray, ends: np.ndarray, atlas: Atlas
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Cut (n, 3) edges in µm into pieces, each of which lies in one voxel or beyond the volume.

    Yields, in batches, each piece's edge, its share of that edge's length, and its middle in µm.
    """
    # In these units voxel i reaches from i to i + 1, so the faces lie at whole numbers.
    starts_vox, ends_vox = starts / atlas.voxel_size + 0.5, ends / atlas.voxel_size + 0.5
    low, high = np.minimum(starts_vox, ends_vox), np.maximum(starts_vox, ends_vox)
    # Only the volume's own faces cut, so an edge in the wrong units costs no more than any other.
    first_face = np.maximum(np.floor(low) + 1, 0)
    last_face = np.minimum(np.ceil(high) - 1, atlas.annotation.shape)
    face_counts = np.maximum(last_face - first_face + 1, 0).astype(np.int64)  # (n, 3)

    batch_of_edge = (face_counts.sum(1) + 1).cumsum() // _PIECES_AT_ONCE
    for rows in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(batch_of_edge)) + 1):
        # A cut is an edge and a fraction of the way along it. Each edge is cut at both its ends.
        cut_edges, fractions = [rows, rows], [np.zeros(len(rows)), np.ones(len(rows))]
        for axis in range(3):
            counts = face_counts[rows, axis]
            edge = np.repeat(rows, counts)
            rank_on_edge = np.arange(len(edge)) - np.repeat(counts.cumsum() - counts, counts)
            face = first_face[edge, axis] + rank_on_edge
            start, end = starts_vox[edge, axis], ends_vox[edge, axis]
            cut_edges.append(edge)
            fractions.append((face - start) / (end - start))
        edge, fraction = np.concatenate(cut_edges), np.concatenate(fractions)
        order = np.lexsort((fraction, edge))
        edge, fraction = edge[order], fraction[order]

        # From one edge's last cut to the next edge's first, the fraction falls from 1 to 0.
        shares = np.diff(fraction)
        pieces = np.flatnonzero(shares > 0)
        edge, middle = edge[pieces], fraction[pieces] + shares[pieces] / 2
        yield edge, shares[pieces], starts[edge] + middle[:, None] * (ends[edge] - starts[edge])


def _summed(*columns: np.ndarray | float) -> pd.DataFrame:
    """Sum the columns of the `AMOUNTS` over equal `KEYS`. The keys' columns come first."""
    table = pd.DataFrame(dict(zip(KEYS + AMOUNTS, columns, strict=True)))
    return table.groupby(KEYS, as_index=False).sum()
