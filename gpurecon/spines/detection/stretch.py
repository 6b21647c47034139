"""How far a microscope has drawn a surface out along its axis, and the map that undoes it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from gpurecon.spines.detection.shaft import shaft_tangents
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

Z_AXIS = np.array([1.0, 0, 0])
_USUAL_RADIUS_UM = 0.5  # a typical dendrite's radius
_OUTLINE_VOXELS = 2.0  # how far a thresholded outline lies outside it, if the voxels suit the blur
_BUMPINESS = 1.2  # the elongation that spines and bumps alone seem to give, as they face sideways
_MAX_STRETCH = 6.0  # beyond that of any objective
_ROUNDS = 3  # each round takes out most of the stretch that is left
_ISOTROPIC_PRIOR = 0.05  # a share of the area; keeps a straight shaft's direction from being chosen


def squeeze_matrix(axis: np.ndarray, stretch: float) -> np.ndarray:
    """Return the symmetric (3, 3) matrix that shrinks by ``stretch`` along a unit vector."""
    return np.eye(3) - (1 - 1 / stretch) * np.outer(axis, axis)


def stretch_of_voxels(voxel_um: Sequence[float]) -> float:
    """Estimate the stretch along z of a thresholded dendrite, from the (z, y, x) voxel size."""
    axial, *lateral = np.hypot(_USUAL_RADIUS_UM, _OUTLINE_VOXELS * np.array(voxel_um))
    return float(np.clip(axial / np.mean(lateral), 1, _MAX_STRETCH))


def estimate_squeeze(mesh: Mesh, shafts: list[np.ndarray]) -> np.ndarray:
    """Return the (3, 3) matrix that makes the shafts' sections round, from their shape alone."""
    matrix = np.eye(3)
    for _ in range(_ROUNDS):
        squeezed = Mesh(mesh.vertices @ matrix, mesh.faces)
        axis, stretch = _section_elongation(squeezed, [line @ matrix for line in shafts])
        matrix = matrix @ squeeze_matrix(axis, min(stretch, _MAX_STRETCH / np.linalg.cond(matrix)))
    return matrix


def _section_elongation(mesh: Mesh, shafts: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the long axis of the shafts' cross-sections, and its ratio to the short one.

    A round shaft has as much area facing each way across it, however the mesh is turned.
    """
    nearest_node = KDTree(np.concatenate(shafts)).query(mesh.vertices[mesh.faces[:, 0]])[1]
    tangents = shaft_tangents(shafts)[nearest_node]  # one for each face
    area_shares = mesh.areas / mesh.areas.sum()
    normals = unit(mesh.normals)

    # Along the long axis, the normals' second moment falls furthest below that of round shafts.
    moments = (normals.T * area_shares) @ normals
    moments_if_round = (np.eye(3) - (tangents.T * area_shares) @ tangents) / 2
    prior = _ISOTROPIC_PRIOR * np.eye(3)
    axis = unit(linalg.eigh(moments + prior, moments_if_round + prior)[1][:, 0])

    # The ratio is that of the areas seen from the side and from along that axis. A shaft that runs
    # along the axis shows neither, and its `across` is short.
    across = np.cross(tangents, axis)
    side_area = area_shares @ np.abs((normals * across).sum(1))
    top_area = area_shares @ np.abs((normals * np.cross(across, tangents)).sum(1))
    return axis, max(float(side_area / max(top_area, 1e-9) / _BUMPINESS), 1)
