"""How far each vertex of a surface stands out from its shaft."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from gpurecon.spines.detection.shaft import STEP_UM, shaft_tangents
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

_SPARE_NODES = 4  # added past each end of a shaft, to tell which vertices lie beyond it
_SECTORS = 16  # directions around a shaft
_WINDOW_UM = 2.0  # fitted: a shaft's radius is taken over this distance each way
_SHAFT_QUANTILE = 0.35  # fitted: the radius is this quantile of the distances; spines lie above it


def heights_over_shafts(mesh: Mesh, shafts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's height over its shaft's surface, and whether it is beyond an end.

    The shaft's radius is taken for each direction around it and each stretch along it, because a
    microscope draws it out along z.
    """
    padding = (_SPARE_NODES, _SPARE_NODES), (0, 0)
    shafts = [np.pad(line, padding, "reflect", reflect_type="odd") for line in shafts]
    counts = np.array([len(line) for line in shafts])
    node_shaft = np.repeat(np.arange(len(shafts)), counts)
    node, angle, distance = _cylindrical_coordinates(mesh.vertices, shafts)
    position = angle / (2 * np.pi) * _SECTORS  # the angle in sectors
    sector = position.round().astype(int) % _SECTORS
    radii = _shaft_radii(node_shaft, node, sector, distance)

    # Interpolate between the sectors on both sides. The vertex's own stands in for an empty one.
    lower = np.floor(position).astype(int)
    sides = (radii[node, (lower + step) % _SECTORS] for step in (0, 1))
    first, second = (np.where(np.isfinite(side), side, radii[node, sector]) for side in sides)
    height = distance - first - (position - lower) * (second - first)

    index_in_shaft = np.concatenate([np.arange(count) for count in counts])
    is_end_node = (index_in_shaft == 0) | (index_in_shaft == counts[node_shaft] - 1)
    return height, is_end_node[node]


def _cylindrical_coordinates(
    vertices: np.ndarray, shafts: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each vertex's nearest node, its angle around the shaft, and its distance from it."""
    nodes = np.concatenate(shafts)
    tangents = shaft_tangents(shafts)
    node = KDTree(nodes).query(vertices)[1]
    offsets = vertices - nodes[node]
    offsets -= tangents[node] * (offsets * tangents[node]).sum(1, keepdims=True)
    # Angles count from a direction that turns with the mesh: the one that offsets and tangents
    # follow least.
    directions = np.vstack([unit(offsets), 2 * tangents[node]])
    reference = np.linalg.eigh(directions.T @ directions)[1][:, 0]
    first_axis = unit(np.cross(tangents, reference))
    second_axis = np.cross(tangents, first_axis)
    angle = np.arctan2((offsets * second_axis[node]).sum(1), (offsets * first_axis[node]).sum(1))
    return node, angle, np.linalg.norm(offsets, axis=1)


def _shaft_radii(
    node_shaft: np.ndarray, node: np.ndarray, sector: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """Return the (nodes, sectors) radii of the shafts; infinite where no vertex is near.

    ``node_shaft`` is the shaft of each node. The other three have one value for each vertex.
    """
    # Tabulate the mean distance by node and sector. Empty rows keep a window within its shaft.
    reach = round(_WINDOW_UM / STEP_UM)
    row = np.arange(len(node_shaft)) + reach * (node_shaft + 1)
    entry = row[node] * _SECTORS + sector
    entry_count = (row[-1] + reach + 1) * _SECTORS
    totals = np.bincount(entry, distance, entry_count)
    counts = np.bincount(entry, minlength=entry_count)
    means = np.where(counts > 0, totals / np.maximum(counts, 1), np.inf).reshape(-1, _SECTORS)

    # Take a quantile in a window around each node: (nodes, window, sectors), empty entries last.
    windows = np.sort(means[row[:, None] + np.arange(-reach, reach + 1)], axis=1)
    rank = (_SHAFT_QUANTILE * np.isfinite(windows).sum(1, keepdims=True)).astype(int)
    return np.take_along_axis(windows, rank, 1)[:, 0]
