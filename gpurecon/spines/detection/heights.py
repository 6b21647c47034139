"""How far each vertex of a surface stands out from its shaft."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.spines.detection.shaft import STEP_UM, tangents_of
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

_SPARE_NODES = 4  # past each end, to tell what lies beyond it
_SECTORS = 16  # directions around a shaft
_WINDOW_UM = 2.0  # fitted: each way, over which a shaft's radius is taken
_SHAFT_QUANTILE = 0.35  # fitted: of the distances there; spines are the higher


def heights(mesh: Mesh, shafts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each vertex's height over the shaft's surface, and whether it is at a shaft's end.

    The shaft's radius is taken for each direction around it and each stretch along it, because a
    microscope draws it out along z.
    """
    spare = (_SPARE_NODES, _SPARE_NODES), (0, 0)
    shafts = [np.pad(line, spare, "reflect", reflect_type="odd") for line in shafts]
    nodes = np.concatenate(shafts)
    tangents = tangents_of(shafts)
    counts = np.array([len(line) for line in shafts])
    place = np.concatenate([np.arange(count) for count in counts])
    shaft = np.repeat(np.arange(len(shafts)), counts)
    node = KDTree(nodes).query(mesh.vertices)[1]
    offsets = mesh.vertices - nodes[node]
    offsets -= tangents[node] * (offsets * tangents[node]).sum(1, keepdims=True)
    # The sectors start from a direction of the mesh's own, so that they turn with it.
    ways = np.vstack([unit(offsets), 2 * tangents[node]])
    level = unit(np.cross(tangents, np.linalg.eigh(ways.T @ ways)[1][:, 0]))
    angle = np.arctan2(
        (offsets * np.cross(tangents, level)[node]).sum(1), (offsets * level[node]).sum(1)
    )
    turn, distance = angle / (2 * np.pi) * _SECTORS, np.linalg.norm(offsets, axis=1)

    reach = round(_WINDOW_UM / STEP_UM)
    row = np.arange(len(nodes)) + reach * (shaft + 1)  # with empty rows between shafts
    sector = turn.round().astype(int) % _SECTORS
    cell = row[node] * _SECTORS + sector
    total, number = (
        np.bincount(cell, w, (row[-1] + reach + 1) * _SECTORS) for w in (distance, None)
    )
    table = np.where(number > 0, total / np.maximum(number, 1), np.inf).reshape(-1, _SECTORS)
    windows = np.sort(table[row[:, None] + np.arange(-reach, reach + 1)], axis=1)
    rank = (_SHAFT_QUANTILE * np.isfinite(windows).sum(1, keepdims=True)).astype(int)
    radii = np.take_along_axis(windows, rank, 1)[:, 0]
    low = np.floor(turn).astype(int)
    first, second = (radii[node, (low + side) % _SECTORS] for side in (0, 1))
    first, second = (np.where(np.isfinite(r), r, radii[node, sector]) for r in (first, second))
    at_end = (place == 0) | (place == counts[shaft] - 1)
    return distance - first - (turn - low) * (second - first), at_end[node]
