"""What the tracing network should make of a generated scene."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import child_counts
from gpurecon.imaging.binning import binned, unbinned
from gpurecon.imaging.distance_field import FIELD_SIGMA_VOX, render_field
from gpurecon.scenes.cultures.scene import PlaneScene
from gpurecon.scenes.neurons.scene import Scene
from gpurecon.structures.curves import TANGENT_PAIRS, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_STEM_DEPTH_VOX = 2.0  # how far a stem's field reaches under its soma's surface
# In a plane and in a stack.
_USUAL_FIELDS = (0.1, 0.04)  # its mean; sparser patches count for more, and denser for less
_LARGE_SOMA_CELLS = (500, 3000)  # those of one with a radius of 25, and of 18
_THIN_VOX = 2.0  # a thicker neurite's centreline counts for more, as it is as rare as it is hard
_LIKE_SOMA_WEIGHT = 6.0  # of trunks and large boutons, which are as rare as somas, and are none


def scene_targets(scene: Scene | PlaneScene, fold: int) -> dict[str, np.ndarray]:
    """The targets of `WHOLE_NEURONS`, and the weights that its loss takes."""
    shape, forest = scene.image.shape, scene.forest
    cell = np.where(np.equal(shape, 1), 1, fold)
    field, soma = render_field(_every_other_node(forest), shape), np.zeros(shape, np.float32)
    for body in scene.somas:
        box, level = body.levels(shape)
        depth = (1 - level) * body.radius
        soma[box] = np.maximum(soma[box], np.clip(depth + 0.5, 0, 1))
        field[box] *= np.clip(2 - depth / _STEM_DEPTH_VOX, 0, 1)
    on_neurite = binned(field, cell)
    is_near = on_neurite > 0.02
    centres = np.argwhere(is_near) * cell + (cell - 1) / 2
    radius, fork = np.zeros((2, *is_near.shape), np.float32)
    direction = np.zeros((6, *is_near.shape), np.float32)
    if len(centres):
        nodes = np.flatnonzero(forest.parent >= 0)
        node = nodes[KDTree(forest.points[nodes]).query(centres)[1]]
        tangents = unit(forest.points[node] - forest.points[forest.parent[node]]).T
        radius[is_near] = np.log(forest.radii[node])
        direction[:, is_near] = tangents[TANGENT_PAIRS, :].prod(0)
        forks = forest.points[(child_counts(forest.parent) > 1) & (forest.types != SOMA_TYPE)]
        fork[is_near] = np.exp(
            -0.5 * (KDTree(forks).query(centres)[0] / (1.2 * FIELD_SIGMA_VOX)) ** 2
        )
    thickness = _thickness(forest, is_near.shape, fold)
    emphasis = np.maximum(thickness / _THIN_VOX, 1)
    usual, large = _USUAL_FIELDS[len(field) > 1], _LARGE_SOMA_CELLS[len(field) > 1]
    emphasis *= np.sqrt(1.25 * usual / (field.mean() + 0.25 * usual))
    soma = np.asarray(binned(soma, cell))
    # A small or flat soma matters as much as a large one, and so does its outline.
    weight = min((large * max(len(scene.somas), 1) / (soma.sum() + 1)) ** 0.7, 8)
    around = np.minimum(6 * gaussian_filter(soma, 2), 1) if scene.somas else soma
    like_soma = _LIKE_SOMA_WEIGHT * (thickness / _THIN_VOX - 1).clip(0, 1) * (1 - soma)
    return {
        "field": field,
        "soma": soma,
        "soma_emphasis": np.maximum(1 + max(weight - 1, 0) * around, like_soma),
        "radius": radius,
        "direction": direction,
        "fork": fork,
        "on_neurite": on_neurite * is_near * emphasis,
        "emphasis": unbinned(emphasis, cell, shape)[...],
    }


def _thickness(forest: Forest, cells: tuple[int, ...], fold: int) -> np.ndarray:
    """In each cell, the radius of the thickest neurite that reaches it, if that is not thin."""
    thickness = np.zeros(cells, np.float32)
    rows = np.flatnonzero((forest.radii > _THIN_VOX) & (forest.types != SOMA_TYPE))[::2]
    for point, radius in zip(forest.points[rows], forest.radii[rows], strict=True):
        corners = (point + np.outer([-1, 1], [radius + fold / 2] * 3)) / fold + 0.5
        box = thickness[*map(slice, *corners.astype(int).clip(0))]
        np.maximum(box, radius, out=box)
    return thickness


def _every_other_node(forest: Forest) -> Forest:
    """The same trees with half the edges, whose field takes half the time."""
    rows = np.arange(len(forest))
    is_spare = (rows % 2 == 1) & (forest.parent == rows - 1) & (child_counts(forest.parent) == 1)
    skips = (forest.parent >= 0) & is_spare[forest.parent]
    parent = np.where(skips, forest.parent[forest.parent], forest.parent)
    return replace(forest, parent=parent).select(~is_spare)
