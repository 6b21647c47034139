"""From trees back to centrelines, so that the join model can judge any tracing."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.traversal import best_rows, component_labels, parent_edges, sum_to_root
from gpurecon.structures.curves import Curves, dot, unit
from gpurecon.structures.forest import Forest

_ARM_NODES = 4


def sections(forest: Forest) -> tuple[Curves, np.ndarray]:
    """Centrelines with nodes a voxel apart, and the row of the forest nearest to each of those.

    Each runs on through a fork into the straightest child. Somas are left out.
    """
    points, edges = forest.points, parent_edges(forest.parent)
    child, parent = edges[~forest.is_soma[edges].any(1)].T
    above, before = np.where(forest.parent < 0, np.arange(len(forest)), forest.parent), parent
    for _ in range(_ARM_NODES):
        before = above[before]
    ahead = dot(unit(points[child] - points[parent]), unit(points[parent] - points[before]))
    onward = best_rows(parent, -ahead)
    curve = component_labels(len(forest), np.column_stack([child, parent])[onward])
    rows = np.lexsort((sum_to_root(forest.parent, np.ones(len(forest))), curve))
    rows = rows[np.bincount(curve)[curve[rows]] > 1]
    ones = np.ones(len(rows))
    values = np.column_stack([ones, np.nan_to_num(forest.radii[rows], nan=1), ones])
    given = Curves.from_runs(points[rows], curve[rows], values)
    if not len(given):
        return given, rows
    numbered = Curves(given.points, given.curve, np.column_stack([values, np.arange(len(rows))]))
    even = numbered.resampled()
    return Curves(even.points, even.curve, even.values[:, :3]), rows[
        even.values[:, 3].round().astype(int)
    ]
