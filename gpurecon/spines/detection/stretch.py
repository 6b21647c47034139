"""How far a microscope has drawn a surface out along its axis, and the map that undoes it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from gpurecon.spines.detection.shaft import tangents_of
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

Z_AXIS = np.array([1.0, 0, 0])
_USUAL_RADIUS_UM = 0.5  # of a dendrite
_OUTLINE_VOXELS = 2.0  # how far a threshold lies outside it, if the voxels suit the blur
_BUMPINESS = 1.2  # spines and bumps face sideways more than a smooth tube
_MOST_STRETCH = 6.0  # beyond that of any objective
_ROUNDS = 3  # each takes out most of what is left
_ROUND_PRIOR = 0.05  # of the area; keeps a straight shaft's own direction from being chosen


def squeezing(axis: np.ndarray, stretch: float) -> np.ndarray:
    """The symmetric matrix that shrinks by ``stretch`` along a unit vector."""
    return np.eye(3) - (1 - 1 / stretch) * np.outer(axis, axis)


def stretch_of_voxels(voxel_um: Sequence[float]) -> float:
    deep, *wide = np.hypot(_USUAL_RADIUS_UM, _OUTLINE_VOXELS * np.array(voxel_um))
    return float(np.clip(deep / np.mean(wide), 1, _MOST_STRETCH))


def rounding(mesh: Mesh, shafts: list[np.ndarray]) -> np.ndarray:
    """The matrix under which the shafts' cross-sections are round, for a mesh of unknown optics."""
    matrix = np.eye(3)
    for _ in range(_ROUNDS):
        so_far = Mesh(mesh.vertices @ matrix, mesh.faces)
        axis, stretch = _flattest(so_far, [line @ matrix for line in shafts])
        matrix = matrix @ squeezing(axis, min(stretch, _MOST_STRETCH / np.linalg.cond(matrix)))
    return matrix


def _flattest(mesh: Mesh, shafts: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """The long axis of the shafts' cross-sections, and its ratio to the short one.

    A round shaft has as much area facing each way across it, however the mesh is turned.
    """
    node = KDTree(np.concatenate(shafts)).query(mesh.vertices[mesh.faces[:, 0]])[1]
    tangents = tangents_of(shafts)[node]
    shares, normals = mesh.areas / mesh.areas.sum(), unit(mesh.normals)
    facing = (normals.T * shares) @ normals
    if_round = (np.eye(3) - (tangents.T * shares) @ tangents) / 2
    prior = _ROUND_PRIOR * np.eye(3)
    axis = unit(linalg.eigh(facing + prior, if_round + prior)[1][:, 0])
    across = np.cross(tangents, axis)  # short where a shaft runs along the axis, and tells nothing
    sideways = shares @ np.abs((normals * across).sum(1))
    upward = shares @ np.abs((normals * np.cross(across, tangents)).sum(1))
    return axis, max(float(sideways / max(upward, 1e-9) / _BUMPINESS), 1)
