"""The dendrites' centrelines, and how far each vertex stands out from the shaft."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import diags_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import adjacency, best_rows, component_labels
from gpurecon.structures.mesh import Mesh

STEP_UM = 0.2  # between the nodes of a shaft
_FLOW_STEPS = 3  # fitted: enough to shrink a shaft to a line
_BUMPINESS = 1.2  # spines and bumps face sideways more than a smooth tube
_CENTRING_UM = 0.8  # fitted: the smoothing of a centreline
_END_UM = 1.4  # fitted: the stretch at each end that is redrawn straight
_DRAWN_IN_UM = 0.8  # fitted: how far the flow shortens an end
_SPARE_NODES = 4  # past each end, to tell what lies beyond it
_SECTORS = 16  # directions around a shaft
_WINDOW_UM = 2.0  # fitted: each way, over which a shaft's radius is taken
_SHAFT_QUANTILE = 0.35  # fitted: of the distances there; spines are the higher


def axial_stretch(mesh: Mesh) -> float:
    """How much the microscope has drawn the dendrites out along z, judged by how faces are turned.

    On a round tube in the image plane, as much area faces along z as across.
    """
    upward, sideways = np.abs(mesh.normals[:, 0]), np.linalg.norm(mesh.normals[:, 1:], axis=1)
    return float(np.clip(sideways.sum() / upward.sum() / _BUMPINESS, 1, 6))


def contract(mesh: Mesh) -> np.ndarray:
    """(n, 3) the vertices after implicit mean-curvature flow, which shrinks a tube to its axis."""
    weights, areas = mesh.cotangent_weights(), mesh.vertex_areas()
    areas = np.maximum(areas, 1e-3 * areas.mean())
    radius = 2 * mesh.volume / areas.sum()
    system = diags_array(areas) + radius**2 * (diags_array(weights.sum(1)) - weights)
    solver = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    points = mesh.vertices
    for _ in range(_FLOW_STEPS):
        points = solver.solve(areas[:, None] * points)
    return points


def find_shafts(mesh: Mesh, skeleton: np.ndarray, longest_spine: float) -> list[np.ndarray]:
    """Polylines along the contracted mesh: each piece's longest path, then its long branches."""
    lengths = Mesh(skeleton, mesh.faces).lengths(mesh.edges) + 1e-9
    graph, piece = (
        adjacency(len(skeleton), mesh.edges, lengths),
        component_labels(len(skeleton), mesh.edges),
    )
    starts = np.unique(piece, return_index=True)[1]
    on_shaft = best_rows(piece, -dijkstra(graph, False, starts, min_only=True))
    index, shafts = KDTree(skeleton), list[np.ndarray]()
    while True:
        distance, before, _ = dijkstra(
            graph, False, on_shaft, min_only=True, return_predecessors=True
        )
        ends = best_rows(piece, -distance)
        ends = ends[distance[ends] > (longest_spine if shafts else longest_spine / 3)]
        if not len(ends):
            return shafts
        for end in ends.tolist():
            path = [end]
            while before[path[-1]] >= 0:
                path.append(before[path[-1]])
            on_shaft = np.concatenate([on_shaft, path])
            shafts.append(_centred(skeleton[path], skeleton, index))


def _evenly_spaced(line: np.ndarray) -> np.ndarray:
    arc = np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]
    places = np.linspace(0, arc[-1], int(arc[-1] / STEP_UM) + 2)
    return np.column_stack([np.interp(places, arc, column) for column in line.T])


def _centred(path: np.ndarray, skeleton: np.ndarray, index: KDTree) -> np.ndarray:
    line = _evenly_spaced(path)
    near = index.query_ball_point(line, _CENTRING_UM)
    line = np.array(
        [skeleton[rows].mean(0) if rows else p for p, rows in zip(line, near, strict=True)]
    )
    line = _evenly_spaced(gaussian_filter1d(line, _CENTRING_UM / STEP_UM, axis=0, mode="nearest"))
    return _evenly_spaced(_straight_end(_straight_end(line)[::-1])[::-1])


def _straight_end(line: np.ndarray) -> np.ndarray:
    """The longest path turns into the last spine, and the flow has drawn the true end in."""
    nodes = round(_END_UM / STEP_UM)
    if len(line) <= 3 * nodes:
        return line
    kept = line[:-nodes]
    return np.vstack(
        [kept, kept[-1] + (kept[-1] - kept[-1 - nodes]) * (1 + _DRAWN_IN_UM / _END_UM)]
    )


def heights(mesh: Mesh, shafts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each vertex's height over the shaft's surface, and whether it is at a shaft's end.

    The shaft's radius is taken for each direction around it and each stretch along it, because a
    microscope draws it out along z.
    """
    spare = (_SPARE_NODES, _SPARE_NODES), (0, 0)
    shafts = [np.pad(line, spare, "reflect", reflect_type="odd") for line in shafts]
    nodes = np.concatenate(shafts)
    tangents = np.concatenate([np.gradient(line, axis=0) for line in shafts])
    tangents /= np.maximum(np.linalg.norm(tangents, axis=1, keepdims=True), 1e-12)
    counts = np.array([len(line) for line in shafts])
    place = np.concatenate([np.arange(count) for count in counts])
    shaft = np.repeat(np.arange(len(shafts)), counts)
    node = KDTree(nodes).query(mesh.vertices)[1]
    offsets = mesh.vertices - nodes[node]
    offsets -= tangents[node] * (offsets * tangents[node]).sum(1, keepdims=True)
    level = np.cross(tangents, (1, 1e-6, 0))
    level /= np.maximum(np.linalg.norm(level, axis=1, keepdims=True), 1e-12)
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
