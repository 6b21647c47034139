"""How often the two parts of a tree meet again, on either side of each edge.

One arbor avoids itself. So if the cable behind a join touches and crosses the cable before it in
many other places, those are probably two neurons. If a likely join connects the two elsewhere,
cutting this one loses little.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from gpurecon.assembly.flow_graph import FlowGraph
from gpurecon.assembly.frame import Frame, isotropic
from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.runtime.compiled import on_threads
from gpurecon.structures.curves import norm

# These were chosen, and the tree model was trained with them.
_NEAR_VOX = (4.0, 14.0)  # the distances over which a pair of vertices stops counting as near
_REACH_VOX = 36.0
_NEAREST = 14  # places around each, of those within reach
_SAME_PLACE_VOX = 4.0
_LEAST_TRANSMISSION = 1e-3


def contact_inputs(
    graph: FlowGraph, frame: Frame, lengths: np.ndarray, transmission: np.ndarray
) -> np.ndarray:
    """Return (vertices, slot, 6) float32 logarithms of the contacts across each edge.

    ``lengths`` and ``transmission`` are each edge's. A contact counts by the probability that all
    other edges between its two ends exist. The columns are near cable at two distances, waiting
    joins by their probability, the same by its complement and by their odds, and rejected joins.
    """
    forest = graph.forest
    positions = isotropic(graph.curves.points[graph.vertex_nodes], frame.depth)
    transmission = transmission.clip(_LEAST_TRANSMISSION)

    def counts_across(pairs: np.ndarray, weights: np.ndarray, needs_detour: bool) -> np.ndarray:
        """Return (vertices, 3, w) sums of the (m, w) weights of pairs of vertices."""
        is_in_one_tree = forest.tree[pairs[:, 0]] == forest.tree[pairs[:, 1]]
        pairs, weights = pairs[is_in_one_tree], weights[is_in_one_tree]
        tops = forest.common_ancestors(pairs)
        connected = np.exp(forest.path_lengths(pairs, tops, np.log(transmission)))
        if needs_detour:  # cable that is near because it is connected right there is no contact
            distance = norm(positions[pairs[:, 0]] - positions[pairs[:, 1]])
            detour = forest.path_lengths(pairs, tops, lengths) / (distance + _SAME_PLACE_VOX)
            connected = connected * np.clip((detour - 2) / 3, 0, 1)  # 0 up to 2, and 1 from 5 on
        counts = [forest.path_counts(pairs, tops, connected * column) for column in weights.T]
        return np.asarray(np.dstack(counts) / transmission[..., None])  # as if the edge existed

    near_pairs, distance = _near_pairs(graph, positions)
    waiting, rejected = graph.waiting.score, graph.rejected.score
    of_waiting = np.column_stack(
        [expit(waiting), expit(-waiting), np.exp(waiting.clip(max=6)) / 10]
    )
    kinds_of_contact = [
        (near_pairs, np.exp(-distance[:, None] / _NEAR_VOX), True),
        (graph.nearest_vertices(graph.waiting.nodes), of_waiting, False),
        (graph.nearest_vertices(graph.rejected.nodes), expit(rejected)[:, None], False),
    ]
    counts = on_threads(lambda kind: counts_across(*kind), kinds_of_contact)
    return np.log1p(2 * np.dstack(counts), dtype=np.float32)


def _near_pairs(graph: FlowGraph, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (m, 2) pairs of vertices that lie near one another, and their distances."""
    nodes = graph.vertex_nodes
    order = np.argsort(nodes, kind="stable")
    # Several vertices share each end and fork. Keep one of every run that lies close together.
    is_apart = norm(np.diff(positions[order], axis=0, prepend=np.inf)) > _SAME_PLACE_VOX
    places = order[is_apart]
    distance, near = PointIndex(positions[places]).nearest(positions[places], _NEAREST, _REACH_VOX)
    own, column = np.nonzero(np.isfinite(distance) & (near != np.arange(len(places))[:, None]))
    return places[np.column_stack([own, near[own, column]])], distance[own, column]
