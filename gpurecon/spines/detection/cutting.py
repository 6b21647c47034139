"""Cutting the spines from a closed surface."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.detection.heads import spines_of_heads
from gpurecon.spines.detection.heights import heights_over_shafts
from gpurecon.spines.detection.protrusions import find_protrusions
from gpurecon.spines.detection.shaft import find_shafts
from gpurecon.spines.detection.stretch import estimate_squeeze
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.mesh import Mesh

_TIP_UM = 0.1  # a tip is the mean of the vertices that reach within this of the outermost


def cut_surface(
    surface: Mesh,
    settings: SpineSettings,
    squeeze: np.ndarray | None = None,
    spots: np.ndarray | None = None,
) -> Dendrite:
    """Find the shafts and spines of a closed surface in µm.

    ``squeeze`` is the matrix that undoes the microscope's stretch; without it, one is estimated
    from the shafts' shape. ``spots`` are the (n, 3) bright spots of the stack that the surface came
    from, if there was one.
    """
    if not len(surface.faces):
        return Dendrite.without_spines(surface)

    # Undo the stretch, so that the shafts are round.
    if squeeze is None:
        rough_shafts = find_shafts(surface, settings.max_length_um)
        squeeze = estimate_squeeze(surface, rough_shafts) if rough_shafts else np.eye(3)
    rounded = Mesh(surface.vertices @ squeeze, surface.faces)

    # Find the shafts, and cut off what stands out from them.
    shafts = find_shafts(rounded, settings.max_length_um)
    if not shafts:
        return Dendrite.without_spines(surface)
    height, at_end = heights_over_shafts(rounded, shafts)
    spines = find_protrusions(rounded, height, at_end, settings)
    depths = None
    if spots is not None:
        nodes = np.concatenate(shafts)
        spines, depths = spines_of_heads(rounded, height * ~at_end, nodes, spines, spots @ squeeze)
    tips = _spine_tips(rounded, height, shafts, spines, depths)

    # Return to the surface's own coordinates.
    stretch = np.linalg.inv(squeeze)
    return Dendrite(surface, [line @ stretch for line in shafts], height, spines, tips @ stretch)


def _spine_tips(
    mesh: Mesh,
    height: np.ndarray,
    shafts: Sequence[np.ndarray],
    spines: Sequence[np.ndarray],
    depths: np.ndarray | None,
) -> np.ndarray:
    """Return the (n, 3) point of each spine that is farthest from its shaft.

    ``depths`` is given for a stack, which is too blurred along z to show a spine's end. Distances
    then count in the plane only, and a tip lies at its head's depth; where that is NaN, at the mean
    depth of the spine's outer half.
    """
    nodes = np.concatenate(shafts)
    index = KDTree(nodes)
    axes = slice(0, 3) if depths is None else slice(1, 3)
    tips = np.zeros((len(spines), 3))
    for tip, rows in zip(tips, spines, strict=True):
        head = _outer_half(mesh, height, rows)
        distances = np.linalg.norm((head - nodes[index.query(head)[1]])[:, axes], axis=1)
        tip[0] = head[:, 0].mean()
        tip[axes] = head[distances >= distances.max() - _TIP_UM, axes].mean(0)
    if depths is not None:
        tips[:, 0] = np.where(np.isnan(depths), tips[:, 0], depths)
    return tips


def head_centres(dendrite: Dendrite) -> np.ndarray:
    """Return the (n, 3) middle of each spine's outer half."""
    halves = (_outer_half(dendrite.surface, dendrite.height, rows) for rows in dendrite.spines)
    return np.array([half.mean(0) for half in halves]).reshape(-1, 3)


def _outer_half(mesh: Mesh, height: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the (k, 3) vertices among ``rows`` that have at least half the greatest height."""
    top = height[rows].max()
    return mesh.vertices[rows[height[rows] >= min(top / 2, top)]]  # the top may be negative
