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
    """Return a centreline tree from each root, and the row of the voxel at each node.

    ``edges`` must connect each of the (n, 3) ``points`` to a root. The trees follow the voxels of
    highest ``strength``, and take their radii from ``depths``, the distances to the background.
    Twigs that stand out by less than ``shortest`` are left out.
    """
    parent = strongest_tree(strength, edges, roots)
    rows = centreline_rows(points, parent, depths, shortest)
    # A depth is measured to the centre of the first voxel outside, half a voxel past the surface.
    radii = np.maximum(depths - 0.5, 0.5)
    forest = Forest(points, parent, radii).select(rows)
    points, radii = _smooth_along_trees(forest)
    return Forest(points, forest.parent, radii, np.full(len(rows), DENDRITE_TYPE)), rows


def _smooth_along_trees(forest: Forest) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and radii, averaged with their neighbours'. Roots and tips stay.

    A path of voxels is a staircase, up to 1.7 times as long as the neurite.
    """
    edges = parent_edges(forest.parent)
    degree = np.bincount(edges.ravel(), minlength=len(forest))
    is_inner = (degree > 1) & (forest.parent >= 0)
    values = np.column_stack([forest.points, forest.radii])
    for _ in range(_SMOOTHING_PASSES):
        neighbour_sums = np.zeros_like(values)
        np.add.at(neighbour_sums, edges.ravel(), values[edges[:, ::-1].ravel()])
        neighbour_term = 2 * neighbour_sums[is_inner] / degree[is_inner, None]
        values[is_inner] = (values[is_inner] + neighbour_term) / 3
    return values[:, :3], values[:, 3]
