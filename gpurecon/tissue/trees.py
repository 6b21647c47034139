"""Each neuron's voxels as a tree with radii."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.mask_tree import centreline_rows, strongest_tree
from gpurecon.graphs.traversal import parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import DENDRITE_TYPE

_SMOOTHING_PASSES = 6  # fitted: enough to take out the steps of voxels


def neuron_trees(
    points: np.ndarray,
    edges: np.ndarray,
    strength: np.ndarray,
    depths: np.ndarray,
    roots: np.ndarray,
    shortest: float,
) -> tuple[Forest, np.ndarray]:
    """One tree from each root, and the voxel's row for each node. ``edges`` reach every voxel."""
    parent = strongest_tree(strength, edges, roots)
    rows = centreline_rows(points, parent, depths, shortest)
    # A depth is measured to the centre of the first voxel outside, half a voxel past the surface.
    forest = Forest(points, parent, np.maximum(depths - 0.5, 0.5)).select(rows)
    links = parent_edges(forest.parent)
    degree = np.bincount(links.ravel(), minlength=len(forest))
    free = (degree > 1) & (forest.parent >= 0)
    values = np.column_stack([forest.points, forest.radii])
    for _ in range(_SMOOTHING_PASSES):  # voxel paths are staircases, up to 1.7 times too long
        sums = np.zeros_like(values)
        np.add.at(sums, links.ravel(), values[links[:, ::-1].ravel()])
        values[free] = (values[free] + 2 * sums[free] / degree[free, None]) / 3
    return Forest(
        values[:, :3], forest.parent, values[:, 3], np.full(len(rows), DENDRITE_TYPE)
    ), rows
