"""Cutting the spines from a closed surface."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.detection.heads import spines_of_heads
from gpurecon.spines.detection.heights import heights
from gpurecon.spines.detection.protrusions import find_protrusions
from gpurecon.spines.detection.shaft import find_shafts
from gpurecon.spines.detection.stretch import rounding
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.mesh import Mesh

_TIP_UM = 0.1  # the outermost vertices within this give the tip


def cut_surface(
    surface: Mesh,
    settings: SpineSettings,
    squeeze: np.ndarray | None = None,
    spots: np.ndarray | None = None,
) -> Dendrite:
    """``squeeze`` undoes the microscope's stretch; without it, the shafts' shape has to tell.

    ``spots`` are the bright heads of the stack that the surface came from.
    """
    if not len(surface.faces):
        return Dendrite.without_spines(surface)
    if squeeze is None:
        first = find_shafts(surface, settings.max_length_um)
        squeeze = rounding(surface, first) if first else np.eye(3)
    rounded = Mesh(surface.vertices @ squeeze, surface.faces)
    shafts = find_shafts(rounded, settings.max_length_um)
    if not shafts:
        return Dendrite.without_spines(surface)
    height, at_end = heights(rounded, shafts)
    spines, depths = find_protrusions(rounded, height, at_end, settings), None
    if spots is not None:
        axis = np.concatenate(shafts)
        spines, depths = spines_of_heads(rounded, height * ~at_end, axis, spines, spots @ squeeze)
    tips, back = _outer_ends(rounded, height, shafts, spines, depths), np.linalg.inv(squeeze)
    return Dendrite(surface, [line @ back for line in shafts], height, spines, tips @ back)


def _outer_ends(
    mesh: Mesh,
    height: np.ndarray,
    shafts: Sequence[np.ndarray],
    spines: Sequence[np.ndarray],
    depths: np.ndarray | None,
) -> np.ndarray:
    """(n, 3) the tips. A stack is too blurred along z to show a spine's end, so there the tip lies
    at the head's depth; ``depths`` are NaN where the surface has to tell that."""
    tips, axis = np.zeros((len(spines), 3)), np.concatenate(shafts)
    index, seen = KDTree(axis), slice(0 if depths is None else 1, 3)
    for tip, rows in zip(tips, spines, strict=True):
        head = _outer_half(mesh, height, rows)
        reach = np.linalg.norm((head - axis[index.query(head)[1]])[:, seen], axis=1)
        tip[0] = head[:, 0].mean()
        tip[seen] = head[reach >= reach.max() - _TIP_UM, seen].mean(0)
    if depths is not None:
        tips[:, 0] = np.where(np.isnan(depths), tips[:, 0], depths)
    return tips


def head_centres(dendrite: Dendrite) -> np.ndarray:
    """(n, 3) the middle of each spine's outer half."""
    halves = (_outer_half(dendrite.surface, dendrite.height, rows) for rows in dendrite.spines)
    return np.array([half.mean(0) for half in halves]).reshape(-1, 3)


def _outer_half(mesh: Mesh, height: np.ndarray, rows: np.ndarray) -> np.ndarray:
    top = height[rows].max()
    return mesh.vertices[rows[height[rows] >= min(top / 2, top)]]
