"""The tracing network's targets for a generated scene, and the weights of their losses.

The field has a value for each voxel. The other targets have one for each supervoxel, which is a
cube of ``fold`` voxels a side, or a square in a plane.
"""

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

_STEM_DEPTH_VOX = 2.0  # a stem's field is whole this far inside its soma, and ends at twice that
_MIN_MEAN_FIELD = 0.02  # a supervoxel with less gets no radius, direction or fork
_FORK_SIGMA_VOX = 1.2 * FIELD_SIGMA_VOX

# The weights make up for what is rare: sparse patches, thick neurites and small somas.
_USUAL_MEAN_FIELD = {"plane": 0.1, "stack": 0.04}
_THIN_RADIUS_VOX = 2.0  # a thicker neurite is weighted by its radius over this
_LARGE_SOMA_SUPERVOXELS = {"plane": 500, "stack": 3000}  # radii of 25 pixels and of 18 voxels
_SOMA_WEIGHT_POWER = 0.7
_MAX_SOMA_WEIGHT = 8
_SOMA_LOOKALIKE_WEIGHT = 6.0  # of trunks and large boutons, which must not be taken for somas


def scene_targets(
    scene: Scene | PlaneScene, fold: int, soma_depth: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Return the targets of `WHOLE_NEURONS`, and the weights that `neurite_loss` takes.

    All are (z, y, x), with z of length 1 for a plane, except that ``direction`` is (6, z, y, x).
    ``field`` and ``emphasis`` are on the voxels, and the rest on the supervoxels.

    ``soma_depth`` is each voxel's depth under the surface of a soma, and is negative outside. By
    default the somas are the scene's ellipsoids.
    """
    shape = scene.image.shape
    kind = "plane" if shape[0] == 1 else "stack"
    supervoxel = np.where(np.equal(shape, 1), 1, fold)  # its three sides, in voxels

    if soma_depth is None:
        soma_depth = _depth_in_ellipsoids(scene)
    field = render_field(_every_other_node(scene.forest), shape)
    field *= np.clip(2 - soma_depth / _STEM_DEPTH_VOX, 0, 1)  # it fades out inside somas
    soma = np.asarray(binned(np.clip(soma_depth + 0.5, 0, 1, dtype=np.float32), supervoxel))
    mean_field = binned(field, supervoxel)
    is_near = mean_field > _MIN_MEAN_FIELD
    radius, direction, fork = _neurite_geometry(scene.forest, is_near, supervoxel)

    thickness = _thick_radii(scene.forest, is_near.shape, fold) / _THIN_RADIUS_VOX
    emphasis = np.maximum(thickness, 1)
    # This factor is 1 for a patch of the usual density, and sqrt(5) for an empty one.
    usual = _USUAL_MEAN_FIELD[kind]
    emphasis *= np.sqrt(1.25 * usual / (field.mean() + 0.25 * usual))
    return {
        "field": field,
        "soma": soma,
        "soma_emphasis": _soma_emphasis(soma, len(scene.somas), thickness, kind),
        "radius": radius,
        "direction": direction,
        "fork": fork,
        "on_neurite": mean_field * is_near * emphasis,
        "emphasis": unbinned(emphasis, supervoxel, shape)[...],
    }


def _depth_in_ellipsoids(scene: Scene | PlaneScene) -> np.ndarray:
    """Return each voxel's depth under the surface of the scene's somas; -inf far from them."""
    depth = np.full(scene.image.shape, -np.inf, np.float32)
    for body in scene.somas:
        box, level = body.levels(depth.shape)  # 0 at the soma's centre, and 1 on its surface
        depth[box] = np.maximum(depth[box], (1 - level) * body.radius)
    return depth


def _neurite_geometry(
    forest: Forest, is_near: np.ndarray, supervoxel: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the targets ``radius``, ``direction`` and ``fork``, which are 0 outside ``is_near``.

    Each supervoxel takes the log radius and the tangent of the node that is nearest to its centre.
    The fork target is a Gaussian of the distance to the nearest branch point.
    """
    radius, fork = np.zeros((2, *is_near.shape), np.float32)
    direction = np.zeros((6, *is_near.shape), np.float32)
    centres = np.argwhere(is_near) * supervoxel + (supervoxel - 1) / 2  # (m, 3) in voxels
    if not len(centres):
        return radius, direction, fork
    with_parent = np.flatnonzero(forest.parent >= 0)
    nearest = with_parent[KDTree(forest.points[with_parent]).query(centres)[1]]
    radius[is_near] = np.log(forest.radii[nearest])

    # Products of the tangent's components are the same for both senses of a line.
    tangents = unit(forest.points[nearest] - forest.points[forest.parent[nearest]]).T  # (3, m)
    direction[:, is_near] = tangents[TANGENT_PAIRS, :].prod(0)  # (2, 6, m) to (6, m)

    is_fork = (child_counts(forest.parent) > 1) & (forest.types != SOMA_TYPE)
    fork_distance = KDTree(forest.points[is_fork]).query(centres)[0]
    fork[is_near] = np.exp(-0.5 * (fork_distance / _FORK_SIGMA_VOX) ** 2)
    return radius, direction, fork


def _soma_emphasis(soma: np.ndarray, count: int, thickness: np.ndarray, kind: str) -> np.ndarray:
    """Return each supervoxel's weight in the soma loss, for a patch with ``count`` somas.

    Small somas and their outlines are weighted up, so that they matter nearly as much as large
    ones. So are thick neurites; ``thickness`` is their radius over `_THIN_RADIUS_VOX`.
    """
    smallness = _LARGE_SOMA_SUPERVOXELS[kind] * max(count, 1) / (soma.sum() + 1)
    weight = min(smallness**_SOMA_WEIGHT_POWER, _MAX_SOMA_WEIGHT)
    soma_and_rim = np.minimum(6 * gaussian_filter(soma, 2), 1) if count else soma
    lookalikes = _SOMA_LOOKALIKE_WEIGHT * (thickness - 1).clip(0, 1) * (1 - soma)
    return np.asarray(np.maximum(1 + max(weight - 1, 0) * soma_and_rim, lookalikes))


def _thick_radii(forest: Forest, grid_shape: tuple[int, ...], fold: int) -> np.ndarray:
    """Return for each supervoxel the radius of the thickest neurite there, or 0 if all are thin."""
    radii = np.zeros(grid_shape, np.float32)
    is_thick = (forest.radii > _THIN_RADIUS_VOX) & (forest.types != SOMA_TYPE)
    rows = np.flatnonzero(is_thick)[::2]  # the boxes of neighbouring nodes overlap
    for point, radius in zip(forest.points[rows], forest.radii[rows], strict=True):
        reach = np.outer([-1, 1], [radius + fold / 2] * 3)  # (2, 3) to a box's two corners
        starts, stops = ((point + reach) / fold + 0.5).astype(int).clip(0)
        in_box = radii[*map(slice, starts, stops)]
        np.maximum(in_box, radius, out=in_box)
    return radii


def _every_other_node(forest: Forest) -> Forest:
    """Drop every second node of the unbranched stretches, which halves the time of rendering."""
    rows = np.arange(len(forest))
    is_unbranched = (forest.parent == rows - 1) & (child_counts(forest.parent) == 1)
    is_dropped = (rows % 2 == 1) & is_unbranched
    loses_parent = (forest.parent >= 0) & is_dropped[forest.parent]
    parent = np.where(loses_parent, forest.parent[forest.parent], forest.parent)
    return replace(forest, parent=parent).select(~is_dropped)
