"""The centrelines of a surface's shafts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import adjacency, best_rows
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

STEP_UM = 0.2  # between the nodes of a shaft
_FLOW_STEPS = 3  # fitted: enough to shrink a shaft to a line
_CENTRING_UM = 0.8  # fitted: the smoothing of a centreline
_SMOOTHING_UM = 0.5  # takes out the steps of voxels, and keeps a dendrite's bends
_END_UM = 1.4  # fitted: the stretch at each end that may lie in a spine
_FURTHEST_END_UM = 5.0  # bounds the walk from there to the true end
_HEADING_NODES = 6  # over which that walk takes its direction
_DIRECTIONS = 8  # around a section
_LEAST_ENCLOSED = 0.7  # of them must meet a wall; from outside a tube, at most half do
_WIDEST_WALL = 1.25  # fitted: times the median distance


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


def find_shafts(mesh: Mesh, longest_spine: float) -> list[np.ndarray]:
    """Polylines along a surface's shafts: each piece's longest path, then its long branches."""
    skeleton = contract(mesh)
    lengths = Mesh(skeleton, mesh.faces).lengths(mesh.edges) + 1e-9
    paths = longest_paths(
        adjacency(len(skeleton), mesh.edges, lengths), longest_spine / 3, longest_spine
    )
    contracted, surface, shafts = KDTree(skeleton), KDTree(mesh.vertices), []
    for path, is_branch in paths:
        line = evenly_spaced(skeleton[path])
        near = contracted.query_ball_point(line, _CENTRING_UM)
        line = np.array([skeleton[r].mean(0) if r else p for p, r in zip(line, near, strict=True)])
        line = _followed_to_ends(smoothed(line, [_CENTRING_UM] * 3), surface, is_branch)
        shafts.append(smoothed(line, [_SMOOTHING_UM] * 3))
    return shafts


def longest_paths(
    graph: csr_array, least_first: float, least_branch: float, is_end: np.ndarray | bool = True
) -> Iterator[tuple[list[int], bool]]:
    """Each piece's longest path, and then its branches: paths to far ends from those before."""
    piece = connected_components(graph, directed=False)[1]

    def farthest(distance: np.ndarray) -> np.ndarray:
        return best_rows(piece, -distance * is_end)

    starts = np.unique(piece, return_index=True)[1]
    on_paths, is_branch = farthest(dijkstra(graph, False, starts, min_only=True)), False
    while True:
        distance, before, _ = dijkstra(graph, False, on_paths, True, min_only=True)
        ends = farthest(distance)
        ends = ends[(distance * is_end)[ends] > (least_branch if is_branch else least_first)]
        if not len(ends):
            return
        for end in ends.tolist():
            path = [end]
            while before[path[-1]] >= 0:
                path.append(before[path[-1]])
            on_paths = np.concatenate([on_paths, path])
            yield path[::-1], is_branch
        is_branch = True


def tangents_of(shafts: Sequence[np.ndarray]) -> np.ndarray:
    """(n, 3) unit vectors, for the nodes of one shaft after another."""
    return unit(np.concatenate([np.gradient(line, axis=0) for line in shafts]))


def arc_lengths(line: np.ndarray) -> np.ndarray:
    return np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]


def evenly_spaced(line: np.ndarray) -> np.ndarray:
    arc = arc_lengths(line)
    places = np.linspace(0, arc[-1], int(arc[-1] / STEP_UM) + 2)
    return np.column_stack([np.interp(places, arc, column) for column in line.T])


def smoothed(line: np.ndarray, sigmas_um: Sequence[float]) -> np.ndarray:
    """With a deviation for each coordinate. The ends stay where they are."""
    line = evenly_spaced(line)
    spare = int(4 * max(sigmas_um) / STEP_UM) + 1
    longer = np.pad(line, ((spare, spare), (0, 0)), "reflect", reflect_type="odd")
    columns = [gaussian_filter1d(c, s / STEP_UM) for c, s in zip(longer.T, sigmas_um, strict=True)]
    return evenly_spaced(np.column_stack(columns)[spare:-spare])


def _followed_to_ends(line: np.ndarray, surface: KDTree, is_branch: bool) -> np.ndarray:
    """Centred in its tube. The longest path turns into the last spine, and the flow has drawn the
    true end in, so the ends are found again by walking along the tube."""
    reach = 3 * float(np.median(surface.query(line)[0])) + 2 * STEP_UM
    trim = min(round(_END_UM / STEP_UM), (len(line) - 2) // 3)
    line = line[0 if is_branch else trim : len(line) - trim]
    for _ in range(2):
        tangents = tangents_of([line])
        moves = [_to_middle(*pair, surface, reach)[0] for pair in zip(line, tangents, strict=True)]
        line = smoothed(line + moves, [_CENTRING_UM / 2] * 3)
    for _ in range(1 if is_branch else 2):
        points = list(line)
        for _ in range(round(_FURTHEST_END_UM / STEP_UM)):
            heading = unit(points[-1] - points[max(-_HEADING_NODES, -len(points))])
            move, is_inside = _to_middle(points[-1] + STEP_UM * heading, heading, surface, reach)
            if not is_inside:
                break
            points.append(points[-1] + STEP_UM * unit(STEP_UM * heading + move / 2))
        line = np.array(points if is_branch else points[::-1])
    return line


def _to_middle(
    point: np.ndarray, heading: np.ndarray, surface: KDTree, reach: float
) -> tuple[np.ndarray, bool]:
    """The move to the middle of the tube's section, and whether that section is around the point.

    Each direction counts with its nearest wall, and a spine's opening with no more than most.
    """
    offsets = surface.data[surface.query_ball_point(point, reach)] - point
    along = offsets @ heading
    offsets = (offsets - along[:, None] * heading)[np.abs(along) < 0.6 * STEP_UM]
    if len(offsets) < _DIRECTIONS:
        return np.zeros(3), False
    distances = np.linalg.norm(offsets, axis=1)
    first = unit(offsets[distances.argmin()])
    turns = 2 * np.pi * np.arange(_DIRECTIONS)[:, None] / _DIRECTIONS
    ways = np.cos(turns) * first + np.sin(turns) * np.cross(heading, first)
    walls = np.full(_DIRECTIONS, np.inf)
    np.minimum.at(walls, (offsets @ ways.T).argmax(1), distances)
    is_seen = np.isfinite(walls)
    if is_seen.mean() < _LEAST_ENCLOSED:
        return np.zeros(3), False
    walls = np.minimum(walls, _WIDEST_WALL * np.median(walls[is_seen]))
    return 2 * walls @ ways / _DIRECTIONS, True
