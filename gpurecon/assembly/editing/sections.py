"""From trees back to centrelines, so that the join model can judge any tracing."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels, parent_edges, sum_to_root
from gpurecon.structures.curves import Curves, dot, unit
from gpurecon.structures.forest import Forest

_ARM_NODES = 4  # over which the direction into a fork is taken


def as_centrelines(forest: Forest) -> tuple[Curves, np.ndarray]:
    """Return centrelines with nodes a voxel apart, and the forest's nearest row for each node.

    Each centreline runs on through a fork into the straightest child. Somas are left out.
    """
    centreline = component_labels(len(forest), _straightest_edges(forest))
    depth = sum_to_root(forest.parent, np.ones(len(forest)))
    rows = np.lexsort((depth, centreline))  # centreline by centreline, each from the root outward
    rows = rows[np.bincount(centreline)[centreline[rows]] > 1]
    curves = Curves.from_runs(forest.points[rows], centreline[rows])
    curves = curves.with_values(radius=np.nan_to_num(forest.radii[rows], nan=1))
    if not len(curves):
        return curves, rows

    # Resampling interpolates every column of values, so an extra one carries the nodes' numbers.
    numbered_values = np.column_stack([curves.values, np.arange(len(rows))])
    even = Curves(curves.points, curves.curve, numbered_values).resampled()
    nearest = even.values[:, -1].round().astype(int)
    return Curves(even.points, even.curve, even.values[:, :-1]), rows[nearest]


def _straightest_edges(forest: Forest) -> np.ndarray:
    """Return the (m, 2) edges from each parent to the one child that goes on most straight."""
    points, edges = forest.points, parent_edges(forest.parent)
    edges = edges[~forest.is_soma[edges].any(1)]
    child, parent = edges.T
    step_up = np.where(forest.parent < 0, np.arange(len(forest)), forest.parent)
    ancestor = parent
    for _ in range(_ARM_NODES):
        ancestor = step_up[ancestor]
    cosine = dot(unit(points[child] - points[parent]), unit(points[parent] - points[ancestor]))
    return edges[best_rows(parent, -cosine)]
